// NAFEMS FV42, in metres: a cone of a hollow sphere. On rollers at its sides, its lowest modes are radial.
SetFactory("OpenCASCADE");
degrees = 5;
angle = degrees * Pi / 180;
Point(1) = {0, 0, 0};
Point(2) = {1.8, 0, 0};
Point(3) = {6, 0, 0};
Point(4) = {6 * Cos(angle), 6 * Sin(angle), 0};
Point(5) = {1.8 * Cos(angle), 1.8 * Sin(angle), 0};
Line(1) = {2, 3};
Circle(2) = {3, 1, 4};
Line(3) = {4, 5};
Circle(4) = {5, 1, 2};
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};
swept[] = Extrude {{0, 1, 0}, {0, 0, 0}, angle} {Surface{1};};
Delete {Point{1};}
Physical Surface("sides") = {1, swept[0], swept[2], swept[4]};
