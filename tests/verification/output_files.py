"""Solutions written on 1 and 2 ranks, and probed in the files by VTK, beside `Solution.at`."""

import sys
import tempfile
from itertools import product
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from support import STOKESLET, WORLD, run, unit
from test_output import misfit, points_in_cells, read_back

import mixedflows as mf

TOLERANCE = 1e-6


def rows(folder):
    for dim, degree in product((2, 3), range(4)):
        model = mf.Stokes(2, boundary={"*": mf.Velocity(STOKESLET.velocity)})
        solution = mf.solve(model, unit(dim, 2), degree=degree)
        x = points_in_cells(solution.domain)
        paths = [folder / f"flow_{dim}.{degree}{suffix}" for suffix in (".pvd", ".bp")]
        for path in paths:
            mf.write(solution, path)
        errors = [
            max(misfit(found[name], solution.at(name, x)) for name in solution.fields)
            for found in read_back(dict.fromkeys(paths, x))
        ]
        assert max(errors) < TOLERANCE, (dim, degree, errors)
        if WORLD.rank == 0:
            print(f"| {WORLD.size} | {dim} | {degree} | {errors[0]:.0e} | {errors[1]:.0e} |")


def main():
    print(
        "The largest relative difference over all fields of a Stokes flow, at one point a cell.\n"
    )
    print("| ranks | dimension | degree | .pvd | .bp |\n|---|---|---|---|---|")
    for ranks in 1, 2:
        with tempfile.TemporaryDirectory() as folder:
            print(run(__file__, folder, ranks=ranks), end="")


if __name__ == "__main__":
    rows(Path(sys.argv[1])) if sys.argv[1:] else main()
