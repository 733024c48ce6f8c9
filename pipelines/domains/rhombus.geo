// Sides of `side`, at `angle` degrees. NAFEMS FV22 has 45; FV12 and FV16 are squares.
side = 10;
angle = 45;
x = side * Cos(angle * Pi / 180);
y = side * Sin(angle * Pi / 180);
Point(1) = {0, 0, 0};
Point(2) = {side, 0, 0};
Point(3) = {side + x, y, 0};
Point(4) = {x, y, 0};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Line(4) = {4, 1};
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};
Physical Curve("root") = {4};
