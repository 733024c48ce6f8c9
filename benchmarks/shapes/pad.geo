// A pad in millimetres, with every edge rounded.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 50, 30, 12};
Fillet{1}{1:12}{2}
