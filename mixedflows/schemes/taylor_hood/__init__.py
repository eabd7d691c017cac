"""Taylor-Hood elements for `Flow`: few unknowns and little memory a cell, for large meshes."""
