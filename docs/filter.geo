// A channel 4 cm long and 1 cm high. A porous filter blocks the lower three quarters of it.
Mesh.ScalingFactor = 0.01;  // The mesh is saved in metres.
h = 0.2;
Point(1) = {0, 0, 0, h};      Point(2) = {1.5, 0, 0, h};  Point(3) = {1.5, 0.75, 0, h};
Point(4) = {2, 0.75, 0, h};   Point(5) = {2, 0, 0, h};    Point(6) = {4, 0, 0, h};
Point(7) = {4, 1, 0, h};      Point(8) = {0, 1, 0, h};
For i In {1:8}
  Line(i) = {i, i % 8 + 1};
EndFor
Line(9) = {2, 5};
Curve Loop(1) = {1:8};             Plane Surface(1) = {1};
Curve Loop(2) = {9, -4, -3, -2};   Plane Surface(2) = {2};

Physical Surface("fluid") = {1};
Physical Surface("filter") = {2};
Physical Curve("inlet") = {8};
Physical Curve("outlet") = {6};
Physical Curve("face") = {2};
