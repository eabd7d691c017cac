"""Water leaves a pipe through a round nozzle. What pressure does it take, and what is the load?"""

import argparse
from pathlib import Path

import numpy as np

import mixedflows as mf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--rate", type=float, default=2e-7, help="of the flow, in m^3/s")
parser.add_argument("--tip", type=float, default=5e-4, help="the radius of the tip, in m")
parser.add_argument("--tolerance", type=float, default=1e-3)
parser.add_argument("--output", type=Path, default="results")
args = parser.parse_args()

RADIUS, LENGTH, MIDDLE, TAPER = 0.002, 0.012, 0.006, 0.0012


def wall(x):
    return args.tip + (RADIUS - args.tip) * (1 - np.tanh((x - MIDDLE) / TAPER)) / 2


# The mesh is half of a section along the axis, which takes no condition.
section = mf.rectangle(24, 3, upper=(LENGTH, 1))
points = section.mesh.geometry.x
points[:, 1] *= wall(points[:, 0])
section = mf.Domain(section.mesh, None, section.facet_tags, {"in": 1, "out": 2, "wall": 4})
nozzle = section.with_shape("wall", lambda x: (x[0], wall(x[0]))).revolved("x")

boundary = {"in": mf.FlowRate(args.rate), "out": mf.Pressure(0), "wall": mf.Velocity()}
water = mf.Flow(viscosity=1e-3, density=1000, boundary=boundary)
goals = {"pressure": mf.goals.mean("pressure", "in"), "load": mf.goals.force("wall", (1, 0))}
history = mf.adapt(water, nozzle, goal=goals, tolerance=args.tolerance, max_dofs=200_000)
mf.plot(history.solution, args.output / "nozzle.png")
if nozzle.comm.rank == 0:
    print(f"pressure at the inlet: {history.goals['pressure']} Pa")
    print(f"load on the wall: {history.goals['load']} N")
