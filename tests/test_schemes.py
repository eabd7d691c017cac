"""What every scheme keeps to."""

from dataclasses import dataclass

import numpy as np
import pytest
import released
from dolfinx import fem
from problems import pacman
from support import unit

import mixedflows as mf
from mixedflows.solution import scheme_of


@pytest.mark.parametrize("name", ["stokes", "forchheimer", "darcy", "coupled", "nonlinear"])
def test_stating_the_problem_again_changes_nothing(name):
    scheme = scheme_of(mf.solve(released.MODELS[name], released.first_mesh(name)))
    before = [unknown.x.array.copy() for unknown in scheme.unknowns]
    problem = scheme.problem()
    for unknown, values in zip(problem.unknowns, before, strict=True):
        assert np.array_equal(unknown.x.array, values)


def test_a_method_without_a_scheme_selects_no_other():
    @dataclass(frozen=True)
    class Wishful(mf.Stokes):
        methods = ("three-field", "new")

    with pytest.raises(mf.InputError, match="no method 'new'"):
        mf.solve(Wishful(viscosity=1), unit(2, 1), method="new")


def test_the_multiplier_takes_a_function_from_before_a_shape_moved_the_boundary():
    first, ends = pacman(), {"arc": mf.Pressure(lambda x: x[0]), "*": mf.Flux()}
    three = fem.Function(fem.functionspace(first.mesh, ("DG", 0)))
    three.x.array[:] = 3
    by_function, by_number = (
        mf.solve(mf.Darcy(permeability=k, boundary=ends), first.refine(), method="multiplier")
        for k in (three, 3)
    )
    assert by_function.mean("velocity") == pytest.approx(by_number.mean("velocity"), rel=1e-10)
