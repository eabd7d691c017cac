"""The cost of virtual elements at degree 1: local work beside linear solves, at two sizes.

Linear solves are the factorisations and substitutions. Local work is all else in `solve`: spaces,
data, residuals, elimination, assembly and the fields. Times are CPU seconds on one rank.
"""

import argparse
import time
from unittest.mock import patch

from ufl import cos, pi, sin

import mixedflows as mf
from mixedflows.solvers.condensed import Condensed

UNKNOWNS_PER_CELL = 23

EXACT = mf.Exact(
    velocity=lambda x: (-cos(pi * x[0]) * sin(pi * x[1]), sin(pi * x[0]) * cos(pi * x[1])),
    pressure=lambda x: x[0] ** 2 + x[1] ** 2 - 2 / 3,
)
MODEL = mf.NonlinearBrinkman(mf.Carreau(2, 1, -1 / 6), drag=1).manufactured(EXACT)


def measure(unknowns):
    """Solve on distorted squares. Return the unknowns, the local and the linear seconds."""
    n = round((unknowns / UNKNOWNS_PER_CELL) ** 0.5)
    mesh = mf.PolygonMesh.rectangle(n, n, family="distorted")
    reduced_solve, linear = Condensed.reduced_solve, 0.0

    def timed(jacobian, right):
        nonlocal linear
        start = time.process_time()
        result = reduced_solve(jacobian, right)
        linear += time.process_time() - start
        return result

    with patch.object(Condensed, "reduced_solve", timed):
        start = time.process_time()
        solution = mf.solve(MODEL, mesh, degree=1)
        return solution.dofs, time.process_time() - start - linear, linear


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--unknowns", type=int, default=1_000_000, help="the larger of the two sizes")
args = parser.parse_args()

measure(400)  # Compile the forms.
small, large = measure(args.unknowns / 10), measure(args.unknowns)
print(f"{'unknowns':>9} {'local':>7} {'linear':>7} {'local/linear':>13}")
for dofs, local, linear in small, large:
    print(f"{dofs:9} {local:7.2f} {linear:7.2f} {local / linear:13.2f}")
print(f"growth: unknowns {large[0] / small[0]:.1f}, local work {large[1] / small[1]:.1f}")
