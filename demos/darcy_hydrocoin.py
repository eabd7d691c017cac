"""Hydrocoin: groundwater under two valleys, in rock that two fracture zones cross."""

import argparse
from itertools import pairwise
from pathlib import Path

import mixedflows as mf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--tolerance", type=float, default=0.01)
parser.add_argument("--output", type=Path, default="results")
args = parser.parse_args()

# The outline runs clockwise from the upper left. The last four points are where the zones cross.
points = [(0, 150), (394.286, 100.714), (400, 100), (404.444, 100.556), (800, 150)]
points += [(1192.667, 100.917), (1200, 100), (1207.674, 100.959), (1600, 150)]
points += [(x, -1000) for x in (1600, 1505, 1495, 1007.5, 992.5, 0)]
for a, b in (395, 1192.5), (405, 1192.5), (405, 1207.5), (395, 1207.5):
    points.append((a + 11 / 13 * (b - a), 100 - 11 / 13 * (b - a)))
rock = [(14, 13, 15, 1, 0), (16, 5, 4, 3), (8, 7, 17, 10, 9), (18, 12, 11)]
zones = [(2, 1, 15, 16, 3), (6, 5, 16, 17, 7), (17, 18, 11, 10), (15, 13, 12, 18), (15, 18, 17, 16)]
triangles = [(first, *edge) for first, *rest in rock + zones for edge in pairwise(rest)]
domain = (
    mf.from_cells(points, triangles)
    .with_boundary("surface", lambda x: x[1] > 99)
    .with_region("first", lambda x: abs(x[0] - 400 - (100 - x[1])) < 5)
    .with_region("second", lambda x: abs(x[0] - 1200 + 2 / 11 * (100 - x[1])) < 7.5)
)

# The pressure is the head, in m, and the permeability is the hydraulic conductivity, in m/s.
model = mf.Darcy(
    permeability={("first", "second"): 1e-6, "*": 1e-8},
    boundary={"surface": mf.Pressure(lambda x: x[1]), "*": mf.Flux()},
)
history = mf.adapt(model, domain, degree=2, tolerance=args.tolerance)

places = range(0, 1601, 200)
heads = history.solution.at("pressure", [(x, -200) for x in places])
mf.plot(history, args.output / "darcy_hydrocoin.png", streamlines=True)
if domain.comm.rank == 0:
    for x, head in zip(places, heads, strict=True):
        print(f"head at ({x}, -200): {head:.2f} m")
