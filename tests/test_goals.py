"""Tolerances on fluxes, forces, means and point values."""

import csv
import shutil
from contextlib import ExitStack
from functools import partial

import goal_problems
import numpy as np
import pytest
import ufl
from flows import WALL, between
from support import ROOT, WORLD, run, unit, warns

import mixedflows as mf
from mixedflows import goals
from mixedflows.adaptivity.assessment import solve_and_keep
from mixedflows.adaptivity.hierarchical import TwoDegrees
from mixedflows.estimators import blind_spots
from mixedflows.goals import dual
from mixedflows.runtime import limits
from mixedflows.solution import discretize, scheme_of
from mixedflows.solvers.driver import Solver
from mixedflows.solvers.problem import Options

LID = {"top": mf.Velocity(lambda x: (ufl.sin(ufl.pi * x[0]) ** 2, 0)), **WALL}
ENDS = {"left": mf.Pressure(1), "bottom": mf.Pressure(lambda x: 1 - x[0] ** 2), "*": mf.Flux()}
STREAM = {"left": mf.Velocity(lambda x: (ufl.sin(ufl.pi * x[1]), 0)), "right": mf.Outlet(), **WALL}
SOURCE = {"permeability": 1, "source": lambda x: ufl.cos(ufl.pi * x[0]) * x[1]}
POINT = goals.at("pressure", (0.3, 0.6))
DRAG = goals.force("top", (1, 0)) + goals.mean("pressure", "left") / 2
LAW = mf.Carreau(1, 1, -0.25)

# The model, its method, a goal, and how closely the identity holds: exactly if all is quadratic.
SCHEMES = {
    "darcy": (mf.Darcy(permeability=2, boundary=ENDS), None, goals.mean("pressure", "top"), 1e-7),
    "closed darcy": (mf.Darcy(**SOURCE), None, POINT, 1e-7),
    "brinkman-darcy": (
        mf.BrinkmanDarcy(viscosity=1, permeability=0.1, brinkman="half", boundary=ENDS),
        None,
        goals.flux("left"),
        1e-7,
    ),
    "closed stokes": (mf.Stokes(viscosity=1, boundary=LID), "three-field", POINT, 1e-7),
    "navier-stokes": (mf.BrinkmanForchheimer(viscosity=0.2, boundary=STREAM), None, DRAG, 1e-6),
    "carreau": (mf.NonlinearBrinkman(viscosity=LAW, drag=1, boundary=STREAM), None, DRAG, 0.02),
    "augmented": (
        mf.NonlinearBrinkman(viscosity=LAW, drag=1, boundary=between(1)),
        "augmented",
        goals.flux("right"),
        0.02,
    ),
    "hdg": (
        mf.Flow(viscosity=1, density=0, permeability={"half": 1e-3, "*": np.inf}, boundary=STREAM),
        None,
        DRAG,
        1e-7,
    ),
    "upwinded hdg": (mf.Flow(viscosity=0.05, density=1, boundary=LID), None, POINT, 0.02),
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.parallel] * (WORLD.size < 3)) for name in SCHEMES],
)
def test_the_indicators_sum_to_the_change_between_the_degrees(name):
    model, method, goal, tolerance = SCHEMES[name]
    domain = unit(2, 4).with_region("half", lambda x: x[1] < 0.5)
    low = scheme_of(mf.solve(model, domain, degree=1, method=method))
    high = discretize(model, domain, 2, method)
    with ExitStack() as stack:
        _, solver = solve_and_keep(high, Options(), stack)
        found = dual.estimate(goal, low, high, solver)
    shares = found.residual + found.consistency
    size = WORLD.allreduce(abs(shares).sum())
    assert size > 1e-9 * abs(found.high)
    assert WORLD.allreduce(shares.sum()) == pytest.approx(
        found.high - found.low, abs=tolerance * size
    )


@pytest.mark.parametrize(
    ("name", "first"),
    [
        ("flux", 0.389442017),
        ("mean pressure", 0.550758999),
        pytest.param("point", 0.739684300, marks=pytest.mark.parallel),
    ],
)
def test_the_bar_holds_on_the_l_shape(name, first):
    """On the first mesh, the value is that of an independent program at degree 2."""
    model, domain, known = goal_problems.l_shape()
    goal, exact = known[name]
    history = mf.adapt(model, domain, goal=goal, tolerance=1e-4, verbose=False)
    assert history.stopped_by == "tolerance"
    assert history.steps[0].goal.value == pytest.approx(first, rel=1e-8)
    assert all(abs(step.goal.value - exact) <= step.goal.error for step in history.steps)
    assert history.goal.error <= 1e-4 * history.goal.value
    assert len(history.steps) <= 3  # One level a step at the corner would take over 12.
    assert history.goal.error < 5 * abs(history.goal.value - exact)


def test_the_plug_ends_at_once():
    model, domain, known = goal_problems.plug()
    goal, exact = known["drop"]
    history = mf.adapt(model, domain, goal=goal, tolerance=1e-4)
    assert len(history.steps) <= 3
    assert abs(history.goal.value - exact) <= history.goal.error


def test_goals_combine_as_the_numbers_do():
    model, domain, _ = goal_problems.l_shape()
    speed = goals.mean("velocity", component=0)
    goal = np.float64(2) * goals.flux("out") - sum([speed, POINT]) / 4
    history = mf.adapt(model, domain, goal=goal, max_steps=1)
    s = mf.solve(model, domain, degree=2)
    expected = 2 * s.flux("out") - (s.mean("velocity")[0] + s.at("pressure", (0.3, 0.6))) / 4
    assert float(history.goal) == pytest.approx(expected, rel=1e-9)


def test_a_run_short_of_its_tolerance_says_why_and_resumes(folder, capsys):
    model, domain, known = goal_problems.l_shape()
    options = {"goal": known["flux"][0], "tolerance": 1e-6, "checkpoint": folder}
    with warns("short of its tolerance: max_steps"):
        short = mf.adapt(model, domain, max_steps=2, **options)
    assert f"goal {short.goal}" in capsys.readouterr().out
    resumed = mf.adapt(model, domain, **options)
    whole = mf.adapt(model, domain, **options | {"checkpoint": None})
    assert resumed.steps[:2] == short.steps
    assert [step.dofs for step in resumed.steps] == [step.dofs for step in whole.steps]
    assert resumed.goal.error == pytest.approx(whole.goal.error)
    for goal, message in (known["half flux"][0], "another goal"), (None, "its goal is True"):
        with pytest.raises(mf.InputError, match=message):
            mf.adapt(model, domain, degree=1, curved=True, **options | {"goal": goal})

    assert str(resumed.goal) in resumed.table()
    resumed.to_csv(folder / "run.csv")
    *_, last = csv.DictReader((folder / "run.csv").read_text().splitlines())
    assert mf.Quantity(float(last["goal"]), float(last["goal_error"])) == resumed.goal
    titles = [axes.get_title() for axes in mf.plot(resumed, folder / "run.png").axes]
    assert f"goal: {resumed.goal}" in titles


@pytest.mark.parallel
@pytest.mark.parametrize("best", [0, 1])
def test_a_resumed_run_knows_its_best_step(best, folder, monkeypatch):
    """All bars but one are widened, as refinement at an unresolved layer widens them."""
    assess = TwoDegrees.__call__

    def widened(self, goal, before):
        found, bar = assess(self, goal, before)
        return found, mf.Quantity(bar.value, bar.error + (len(before) != best))

    monkeypatch.setattr(TwoDegrees, "__call__", widened)
    model, domain, known = goal_problems.l_shape()
    options = {"goal": known["flux"][0], "max_steps": 3, "checkpoint": folder, "verbose": False}
    first, again = (mf.adapt(model, domain, **options) for _ in range(2))
    assert again.goal == first.goal == first.steps[best].goal
    assert again.solution.dofs == first.steps[best].dofs


@pytest.mark.parallel
def test_in_3d_the_value_is_that_of_the_solution():
    model, domain, known = goal_problems.l_prism()
    goal, exact = known["flux"]
    history = mf.adapt(model, domain, goal=goal, tolerance=0.1)
    assert history.solution.degree == 1
    assert history.goal.value == pytest.approx(history.solution.flux("out"), rel=1e-12)
    assert all(abs(step.goal.value - exact) <= step.goal.error for step in history.steps)


def test_the_bar_holds_on_one_cube_whose_degrees_agree_by_chance():
    heads = {"*": mf.Pressure(lambda x: ufl.exp(2 * x[0]) * ufl.sin(2 * x[1]))}
    history = mf.adapt(
        mf.Darcy(1, boundary=heads), unit(3, 1), goal=goals.mean("pressure"), max_steps=1
    )
    assert abs(history.goal.value - np.expm1(2) * (1 - np.cos(2)) / 4) <= history.goal.error


def test_a_3d_run_that_took_its_goal_from_the_next_degree_resumes(folder):
    """Release e58395b stored two steps of it."""
    shutil.copytree(ROOT / "tests" / "stored" / "prism", folder / "prism")
    model, domain, known = goal_problems.l_prism()
    goal, exact = known["flux"]
    for steps in 3, 4:
        history = mf.adapt(model, domain, goal=goal, max_steps=steps, checkpoint=folder / "prism")
        assert len(history.steps) == steps
        assert abs(history.goal.value - exact) <= history.goal.error
    with pytest.raises(mf.InputError, match="another goal"):
        mf.adapt(model, domain, goal=goal + 9, max_steps=4, checkpoint=folder / "prism")


def test_a_stored_bar_that_left_out_a_blind_spot_does_not_stand(folder, monkeypatch):
    model, domain, known = goal_problems.contact(1)
    goal, exact = known["flux"]
    options = {"goal": goal, "max_steps": 1, "tolerance": 0.01, "checkpoint": folder}
    with monkeypatch.context() as patched:
        patched.setattr(blind_spots, "of_goal", lambda *_: [])
        assert mf.adapt(model, domain, **options).stopped_by == "tolerance"
    with warns("short of its tolerance"), warns("may move the goal"):
        history = mf.adapt(model, domain, **options)
    assert abs(history.goal.value - exact) <= history.goal.error


def test_the_highest_degree_is_compared_with_the_one_below(monkeypatch):
    monkeypatch.setitem(limits.MAX_DEGREE, 2, 2)
    model, domain, known = goal_problems.l_shape()
    history = mf.adapt(model, domain, goal=known["flux"][0], degree=2, max_steps=1)
    assert history.goal.value == pytest.approx(history.solution.flux("out"), rel=1e-12)


@pytest.mark.parametrize(
    ("problem", "name", "tolerance", "steps"),
    [
        (goal_problems.kovasznay, "rise", 1e-3, 3),
        (partial(goal_problems.rough_raster, 1, 6), "flux", 1e-2, 2),
    ],
)
def test_a_few_planned_steps_meet_the_tolerance(problem, name, tolerance, steps):
    model, domain, known = problem()
    goal, exact = known[name]
    history = mf.adapt(model, domain, goal=goal, tolerance=tolerance, max_steps=steps)
    assert history.stopped_by == "tolerance"
    assert all(abs(step.goal.value - exact) <= step.goal.error for step in history.steps)


def test_the_wall_shear_stress_at_a_point_meets_its_tolerance():
    def velocity(x):
        """That of the stream function y exp(2 x) sin(2 y), which is biharmonic."""
        sin, cos = ufl.sin(2 * x[1]), ufl.cos(2 * x[1])
        return ufl.exp(2 * x[0]) * (sin + 2 * x[1] * cos), -2 * x[1] * ufl.exp(2 * x[0]) * sin

    walls = {"bottom": mf.Velocity(), "*": mf.Velocity(velocity)}
    model = mf.Flow(viscosity=1, density=0, boundary=walls)
    goal = goals.at("wall_shear_stress", (0.5, 0))
    history = mf.adapt(model, unit(2, 3), goal=goal, tolerance=1e-4, max_steps=3)
    assert history.stopped_by == "tolerance"
    assert all(abs(step.goal.value - 4 * np.e) <= step.goal.error for step in history.steps)


def test_a_plan_keeps_to_max_dofs_and_a_marking_replaces_it():
    model, domain, known = goal_problems.l_shape()
    options = {"goal": known["flux"][0], "tolerance": 1e-8, "verbose": False}
    with warns("max_dofs"):
        planned = mf.adapt(model, domain, max_dofs=2000, **options)
    assert 1500 < planned.steps[-1].dofs <= 2000
    assert not planned.solution.domain.cell_data
    with warns("max_steps"):
        marked = mf.adapt(model, domain, max_steps=2, marking=mf.Doerfler(0.5), **options)
    assert marked.steps[1].dofs < planned.steps[1].dofs


def test_a_solution_evaluates_any_goal():
    model, domain, _ = goal_problems.l_shape()
    s = mf.solve(model, domain, degree=1)
    out, half = goals.flux("out"), goals.flux("half")
    better = goals.mean("postprocessed_pressure")
    assert s.value(100 - POINT) == pytest.approx(100 - s.at("pressure", (0.3, 0.6)), rel=1e-12)
    assert s.value(better + 3) == pytest.approx(s.mean("postprocessed_pressure") + 3)
    assert s.value(100 * half / out - 1 / (out - 2)) == pytest.approx(
        100 * s.flux("half") / s.flux("out") - 1 / (s.flux("out") - 2)
    )
    with pytest.raises(mf.InputError, match=r"must come from mixedflows\.goals"):
        s.value("out")
    with pytest.raises(mf.InputError, match="denominator of the goal is zero"):
        s.value(out / (0 * half))
    with pytest.raises(mf.InputError, match="a constant in a goal must be finite"):
        out + np.nan


@pytest.mark.parallel
@pytest.mark.parametrize(("estimator", "tolerance"), [("scaled", 1e-4), ("guaranteed", 1e-2)])
def test_constants_and_ratios_have_bars(estimator, tolerance):
    model, domain, known = goal_problems.l_shape()
    flux, rate = known["flux"]
    options = {"tolerance": tolerance, "estimator": estimator, "verbose": False}
    for goal, exact in (
        (0.4 - flux, 0.4 - rate),
        (2 + (flux - 1) / (3 * flux), 2 + (1 - 1 / rate) / 3),
    ):
        history = mf.adapt(model, domain, goal=goal, **options)
        assert history.goal.error <= tolerance * abs(history.goal.value)
        assert all(abs(step.goal.value - exact) <= step.goal.error for step in history.steps)
        lower, upper = mf.bounds(history.solution, goal)
        assert lower < exact < upper


def test_a_ratio_whose_denominator_vanishes_says_so():
    model, domain, _ = goal_problems.l_shape()
    balance = goals.flux("in") + goals.flux("out") + 1e-14
    with warns("the denominator of a ratio cannot be told from zero"):
        history = mf.adapt(model, domain, goal=1 / balance, tolerance=1e-2)
    assert history.goal.error == np.inf


@pytest.mark.parallel
def test_several_goals_share_the_solves_and_resume(folder, monkeypatch, capsys):
    model, domain, known = goal_problems.l_shape()
    wanted, exact = ({name: pair[i] for name, pair in known.items()} for i in range(2))
    wanted |= {"split": wanted["half flux"] / wanted["flux"], "net": goals.flux(("in", "out"))}
    exact |= {"split": exact["half flux"] / exact["flux"], "net": 0}
    options = {"goal": wanted, "tolerance": 1e-4, "absolute_tolerance": {"net": 1e-9}}
    calls = []
    for name in "solve", "solve_adjoint":
        method = getattr(Solver, name)
        monkeypatch.setattr(Solver, name, lambda *a, m=method: calls.append(m.__name__) or m(*a))
    with warns("step 0, its best, with"):
        short = mf.adapt(model, domain, max_steps=1, checkpoint=folder, **options)
    assert calls == ["solve"] * 2 + ["solve_adjoint"] * 5  # The ratio's parts are goals already.
    assert "%" not in capsys.readouterr().out  # That of the net flux would be huge.

    history = mf.adapt(model, domain, checkpoint=folder, **options)
    assert (history.stopped_by, history.goal, history.steps[:1]) == ("tolerance", None, short.steps)
    for name, found in history.goals.items():
        assert abs(found.value - exact[name]) <= found.error <= (1e-4 * found.value + 1e-9)
        assert str(found) in history.table()
        assert f"{name} {found}" in repr(history)
    assert mf.adapt(model, domain, checkpoint=folder, **options).goals == history.goals
    history.to_csv(folder / "run.csv")
    *_, last = csv.DictReader((folder / "run.csv").read_text().splitlines())
    assert mf.Quantity(float(last["split"]), float(last["split_error"])) == history.goals["split"]
    for goal in wanted | {"flux": wanted["point"]}, {"net": wanted["net"]}:
        with pytest.raises(mf.InputError, match=r"another goal|its goals"):
            mf.adapt(model, domain, checkpoint=folder, **options | {"goal": goal})


def test_a_goal_that_vanishes_needs_an_absolute_tolerance():
    model, domain, _ = goal_problems.l_shape()
    balance = goals.flux("in") + goals.flux("out")
    with warns("cannot be told from zero"):
        assert mf.adapt(model, domain, goal=balance, tolerance=1e-3).stopped_by == "zero"
    history = mf.adapt(model, domain, goal=balance, absolute_tolerance=1e-9)
    assert history.stopped_by == "tolerance"
    assert abs(history.goal.value) <= history.goal.error <= 1e-9


def test_a_tolerance_alone_stops_before_memory_runs_out():
    script = """
import resource, mixedflows as mf
ends = {"left": mf.Pressure(1), "bottom": mf.Pressure(lambda x: 1 - x[0] ** 2), "*": mf.Flux()}
model = mf.Darcy(permeability=1, boundary=ends)
mf.adapt(model, mf.rectangle(8, 8), max_steps=2)
size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (int(1.25 * size), resource.RLIM_INFINITY))
print(mf.adapt(model, mf.rectangle(8, 8), tolerance=1e-9, marking=mf.Uniform()).stopped_by)
"""
    assert run("-c", script).split()[-1] == "memory"


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (5.579532, 3.2e-5, "5.57953 ± 0.00004"),
        (0.25, 0.0011, "0.2500 ± 0.0011"),
        (1.23456e-7, 4e-11, "(1.2346 ± 0.0004)e-07"),
        (-66666.7, 300, "(-6.67 ± 0.03)e+04"),
        (2.0, 0, "2 ± 0"),
        (-4.87, 290, "-4.87 ± 300"),
        (-0.012, 3.2, "-0.012 ± 4"),
        (23.4, 48, "23.4 ± 50"),
        (-0.0, 1e-9, "0 ± 1e-09"),
        (1e-3 - 1e-17, 1.25e-9, "0.0010000000 ± 0.0000000013"),
        (1 / 3, np.inf, "0.333 ± inf"),
    ],
)
def test_a_quantity_prints_to_the_digit_of_its_error(value, error, text):
    assert str(mf.Quantity(value, error)) == text


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (mf.Darcy(1, boundary=ENDS), {"method": "multiplier"}, "without a multiplier"),
        (mf.NonlinearBrinkman(1), {"domain": mf.PolygonMesh.rectangle}, "needs simplices"),
        (
            mf.Stokes(1, boundary={"top": mf.Velocity((1, 0)), **WALL}),
            {"goal": goals.force("top", (1, 0))},
            "is infinite, since the given velocity jumps",
        ),
        (mf.Darcy(1, boundary=ENDS), {"goal": goals.mean("velocity")}, "give component=0"),
        (mf.Darcy(1, boundary=ENDS), {"goal": goals.at("pressure", (2, 0))}, "outside the domain"),
        (mf.Darcy(1, boundary=ENDS), {"goal": goals.flux("outlet")}, "unknown part 'outlet'"),
        (
            mf.Darcy(1, boundary=ENDS),
            {"goal": goals.mean("postprocessed_pressure")},
            "cannot be a goal",
        ),
        (mf.Darcy(1, boundary=ENDS), {"goal": "flux"}, "must come from mixedflows.goals"),
        (mf.Darcy(1, boundary=ENDS), {"goal": [POINT, POINT]}, "into a dict by name"),
        (mf.Darcy(1, boundary=ENDS), {"goal": {}}, "empty dict"),
        (mf.Darcy(1, boundary=ENDS), {"goal": {1: POINT}}, "must be strings"),
        (mf.Darcy(1, boundary=ENDS), {"absolute_tolerance": {"a": 1}}, "needs a dict of goals"),
        (mf.Flow(viscosity=1, density=0), {"goal": goals.mean("vorticity")}, "half the curl"),
        (
            mf.Darcy(1, boundary=ENDS),
            {"goal": {"a": POINT}, "absolute_tolerance": {"b": 1}},
            "names 'b'; the goals are: 'a'",
        ),
    ],
)
def test_what_cannot_be_served_is_refused(model, options, message):
    options = {"goal": goals.flux("left"), "domain": mf.rectangle} | options
    with pytest.raises(mf.InputError, match=message):
        mf.adapt(model, options.pop("domain")(2, 2), tolerance=0.01, **options)
