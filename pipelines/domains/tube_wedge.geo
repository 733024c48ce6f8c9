// NAFEMS FV41, in metres: a wedge of a tube. On rollers at its cuts, its lowest modes are axisymmetric.
SetFactory("OpenCASCADE");
degrees = 10;
Rectangle(1) = {1.8, 0, 0, 0.4, 10};
swept[] = Extrude {{0, 1, 0}, {0, 0, 0}, degrees * Pi / 180} {Surface{1};};
Physical Surface("cuts") = {1, swept[0]};
