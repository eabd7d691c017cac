"""Files, read back by VTK and ADIOS2."""

import sys
from itertools import product
from pathlib import Path

import pytest
from support import STOKESLET, WORLD, run, unit, within
from test_output import misfit, points_in_cells, read_back

import mixedflows as mf


def misfits(folder):
    for dim, degree in product((2, 3), range(4)):
        model = mf.Stokes(2, boundary={"*": mf.Velocity(STOKESLET.velocity)})
        solution = mf.solve(model, unit(dim, 2), degree=degree)
        x = points_in_cells(solution.domain)
        paths = [folder / f"flow_{dim}.{degree}{suffix}" for suffix in (".pvd", ".bp")]
        for path in paths:
            mf.write(solution, path)
        for found in read_back(dict.fromkeys(paths, x)):
            yield max(misfit(found[name], solution.at(name, x)) for name in solution.fields)


@pytest.mark.parametrize("ranks", [1, 2])
def test_every_field(ranks, folder):
    what = f".pvd and .bp from {ranks} rank(s), 2D and 3D, k = 0 to 3, largest relative difference"
    within(what, float(run(__file__, folder, ranks=ranks)), 0, 1e-6)


if __name__ == "__main__":
    largest = max(misfits(Path(sys.argv[1])))
    if WORLD.rank == 0:
        print(largest)
