"""The permeability of a square array of square posts, between guaranteed bounds."""

import argparse
from pathlib import Path

import numpy as np

import mixedflows as mf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--side", type=float, default=50e-6, help="of a post, in metres")
parser.add_argument("--pitch", type=float, default=100e-6, help="of the array, in metres")
parser.add_argument("--bracket", type=float, default=1e-3, help="the relative gap to stop at")
parser.add_argument("--output", type=Path, default="results")
args = parser.parse_args()
if not 0 < args.side < args.pitch:
    parser.error("the side must lie between zero and the pitch")

# A quarter of the periodic cell, with the post's centre at the origin. By symmetry the flow slips
# along the lines y = 0 and y = b, and crosses x = 0 and x = b at right angles and even pressures.
a, b = args.side / 2, args.pitch / 2
points = [(a, 0), (b, 0), (0, a), (a, a), (b, a), (0, b), (a, b), (b, b)]
domain = (
    mf.from_cells(points, [(0, 1, 3), (1, 4, 3), (2, 3, 5), (3, 6, 5), (3, 4, 7), (3, 7, 6)])
    .with_boundary("inlet", lambda x: np.isclose(x[0] / b, 0))
    .with_boundary("outlet", lambda x: np.isclose(x[0] / b, 1))
    .with_boundary("post", lambda x: np.maximum(x[0], x[1]) < (a + b) / 2)
)
VISCOSITY, DROP = 1e-3, 1
ends = {"inlet": mf.Pressure(DROP), "outlet": mf.Pressure(0)}
water = mf.Stokes(viscosity=VISCOSITY, boundary={**ends, "post": mf.Velocity(), "*": mf.Slip()})

permeability = VISCOSITY / DROP * mf.goals.flux("outlet")  # Darcy's law, in a square.
history = mf.adapt(
    water, domain, degree=1, goal=permeability, estimator="guaranteed", tolerance=args.bracket / 2
)
mf.plot(history, args.output / "stokes_posts.png")
if domain.comm.rank == 0:
    value, error = history.goal.value, history.goal.error
    print(f"permeability: {value - error:.6e} to {value + error:.6e} m^2")
