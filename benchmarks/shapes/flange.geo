// A pipe flange in millimetres: a sharp edge round the hub, and six bolt holes.
SetFactory("OpenCASCADE");
Cylinder(1) = {0, 0, 0, 0, 0, 10, 60};
Cylinder(2) = {0, 0, 10, 0, 0, 25, 30};
BooleanUnion(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
Cylinder(4) = {0, 0, -1, 0, 0, 40, 22};
For i In {0:5}
  Cylinder(5 + i) = {46 * Cos(i * Pi / 3), 46 * Sin(i * Pi / 3), -1, 0, 0, 12, 5};
EndFor
BooleanDifference(11) = {Volume{3}; Delete;}{Volume{4:10}; Delete;};
