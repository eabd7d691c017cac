"""Flow over a backward-facing step at Re = 800, after Gartling (1990). Where does it reattach?"""

import argparse
from pathlib import Path

import numpy as np

import mixedflows as mf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--reynolds", type=float, default=800)
parser.add_argument("--cells", type=int, default=12, help="across the channel; an even number")
parser.add_argument("--length", type=int, default=30)
parser.add_argument("--output", type=Path, default="results")
args = parser.parse_args()

domain = mf.rectangle(args.length * args.cells // 3, args.cells, (0, -0.5), (args.length, 0.5))
domain = domain.with_boundary("inlet", lambda x: np.isclose(x[0], 0) & (x[1] >= 0))
inflow = mf.Velocity(lambda x: (24 * x[1] * (0.5 - x[1]), 0))
model = mf.Flow(
    viscosity=1 / args.reynolds,
    density=1,
    boundary={"inlet": inflow, "right": mf.Outlet(), "*": mf.Velocity()},
)
solution = mf.solve(model, domain)
mf.plot(solution, args.output / "backward_facing_step.png")

x = np.linspace(0.5, args.length - 1, 100 * args.length)  # A corner eddy lies before x = 0.5.
for wall, y in ("lower", -0.5), ("upper", 0.5):
    shear = solution.at("velocity_gradient", np.column_stack([x, np.full_like(x, y)]))[:, 0, 1]
    reversed_flow = x[shear * y > 0]
    if domain.comm.rank == 0 and reversed_flow.size:
        print(f"{wall} wall: backflow from {reversed_flow[0]:.2f} to {reversed_flow[-1]:.2f}")
