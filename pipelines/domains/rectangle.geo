// A rectangle of width w and unit height.
SetFactory("OpenCASCADE");
w = 1.5;
Rectangle(1) = {0, 0, 0, w, 1};
