"""Water is pushed through a porous filter in a round pipe. How much passes?"""

import argparse
from pathlib import Path

import numpy as np

import mixedflows as mf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--permeability", type=float, default=1e-12, help="of the filter, in m^2")
parser.add_argument("--drop", type=float, default=2e4, help="of the pressure, in Pa")
parser.add_argument("--tolerance", type=float, default=1e-2)
parser.add_argument("--output", type=Path, default="results")
args = parser.parse_args()

RADIUS, LENGTH, THICKNESS, ATMOSPHERE = 0.01, 0.06, 0.02, 101_325

# A quarter of the pipe is enough. Its mesh is that of a square duct, pulled in to be round.
mesh = mf.box(6, 2, 2, upper=(LENGTH, RADIUS, RADIUS)).mesh
across = mesh.geometry.x[:, 1:]
across *= (across.max(axis=1) / np.maximum(np.hypot(*across.T), 1e-99))[:, None]
domain = (
    mf.Domain(mesh)
    .with_region("filter", lambda x: abs(x[0] - LENGTH / 2) < THICKNESS / 2)
    .with_boundary("inlet", lambda x: np.isclose(x[0], 0))
    .with_boundary("outlet", lambda x: np.isclose(x[0], LENGTH))
    .with_boundary("wall", lambda x: np.hypot(x[1], x[2]) > 0.9 * RADIUS)
    .with_shape("wall", mf.cylinder((0, 0, 0), (1, 0, 0), RADIUS))
)
water = mf.Flow(
    viscosity=1e-3,
    density=1000,
    permeability={"filter": args.permeability, "*": np.inf},
    boundary={
        "inlet": mf.Pressure(ATMOSPHERE + args.drop),
        "outlet": mf.Pressure(ATMOSPHERE),
        "wall": mf.Velocity(),
        "*": mf.Slip(),
    },
)
rate = 4 * mf.goals.flux("outlet")
history = mf.adapt(water, domain, goal=rate, tolerance=args.tolerance, max_dofs=200_000)
mf.write(history.solution, args.output / "water_filter.pvd")
mf.plot(history.solution, args.output / "water_filter.png", plane=("z", RADIUS / 100))
if domain.comm.rank == 0:
    print(f"flow rate: {history.goal} m^3/s")
