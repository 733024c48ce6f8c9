// A thin tray in millimetres, with a rib across it.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 120, 70, 20};
Box(2) = {2, 2, 2, 47, 66, 20};
Box(3) = {51, 2, 2, 67, 66, 20};
BooleanDifference(4) = {Volume{1}; Delete;}{Volume{2, 3}; Delete;};
