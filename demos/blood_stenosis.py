"""Blood flows through a narrowing channel. How much passes under a given pressure?"""

import argparse
from pathlib import Path

import numpy as np

import mixedflows as mf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--narrowing", type=float, default=0.5, help="as a share of the width")
parser.add_argument("--drop", type=float, default=20, help="of the pressure, in Pa")
parser.add_argument("--tolerance", type=float, default=1e-3)
parser.add_argument("--output", type=Path, default="results")
args = parser.parse_args()

HALF_WIDTH, LENGTH, THROAT, SPREAD = 0.002, 0.024, 0.008, 0.002


def wall(x):
    return HALF_WIDTH * (1 - args.narrowing * np.exp(-(((x - THROAT) / SPREAD) ** 2)))


# The upper half of the channel is enough.
domain = mf.rectangle(24, 3, upper=(LENGTH, HALF_WIDTH))
points = domain.mesh.geometry.x
points[:, 1] *= wall(points[:, 0]) / HALF_WIDTH
domain = mf.Domain(domain.mesh, None, domain.facet_tags, {"in": 1, "out": 2, "axis": 3, "wall": 4})
domain = domain.with_shape("wall", lambda x: (x[0], wall(x[0])))

blood = mf.Flow(
    viscosity=mf.CarreauYasuda(
        zero_shear=0.056, infinite_shear=0.00345, relaxation_time=3.313, index=0.3568
    ),
    density=1060,
    boundary={
        "in": mf.Pressure(args.drop),
        "out": mf.Pressure(0),
        "axis": mf.Slip(),
        "wall": mf.Velocity(),
    },
)
rate = 2 * mf.goals.flux("out")
history = mf.adapt(blood, domain, goal=rate, tolerance=args.tolerance, max_dofs=200_000)
mf.plot(history, args.output / "blood_stenosis.png", fields=["velocity", "viscosity"])
if domain.comm.rank == 0:
    print(f"flow rate: {history.goal} m^2/s")
