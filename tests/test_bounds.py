"""Guaranteed bounds for viscous flow, and brackets of goals."""

from dataclasses import astuple, replace

import certified
import numpy as np
import pytest
import ufl
from certified import DRIVEN, EDDY, WALL, RandomProblem, brinkman, miss
from support import unit, warns

import mixedflows as mf
from mixedflows import goals

pytestmark = pytest.mark.filterwarnings("ignore:.*(too large for the drag|swamp the velocity)")

DRAG = goals.force("body", (1, 0))


def bound(solution):
    return mf.estimate(solution, estimator="guaranteed").total


def assert_brackets(ends, exact, width):
    assert ends[0] <= exact <= ends[1] <= ends[0] + width * abs(exact)


@pytest.mark.parametrize(("permeability", "most"), [(np.inf, 1.15), (1e-4, 1.5), (1e-8, 1.5)])
def test_the_bound_is_sharp_from_stokes_to_darcy_flow(permeability, most):
    solution = mf.solve(brinkman(permeability).manufactured(EDDY), unit(2, 16))
    assert 1 <= bound(solution) / certified.error(solution, EDDY) <= most


def test_the_bound_holds_for_a_wall_velocity_that_the_scheme_cannot_see():
    wall = mf.Velocity(lambda x: (ufl.sin(8 * ufl.pi * x[0]), 0))
    solution = mf.solve(mf.Stokes(viscosity=1, boundary={"bottom": wall, **WALL}), unit(2, 4))
    assert np.abs(solution.velocity.x.array).max() < 1e-10
    # The flow is at least as costly as the harmonic extension of the wall's velocity.
    assert bound(solution) ** 2 >= 4 * np.pi


@pytest.mark.parametrize("seed", [pytest.param(0, marks=pytest.mark.parallel), *range(1, 6)])
@pytest.mark.parametrize("kind", ["brinkman", "darcy"])
def test_bounds_hold_on_random_problems(kind, seed):
    problem = RandomProblem(seed, 2, kind)
    solution = mf.solve(problem.model, problem.domain)
    assert problem.bound_over_error(solution) >= 1
    choices, exact = zip(*problem.goals("flux inside", "force", "pressure").values(), strict=True)
    weights = problem.rng.normal() * np.eye(3)[seed % 3]  # With zeros, all seeds share their forms.
    assert miss(mf.bounds(solution, sum(weights * choices)), weights @ exact) <= 1


@pytest.mark.parametrize("closed", [False, True])
def test_every_kind_of_darcy_goal_is_bracketed(closed):
    problem = RandomProblem(10, 2, "darcy", closed)
    solution = mf.solve(problem.model, problem.domain)
    for name, (goal, exact) in problem.goals().items():
        assert miss(mf.bounds(solution, goal), exact) <= 1, name


def test_a_scheme_without_bounds_is_refused_by_name():
    domain = unit(2, 2).with_region("free", lambda x: x[1] > 0.5)
    model = mf.BrinkmanDarcy(viscosity=1, permeability=1, brinkman="free")
    with pytest.raises(mf.InputError, match="CoupledScheme, has no guaranteed bounds"):
        mf.adapt(model, domain, goal=goals.flux("right"), estimator="guaranteed", max_steps=1)


@pytest.mark.parallel
def test_the_force_on_a_wall_of_a_sealed_porous_box():
    """Its dual has a given flux where the user's problem has none."""
    walls = {"*": mf.Flux()}
    model = mf.Darcy(permeability=1, force=lambda x: (2 * x[0], 0), boundary=walls)
    solution = mf.solve(model, unit(2, 4), degree=1)  # At rest, with p = x^2 - 1/3.
    assert_brackets(mf.bounds(solution, goals.force("right", (1, 0))), 2 / 3, 1e-3)


def test_the_drag_is_bracketed_on_a_coarse_mesh():
    model, domain = certified.channel()
    solution = mf.solve(model, domain, degree=1)
    ends = mf.bounds(solution, DRAG)
    assert_brackets(ends, 32.7108, 0.15)
    assert mf.bounds(solution, -2 * DRAG) == pytest.approx((-2 * ends[1], -2 * ends[0]))


def test_adapt_narrows_a_bracket_to_its_tolerance():
    history = mf.adapt(*certified.channel(), goal=DRAG, estimator="guaranteed", tolerance=5e-3)
    assert history.stopped_by == "tolerance"
    assert all(abs(step.goal.value - 32.7108) <= step.goal.error for step in history.steps)
    value, error = astuple(history.goal)
    assert error <= 5e-3 * value
    assert mf.bounds(history.solution, DRAG) == pytest.approx((value - error, value + error))


def test_flow_is_bracketed_through_its_twin_at_one_atmosphere():
    ends = {"left": mf.Pressure(101_325.1), "right": mf.Pressure(101_325)}
    water = mf.Flow(viscosity=1e-3, density=0, permeability=1e-8, boundary=ends | WALL)
    solution = mf.solve(water, unit(2, 12, upper=(1e-3, 1e-3)), degree=1)
    exact = 1e-8 * 0.1 / 1e-3 * (1 - 0.2 * np.tanh(5))
    assert_brackets(mf.flux_bounds(solution, "right"), exact, 1e-3)


def test_a_bracket_says_that_it_ignores_shapes():
    model, domain = certified.channel()
    domain = domain.with_shape("body", mf.sphere((1.25, 0.375), np.hypot(0.25, 0.125)))
    with warns("hold for the straight cells"):
        mf.bounds(mf.solve(model, domain, degree=1), DRAG)
    with pytest.raises(mf.InputError, match="curved=False"):
        mf.adapt(model, domain, goal=DRAG, estimator="guaranteed", curved=True, max_steps=1)


def flow(**options):
    return mf.Flow(**{"viscosity": 1, "density": 0, "boundary": DRIVEN} | options)


def darcy(permeability=1, left=mf.Pressure(1), **options):  # noqa: B008
    boundary = {"left": left, "right": mf.Pressure(), "*": mf.Flux()}
    return mf.Darcy(permeability=permeability, boundary=boundary, **options)


THIRDS = mf.Grid(np.arange(1.0, 10).reshape(3, 3), (0, 0), (1, 1))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (flow(density=1), "set density=0"),
        (mf.BrinkmanForchheimer(viscosity=1, boundary=DRIVEN), "convection=False"),
        (brinkman(1, forchheimer=1, boundary=DRIVEN), "forchheimer=0"),
        (flow(viscosity=mf.PowerLaw(1, 0.5)), "does not depend on the flow"),
        (flow(viscosity={"*": 1}), "one number"),
        (flow(permeability=THIRDS), "one cell of a Grid"),
        (flow(permeability=lambda x: np.where(x[0] < 0.3, 1, 2)), "constant in each cell"),
        (mf.NonlinearBrinkman(viscosity=1, drag=1), "NonlinearBrinkman, NonlinearScheme, has no"),
        (darcy(left=mf.Flux(THIRDS)), "one cell of a Grid"),
        (darcy(source=THIRDS), "one cell of a Grid"),
        (darcy(left=mf.Leaky(1, 1)), "no Leaky"),
        (darcy(wells=[mf.Well((0.3, 0.4), 1, 0.01)]), "no Well"),
        (darcy(lambda x: np.exp(x[0])), "a fit of it"),
    ],
)
def test_a_problem_outside_the_proof_is_refused_before_it_is_solved(model, message):
    with pytest.raises(mf.InputError, match=message):
        mf.adapt(model, unit(2, 2), goal=goals.flux("right"), estimator="guaranteed", max_steps=1)


@pytest.mark.parametrize(
    ("goal", "message"),
    [
        (goals.at("pressure", (2, 0.5)), "a value at a point"),
        (goals.force("bottom", (1, 0)), "whole body"),
        (goals.mean("pressure", "right"), "the mean pressure on 'right'"),
        ("body", "must be such as"),
    ],
)
def test_a_goal_without_bounds_is_refused(goal, message):
    with pytest.raises(mf.InputError, match=message):
        mf.bounds(mf.solve(*certified.channel(), degree=1), goal)


def test_a_plug_inflow_is_refused():
    model, domain = certified.channel()
    plug = mf.Velocity((1, 0))
    with pytest.raises(mf.InputError, match="velocity jumps"):
        bound(mf.solve(replace(model, boundary={**model.boundary, "left": plug}), domain, degree=1))
