// A strip of length 9.5 whose top passes through twenty heights, h1 to h20.
h1 = 1; h2 = 1; h3 = 1; h4 = 1; h5 = 1; h6 = 1; h7 = 1; h8 = 1; h9 = 1; h10 = 1;
h11 = 1; h12 = 1; h13 = 1; h14 = 1; h15 = 1; h16 = 1; h17 = 1; h18 = 1; h19 = 1; h20 = 1;
heights[] = {h1, h2, h3, h4, h5, h6, h7, h8, h9, h10, h11, h12, h13, h14, h15, h16, h17, h18, h19, h20};
For k In {0:19}
  Point(k + 1) = {k/2, heights[k], 0};
EndFor
Point(21) = {9.5, 0, 0};
Point(22) = {0, 0, 0};
For k In {1:22}
  Line(k) = {k, k % 22 + 1};
EndFor
Curve Loop(1) = {1:22};
Plane Surface(1) = {1};
