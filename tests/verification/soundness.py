"""Ambient pressures, and files."""

import sys
from itertools import product
from pathlib import Path

import flows
import numpy as np
import pytest
from support import STOKESLET, WORLD, run, unit, within
from test_output import misfit, points_in_cells, read_back
from test_solvers import MODELS, channel

import mixedflows as mf

POINTS = np.random.default_rng(0).random((200, 2)) * (0.02, 0.01)


def water(ambient):
    permeability = {"bed": 1e-10, "*": np.inf}
    ends = flows.between(ambient + 0.1, ambient)
    return mf.Flow(**flows.WATER, permeability=permeability, boundary=ends)


def blood(ambient):
    return mf.Flow(
        viscosity=flows.BLOOD, density=1060, boundary=flows.between(ambient + 5, ambient)
    )


@pytest.mark.parametrize(
    ("name", "model"), (MODELS | {"Flow of water": water, "Flow of blood": blood}).items()
)
def test_an_ambient_pressure(name, model):
    """The last bit of a stress p shears, from the wall to the middle, to eps p H / 2 mu."""
    changes = {1e5: [], 1e7: []}
    for solver in "direct", "factorized", "iterative":
        gauge = mf.solve(model(0), channel(), solver=solver).at("velocity", POINTS)
        for ambient, found in changes.items():
            velocity = mf.solve(model(ambient), channel(), solver=solver).at("velocity", POINTS)
            found.append(abs(velocity - gauge).max() / abs(gauge).max())
    for ambient, found in changes.items():
        round_off = np.finfo(float).eps * ambient * 0.005 / 1e-3 / abs(gauge).max()
        limit = 1e-6 if "Darcy" in name else float(f"{max(1e-6, round_off):.0e}")
        within(f"{name} at {ambient:.0e} Pa, change of u with each solver", max(found), 0, limit)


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
