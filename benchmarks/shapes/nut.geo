// A hexagonal nut in millimetres, chamfered on both faces.
SetFactory("OpenCASCADE");
For i In {1:6}
  Point(i) = {15 * Cos(i * Pi / 3), 15 * Sin(i * Pi / 3), 0};
EndFor
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Curve Loop(1) = {1:6};
Plane Surface(1) = {1};
Extrude {0, 0, 14} {Surface{1};}
Cone(2) = {0, 0, 0, 0, 0, 7, 12.6, 24.6};
Cone(3) = {0, 0, 14, 0, 0, -7, 12.6, 24.6};
BooleanUnion(4) = {Volume{2}; Delete;}{Volume{3}; Delete;};
BooleanIntersection(5) = {Volume{1}; Delete;}{Volume{4}; Delete;};
Cylinder(6) = {0, 0, -1, 0, 0, 16, 8};
BooleanDifference(7) = {Volume{5}; Delete;}{Volume{6}; Delete;};
