// A slotted bolt in millimetres, with sharp edges under its head and along its slot.
SetFactory("OpenCASCADE");
Cylinder(1) = {0, 0, 0, 0, 0, 30, 4};
Cylinder(2) = {0, 0, 30, 0, 0, 6, 7};
Box(3) = {-8, -1, 33.5, 16, 2, 4};
BooleanUnion(4) = {Volume{1}; Delete;}{Volume{2}; Delete;};
BooleanDifference(5) = {Volume{4}; Delete;}{Volume{3}; Delete;};
