"""Flows on curved cells. tests/verification/curved.py has higher degrees, 3D and benchmarks."""

import numpy as np
import pytest
from round_problems import (
    COUETTE,
    RADIAL,
    SLIP,
    SLIPPING,
    TURNING,
    annulus,
    disc,
    without_shapes,
)
from support import WORLD, rate, warns
from test_curved_geometry import bent_box

import mixedflows as mf
from mixedflows.discrete.curvature import can_curve
from mixedflows.solution import discretize

WELL = mf.Darcy(permeability=1, boundary={"inner": mf.Flux(-1), "outer": mf.Pressure(-np.log(2))})


@pytest.mark.parallel
def test_couette_flow():
    """The errors are those of an independent program."""
    domain = annulus(16)
    solution = mf.solve(mf.Flow(viscosity=1, density=0, boundary=TURNING), domain, degree=1)
    errors = mf.errors(solution, COUETTE)
    found = [errors[name] for name in ("velocity", "velocity_gradient", "pressure")]
    assert found == pytest.approx([1.05053e-3, 2.79856e-3, 1.51083e-3], rel=1e-3)
    assert 0.5 < errors["energy"] / mf.estimate(solution).total < 2
    assert solution.domain is domain
    on_wall = np.array([np.cos(0.1), np.sin(0.1)])
    assert solution.at("velocity", on_wall) == pytest.approx(on_wall[::-1] * (-1, 1), abs=3e-3)


@pytest.mark.parametrize(
    "model",
    [mf.Flow(viscosity=1, density=0, **SLIP), mf.Stokes(viscosity=1, **SLIP)],
    ids=["symmetric", "gradient"],
)
def test_slip_on_a_curved_wall_is_frictionless(model):
    """An independent program has this error with cells of order 2."""
    solution = mf.solve(model, annulus(16), degree=1, method="hdg")
    assert mf.errors(solution, SLIPPING)["velocity"] < 1.70547e-3


def test_slip_all_round_a_disc_leaves_a_rotation_free():
    with pytest.raises(mf.InputError, match="the flow is undetermined"):
        mf.solve(mf.Flow(viscosity=1, density=0, boundary={"*": mf.Slip()}), disc(2))


@pytest.mark.parallel
def test_darcy_flow_keeps_its_rate():
    coarse, fine = (mf.solve(WELL, annulus(n), degree=2, curved=True) for n in (4, 8))
    errors = [mf.errors(solution, RADIAL) for solution in (coarse, fine)]
    for name in "velocity", "pressure":
        assert rate(*(e[name] for e in errors)) == pytest.approx(3, abs=0.1)
    assert fine.flux("outer") == pytest.approx(2 * np.pi, rel=1e-8)
    assert fine.mean("pressure", "inner") == pytest.approx(0, abs=1e-8)
    assert fine.at("postprocessed_pressure", (1.2, 0.9)) == pytest.approx(-np.log(1.5), abs=1e-6)


def test_a_goal_on_the_boundary_has_a_sharp_estimate():
    """It has at least the order k + 3 of the wall's own error at degree k + 1."""
    goal = mf.goals.mean("pressure", "inner")
    options = {"degree": 1, "max_steps": 2, "marking": mf.Uniform(), "verbose": False}
    history = mf.adapt(WELL, annulus(8), goal=goal, **options)
    assert rate(*(step.estimate for step in history.steps)) > 4
    assert abs(history.goal.value) < history.goal.error


def test_a_curved_interface():
    """Two rings in series, under the pressures 1 and 0."""
    domain = (
        annulus(4)
        .with_region("skin", lambda x: np.hypot(x[0], x[1]) < 1.5)
        .with_interface(
            "contact", lambda x: np.isclose(np.hypot(x[0], x[1]), 1.5 * np.cos(np.pi / 32))
        )
        .with_shape("contact", mf.sphere((0, 0), 1.5))
    )
    ends = {"inner": mf.Pressure(1), "outer": mf.Pressure(0)}
    model = mf.Darcy(permeability={"skin": 0.1, "*": 1}, boundary=ends)
    exact = 2 * np.pi / (10 * np.log(1.5) + np.log(2 / 1.5))
    assert mf.solve(model, domain, degree=2, curved=True).flux("outer") == pytest.approx(
        exact, 1e-6
    )


@pytest.mark.parallel
def test_the_pseudostress_scheme_holds_an_ambient_pressure():
    """A source flow, whose stress on the outer wall is -(p + 1 / r^2) n."""
    exact = mf.Exact(RADIAL.velocity, 1e5)
    ends = {"inner": mf.Velocity(exact.velocity), "outer": mf.Pressure(1e5 + 0.25)}
    model = mf.Stokes(viscosity=1, boundary=ends)
    coarse, fine = (mf.solve(model, annulus(n), degree=2, curved=True) for n in (4, 8))
    errors = [mf.errors(solution, exact) for solution in (coarse, fine)]
    assert rate(*(e["energy"] for e in errors)) == pytest.approx(3, abs=0.2)
    assert fine.flux("outer") == pytest.approx(2 * np.pi, rel=1e-7)


def test_only_the_hdg_scheme_is_curved_by_default():
    def order(model, *choices):
        return discretize(model, annulus(2), *choices).mesh.geometry.cmaps[0].degree

    water = mf.Flow(viscosity=1, density=1)
    assert [order(water, k, None, None) for k in (1, 2, 3)] == [2, 3, 4]
    assert order(water, 2, None, False) == order(WELL, 2, None, None) == 1
    assert order(mf.Stokes(viscosity=1), 2, None, None) == 1


@pytest.mark.parametrize(
    ("model", "domain", "options", "message"),
    [
        (WELL, annulus, {"method": "multiplier"}, "multiplier lives on straight facets"),
        (mf.Stokes(viscosity=1, **SLIP), annulus, {}, "Slip on a curved wall"),
        (mf.Stokes(viscosity=1), lambda n: mf.box(n, n, n), {}, "cannot hold a constant pressure"),
        (
            mf.BrinkmanDarcy(viscosity=1, permeability=1, brinkman="a"),
            annulus,
            {},
            "BrinkmanDarcy is written for straight cells",
        ),
    ],
)
def test_what_cannot_be_curved_is_refused(model, domain, options, message):
    assert not can_curve(model, domain(2), 1, options.get("method"))
    with pytest.raises(mf.InputError, match=message):
        mf.solve(model, domain(2), degree=1, curved=True, **options)


def test_other_refusals():
    with pytest.raises(mf.InputError, match="curved must be True, False or None"):
        mf.solve(WELL, annulus(2), curved="yes")
    with pytest.raises(mf.InputError, match="guaranteed bounds need straight cells"):
        mf.estimate(mf.solve(WELL, annulus(2), degree=2, curved=True), estimator="guaranteed")


@pytest.mark.parallel
def test_an_adaptive_run_resumes_only_with_the_same_cells(folder):
    options = {"degree": 2, "verbose": False}
    whole = mf.adapt(WELL, annulus(2), max_steps=3, curved=True, **options)
    assert whole.solution.domain.mesh.geometry.cmaps[0].degree == 1
    for name, curved in ("curved", True), ("straight", None):
        options["checkpoint"] = folder / name
        mf.adapt(WELL, annulus(2), max_steps=2, curved=curved, **options)
        with pytest.raises(mf.InputError, match=f"its curved is {bool(curved)}, not {not curved}"):
            mf.adapt(WELL, annulus(2), max_steps=3, curved=not curved, **options)
    options["checkpoint"] = folder / "curved"
    resumed = mf.adapt(WELL, annulus(2), max_steps=3, curved=True, **options)
    assert resumed.steps[-1].estimate == pytest.approx(whole.steps[-1].estimate, rel=1e-6)


@pytest.mark.parallel
def test_a_tolerance_on_a_polygon_is_warned_of():
    with warns(r"looks like a polygon.*with_shape\('outer', shape\)"):
        domain = without_shapes(annulus(2)).with_shape("inner", mf.sphere((0, 0), 1))
        mf.adapt(WELL, domain, degree=2, tolerance=0.1, curved=True, verbose=False)
    mf.adapt(WELL, annulus(2), degree=2, tolerance=0.1, curved=True, verbose=False)


def test_a_cell_that_would_fold_is_bent_or_else_warned_of():
    """The arc leaves its ends at a slope of 0.5, and so crosses the inner edges."""
    points = [(-1, 0), (1, 0), (0, 0.45), (-1, 1), (1, 1)]
    domain = (
        mf.from_cells(points, [(0, 1, 2), (0, 2, 3), (2, 4, 3), (1, 4, 2)])
        .with_boundary("inner", lambda x: x[1] == 0)
        .with_boundary("outer", lambda x: x[1] > 0)
        .with_shape("inner", mf.sphere((0, -2), 5**0.5))
    )
    rigid = domain.with_interface("flat", lambda x: True)
    with warns(r"1 of the curved cells would fold, as at \(0, 0.15\)"):
        mf.solve(WELL, rigid, degree=2, curved=True)
    with warns("would fold"):
        mf.adapt(WELL, rigid, degree=2, curved=True, max_steps=3, verbose=False)
    history = mf.adapt(WELL, domain, degree=2, curved=True, max_steps=3, verbose=False)
    assert history.solution.flux("outer") == pytest.approx(2 * 5**0.5 * np.arctan(0.5), rel=1e-6)


@pytest.mark.parallel
def test_a_checkpoint_keeps_the_cells_of_a_file(folder):
    """The source is 1, so the outflow is the area."""
    domain = bent_box(folder / "bent.vtu", 2).with_boundary("all", lambda x: True)
    model = mf.Darcy(permeability=1, source=1, boundary={"*": mf.Pressure(0)})
    options = {"degree": 2, "curved": True, "checkpoint": folder, "verbose": False}
    mf.adapt(model, domain, max_steps=2, **options)
    resumed = mf.adapt(model, domain, max_steps=3, **options)
    assert resumed.solution.flux("all") == pytest.approx(7 / 6)
    with warns("the mesh file has curved cells"):
        mf.adapt(model, domain, degree=2, tolerance=0.5, verbose=False)


def test_pictures_show_the_curved_cells(folder):
    """A chord of 45 degrees misses the circle by 0.076, and its cubic by at most 0.0023."""
    solution = mf.solve(WELL, annulus(1), degree=2, curved=True)
    figure = mf.plot(solution, folder / "well.png")
    if WORLD.rank == 0:
        for axes in figure.axes:
            x = np.concatenate([path.vertices for path in axes.collections[0].get_paths()])
            assert np.hypot(*x.T).min() == pytest.approx(1, abs=2.3e-3)
