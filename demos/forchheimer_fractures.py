"""Fast flow through rock with a network of fractures, driven from the lower left corner."""

import argparse
from pathlib import Path

import numpy as np

import mixedflows as mf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--mesh", help="a mesh of (-1, 1)^2 whose fractures are the region 34")
parser.add_argument("--degree", type=int, default=1)
parser.add_argument("--tolerance", type=float, default=1e-2, help="of the flow rate")
parser.add_argument("--max-dofs", type=int, default=150_000)
parser.add_argument("--output", type=Path, default="results")
args = parser.parse_args()


def in_fracture(x):
    """Straight channels along the axes and the diagonals, where the first mesh has its edges."""
    upright = [(-1, 0.5, -0.6, -0.5), (-0.6, -0.5, -1, 0.7), (-0.8, 1, 0.5, 0.6)]
    slanted = [
        (x[1] - x[0], -0.5, -0.4, -0.1, 1),
        (x[1] - x[0], 0.4, 0.5, -0.6, 0.6),
        (x[1] + x[0], 0.1, 0.2, -0.4, 0.8),
    ]
    inside = [(a < x[0]) & (x[0] < b) & (c < x[1]) & (x[1] < d) for a, b, c, d in upright]
    inside += [(a < s) & (s < b) & (c < x[0]) & (x[0] < d) for s, a, b, c, d in slanted]
    return np.any(inside, axis=0)


if args.mesh:
    domain, fracture = mf.read_mesh(args.mesh), 34
else:
    square = mf.rectangle(20, 20, (-1, -1), (1, 1), diagonal="crossed")
    domain, fracture = square.with_region("fracture", in_fracture), "fracture"
domain = domain.with_boundary("left", lambda x: np.isclose(x[0], -1))
domain = domain.with_boundary("bottom", lambda x: np.isclose(x[1], -1))
domain = domain.with_boundary("far", lambda x: np.isclose(np.maximum(x[0], x[1]), 1))

model = mf.BrinkmanForchheimer(
    viscosity=1,
    permeability={fracture: 1, "*": 1e-3},
    forchheimer={fracture: 10, "*": 1},
    power=4,
    boundary={
        "left": mf.PseudoTraction(lambda x: ((1 - x[1]) / 2, 0)),
        "bottom": mf.PseudoTraction(lambda x: (0, (1 - x[0]) / 2)),
        "far": mf.PseudoTraction(),
    },
)
limits = {"tolerance": args.tolerance, "max_dofs": args.max_dofs}
history = mf.adapt(model, domain, degree=args.degree, goal=mf.goals.flux("far"), **limits)
inflow, outflow = -history.solution.flux(("left", "bottom")), history.solution.flux("far")
mf.write(history.solution, args.output / "forchheimer_fractures.pvd")
mf.plot(history, args.output / "forchheimer_fractures.png")
if domain.comm.rank == 0:
    print(history.table())
    print(f"outflow over inflow: {outflow / inflow:.12f}")
    print(f"flow rate: {history.goal}")
