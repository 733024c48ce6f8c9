// A marimba's bar from the side, in metres. Its underside is symmetric, and passes through five thicknesses:
// t1 at the middle, to t5 near the ends.
length = 0.36; height = 0.02;
t1 = 0.008; t2 = 0.009; t3 = 0.012; t4 = 0.015; t5 = 0.017;
thickness[] = {t1, t2, t3, t4, t5, height};
For k In {-5:5}
  Point(k + 6) = {k * length / 14, -thickness[Abs(k)], 0};
EndFor
Point(12) = {length / 2, -height, 0}; Point(13) = {length / 2, 0, 0};
Point(14) = {-length / 2, 0, 0}; Point(15) = {-length / 2, -height, 0};
For k In {1:15}
  Line(k) = {k, k % 15 + 1};
EndFor
Curve Loop(1) = {1:15};
Plane Surface(1) = {1};
