// NAFEMS LE10: a quarter of a thick elliptic plate with an elliptic hole, in metres.
// A band of this height, round the middle of the outer face, stands for the line that carries it.
SetFactory("OpenCASCADE");
DefineConstant[band = 0.06];
Disk(1) = {0, 0, -0.3, 3.25, 2.75};
Disk(2) = {0, 0, -0.3, 2, 1};
Rectangle(3) = {0, 0, -0.3, 4, 4};
BooleanDifference(4) = {Surface{1}; Delete;}{Surface{2}; Delete;};
BooleanIntersection(5) = {Surface{4}; Delete;}{Surface{3}; Delete;};
Extrude {0, 0, 0.6} {Surface{5};}
e = 1e-3;
rim() = Curve In BoundingBox{-e, -e, -0.3 - e, 4, 4, -0.3 + e};
rim() -= Curve In BoundingBox{-e, -e, -1, 2.1, 3, 1};
rim() -= Curve In BoundingBox{-e, -e, -1, 4, e, 1};
low() = Translate {0, 0, 0.3 - band / 2} {Duplicata {Curve{rim()};}};
high() = Translate {0, 0, 0.3 + band / 2} {Duplicata {Curve{rim()};}};
BooleanFragments{Volume{1}; Delete;}{Curve{low(), high()}; Delete;}
cuts() = Surface In BoundingBox{-e, -e, -1, e, 4, 1};
cuts() += Surface In BoundingBox{-e, -e, -1, 4, e, 1};
top() = Surface In BoundingBox{-1, -1, 0.3 - e, 4, 4, 1};
middle() = Surface In BoundingBox{-1, -1, -band, 4, 4, band};
outer() = Surface{:};
outer() -= {cuts(), top(), middle()};
outer() -= Surface In BoundingBox{-1, -1, -1, 4, 4, -0.3 + e};
outer() -= Surface In BoundingBox{-1, -1, -1, 2.1, 1.1, 1};
Physical Volume("plate") = Volume{:};
Physical Surface("cuts") = {cuts()};
Physical Surface("top") = {top()};
Physical Surface("band") = {middle()};
Physical Surface("outer") = {outer()};
