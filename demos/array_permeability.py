"""The permeability of a square array of cylinders, or of a cubic one of spheres, with period 1."""

import argparse
from itertools import permutations
from pathlib import Path

import numpy as np

import mixedflows as mf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--dim", type=int, choices=(2, 3), default=2)
parser.add_argument("--solid", type=float, default=0.3, help="the solid's share of the volume")
parser.add_argument("--degree", type=int, default=2)
parser.add_argument("--tolerance", type=float, help="default: 0.003 in 2D, 0.1 in 3D")
parser.add_argument("--output", type=Path, default="results")
args = parser.parse_args()

d = args.dim
radius = (args.solid / (np.pi if d == 2 else 4 / 3 * np.pi)) ** (1 / d)
if not 0 < radius < 0.5:
    parser.error("--solid must be positive, and leave gaps between the solids")


def symmetric_cell(n=4):
    """Mesh [0, 1/2]^d less the ball: cut a lattice's corner out, and round what is left."""
    lattice = np.indices([n + 1] * d).reshape(d, -1).T
    level, strides = lattice.max(axis=1), (n + 1) ** np.arange(d)[::-1]
    origins = np.flatnonzero((level >= n // 2) & (level < n))
    cells = np.vstack([origins[:, None] + np.cumsum([0, *path]) for path in permutations(strides)])
    used, cells = np.unique(cells, return_inverse=True)
    outer, share = lattice[used] / (2 * level[used, None]), 2 * level[used, None] / n - 1
    inner = radius * outer / np.linalg.norm(outer, axis=1, keepdims=True)
    return mf.from_cells(inner + share * (outer - inner), cells)


domain = (
    symmetric_cell()
    .with_boundary("inlet", lambda x: np.isclose(x[0], 0))
    .with_boundary("outlet", lambda x: np.isclose(x[0], 0.5))
    .with_boundary("solid", lambda x: ((x[:d] > 1e-9) & (x[:d] < 0.5 - 1e-9)).all(axis=0))
    .with_shape("solid", mf.sphere([0] * d, radius))
)
# Creeping flow is symmetric about every plane of the cell. The mean pressure gradient is one.
ends = {"inlet": mf.Pressure(0.5), "outlet": mf.Pressure(0)}
model = mf.Flow(viscosity=1, density=0, boundary={**ends, "solid": mf.Velocity(), "*": mf.Slip()})
tolerance = args.tolerance or (0.003 if d == 2 else 0.1)
history = mf.adapt(model, domain, degree=args.degree, tolerance=tolerance)

permeability = history.solution.flux("outlet") * 2 ** (d - 1)
mf.write(history.solution, args.output / "array_permeability.pvd")
mf.plot(history, args.output / "array_permeability.png")
if domain.comm.rank == 0:
    print(history.table())
    print(f"permeability: {permeability:.6e}")
    if d == 2:
        print(f"drag over viscosity and mean speed: {1 / permeability:.6g}")
    else:
        print(f"drag over that of a lone sphere: {1 / (6 * np.pi * radius * permeability):.6g}")
