"""Flow past a cylinder at Reynolds number 20: the benchmark 2D-1 of Schäfer and Turek."""

import argparse
from pathlib import Path

import numpy as np
from scipy.spatial import Delaunay

import mixedflows as mf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--degree", type=int, default=3)
parser.add_argument("--max-dofs", type=int, default=60_000)
parser.add_argument("--output", type=Path, default="results")
args = parser.parse_args()

CENTRE, RADIUS, SEGMENTS = np.array([0.2, 0.2]), 0.05, 16


def channel():
    """Triangulate rings of points around the cylinder, and a lattice further out."""
    rings, radius = [], RADIUS
    while radius < 0.14:
        angles = (np.arange(SEGMENTS) + len(rings) % 2 / 2) * 2 * np.pi / SEGMENTS
        rings.append(CENTRE + radius * np.column_stack([np.cos(angles), np.sin(angles)]))
        radius *= 1 + 2 * np.pi / SEGMENTS
    near, far = np.mgrid[0:0.6:10j, 0:0.41:7j], np.mgrid[0.7:2.2:12j, 0:0.41:4j]
    lattice = np.hstack([near.reshape(2, -1), far.reshape(2, -1)]).T
    points = np.vstack([*rings, lattice[np.linalg.norm(lattice - CENTRE, axis=1) > 0.17]])
    cells = Delaunay(points).simplices
    return mf.from_cells(points, cells[(cells >= SEGMENTS).any(axis=1)])


domain = (
    channel()
    .with_boundary("inlet", lambda x: np.isclose(x[0], 0))
    .with_boundary("outlet", lambda x: np.isclose(x[0], 2.2))
    .with_boundary("cylinder", lambda x: np.hypot(x[0] - 0.2, x[1] - 0.2) < 0.1)
    .with_shape("cylinder", mf.sphere(CENTRE, RADIUS))
)
inflow = mf.Velocity(lambda x: (1.2 * x[1] * (0.41 - x[1]) / 0.41**2, 0))
boundary = {"inlet": inflow, "outlet": mf.Outlet(), "*": mf.Velocity()}
model = mf.Flow(viscosity=1e-3, density=1, boundary=boundary)
history = mf.adapt(model, domain, degree=args.degree, max_dofs=args.max_dofs)

drag, lift = 500 * history.solution.force("cylinder")
front, back = history.solution.at("pressure", [(0.15, 0.2), (0.25, 0.2)])
mf.write(history.solution, args.output / "navier_stokes_cylinder.pvd")
mf.plot(history, args.output / "navier_stokes_cylinder.png")
if domain.comm.rank == 0:
    print(history.table())
    print(f"drag: {drag:.7f} (reference 5.5795352)")
    print(f"lift: {lift:.7f} (reference 0.0106189)")
    print(f"pressure drop: {front - back:.7f} (reference 0.1175202)")
