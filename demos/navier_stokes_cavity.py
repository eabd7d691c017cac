"""The lid-driven cavity, and its velocity along the vertical centre line."""

import argparse
from pathlib import Path

import mixedflows as mf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--reynolds", type=float, default=1000)
parser.add_argument("--cells", type=int, default=32, help="along each side")
parser.add_argument("--degree", type=int, default=2)
parser.add_argument("--output", type=Path, default="results")
args = parser.parse_args()

model = mf.Flow(
    viscosity=1 / args.reynolds,
    density=1,
    boundary={"top": mf.Velocity((1, 0)), "*": mf.Velocity()},
)
domain = mf.rectangle(args.cells, args.cells)
solution = mf.solve(model, domain, degree=args.degree)

heights = 0.0547, 0.1719, 0.2813, 0.4531, 0.6172, 0.7344, 0.8516, 0.9531  # Those of Ghia et al.
velocities = solution.at("velocity", [(0.5, y) for y in heights])
mf.plot(solution, args.output / "navier_stokes_cavity.png")
if domain.comm.rank == 0:
    print(f"{solution.dofs} unknowns, {solution.newton_steps} Newton steps")
    for y, (u, _) in zip(heights, velocities, strict=True):
        print(f"u at y = {y}: {u:.5f}")
