// A plate of width w and unit height, with a round core of radius r.
SetFactory("OpenCASCADE");
w = 1.5;
r = 0.25;
Rectangle(1) = {0, 0, 0, w, 1};
Disk(2) = {0.5, 0.5, 0, r};
BooleanFragments{Surface{1}; Delete;}{Surface{2}; Delete;}
Physical Surface("core") = {2};
Physical Surface("plate") = {3};
