"""Tolerances on fluxes, forces, means and point values."""

import csv

import goal_problems
import numpy as np
import pytest
import ufl
from flows import WALL, between
from support import WORLD, run, unit, warns

import mixedflows as mf
from mixedflows import goals
from mixedflows.goals import dual
from mixedflows.solution import discretize, scheme_of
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
    found = dual.change(goal, low, discretize(model, domain, 2, method), Options())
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
    assert len(history.steps) < 12  # One level a step at the corner would take more.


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
    options = {"goal": known["flux"][0], "tolerance": 1e-3, "checkpoint": folder}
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
    ],
)
def test_what_cannot_be_served_is_refused(model, options, message):
    options = {"goal": goals.flux("left"), "domain": mf.rectangle} | options
    with pytest.raises(mf.InputError, match=message):
        mf.adapt(model, options.pop("domain")(2, 2), tolerance=0.01, **options)
