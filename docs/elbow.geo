// A tube with a bore of 4 mm runs along x, turns a right angle, and leaves along y. In millimetres.
SetFactory("OpenCASCADE");
radius = 2; bend = 5; leg = 6;
Disk(1) = {-leg, -bend, 0, radius};
Rotate {{0, 1, 0}, {-leg, -bend, 0}, Pi / 2} {Surface{1};}
first[] = Extrude {leg, 0, 0} {Surface{1};};
turn[] = Extrude {{0, 0, 1}, {0, 0, 0}, Pi / 2} {Surface{first[0]};};
last[] = Extrude {0, leg, 0} {Surface{turn[0]};};

Physical Volume("water") = {first[1], turn[1], last[1]};
Physical Surface("inlet") = {1};
Physical Surface("outlet") = {last[0]};
Physical Surface("wall") = {first[2], turn[2], last[2]};

Mesh.MeshSizeMax = 1.1;
Mesh.ElementOrder = 2;  // The cells follow the round wall.
