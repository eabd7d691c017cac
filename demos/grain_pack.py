"""The permeability tensor of a periodic pack of round grains, placed at random."""

import argparse
from pathlib import Path

import gmsh
import numpy as np

import mixedflows as mf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--grains", type=int, default=12, help="in the cell")
parser.add_argument("--solid", type=float, default=0.35, help="the fraction that they fill")
parser.add_argument("--side", type=float, default=1e-3, help="of the cell, in metres")
parser.add_argument("--tolerance", type=float, default=1e-3)
parser.add_argument("--output", type=Path, default="results")
args = parser.parse_args()

# Drop grains into the unit square, clear of each other's images, and grazing no side.
radius = np.sqrt(args.solid / (np.pi * args.grains))
centres = np.empty((0, 2))
for centre in np.random.default_rng(1).random((10_000, 2)):
    distances = np.hypot(*((centres - centre + 0.5) % 1 - 0.5).T)
    grazes = (abs(np.minimum(centre, 1 - centre) / radius - 1) < 0.2).any()
    if len(centres) < args.grains and not grazes and (distances > 2.2 * radius).all():
        centres = np.vstack([centres, centre])
if len(centres) < args.grains:
    parser.error("so many grains do not fit; lower --solid")
images = np.concatenate([centres + shift - 1 for shift in np.ndindex(3, 3)])
images = images[np.hypot(*(images - images.clip(0, 1)).T) < radius]

gmsh.initialize(["gmsh", "-v", "0", "-clmax", str(radius / 2)])
occ = gmsh.model.occ
grains = [(2, occ.addDisk(*centre, 0, radius, radius)) for centre in images]
occ.cut([(2, occ.addRectangle(0, 0, 0, 1, 1))], grains)
occ.synchronize()
middles = {tag: np.array(occ.getCenterOfMass(1, tag)) for _, tag in gmsh.model.getEntities(1)}
for shift in np.eye(3)[:2]:  # Mesh opposite sides alike.
    translation = np.eye(4)
    translation[:3, 3] = shift
    for a, b in ((a, b) for a in middles for b in middles):
        if np.allclose(middles[a] + shift, middles[b]):
            gmsh.model.mesh.setPeriodic(1, [b], [a], translation.ravel())
gmsh.model.mesh.generate(2)
tags, points, _ = gmsh.model.mesh.getNodes()
triangles = gmsh.model.mesh.getElementsByType(2)[1].reshape(-1, 3) - 1
gmsh.finalize()

cell = mf.from_cells(points.reshape(-1, 3)[np.argsort(tags), :2], triangles)
for name, axis, at in ("left", 0, 0), ("right", 0, 1), ("bottom", 1, 0), ("top", 1, 1):
    cell = cell.with_boundary(name, lambda x, axis=axis, at=at: np.isclose(x[axis], at))
for i, centre in enumerate(images):
    cell = cell.with_boundary(f"grain {i}", lambda x, c=centre: np.hypot(*(x[:2].T - c).T) < radius)
    cell = cell.with_shape(f"grain {i}", mf.sphere(centre, radius))
cell = cell.with_periodic(("left", "right"), ("bottom", "top")).scaled(args.side)

tensor = mf.permeability(mf.Flow(viscosity=1e-3, density=0), cell, args.tolerance)
along_x = mf.solve(mf.Flow(viscosity=1e-3, density=0, force=(1e3, 0)), cell)
mf.plot(along_x, args.output / "grain_pack.png")
if cell.comm.rank == 0:
    print(f"permeability in m^2:\n{tensor}")
    print(f"side^2 / K_xx: {args.side**2 / tensor[0, 0].value:.5g}")
