"""Bodies of revolution."""

import numpy as np
import pytest
from revolved_problems import ball_in_tube, orifice, quarter_of_venturi, venturi, well
from support import ROWS, WORLD, again_on_ranks, compare

import mixedflows as mf
from mixedflows import goals

schemes = pytest.mark.parametrize("method", ["hdg", "taylor-hood"])


def meets(what, history, exact, source, digit=0):
    """Add a row, and hold the value to its own bar, plus the rounding of the reference."""
    ROWS.append((what, str(history.goal), f"{exact:.7g} ({source})"))
    assert abs(history.goal.value - exact) <= history.goal.error + digit / 2


@pytest.mark.parallel
@schemes
def test_a_power_law_in_a_pipe(method):
    boundary = {"left": mf.Pressure(8), "right": mf.Pressure(0), "*": mf.Velocity()}
    model = mf.Flow(viscosity=mf.PowerLaw(1, 0.6), density=0, boundary=boundary)
    pipe = mf.rectangle(4, 4).revolved("x")
    history = mf.adapt(model, pipe, goal=goals.flux("right"), tolerance=1e-5, method=method)
    meets(f"Power law in a pipe, {method}", history, np.pi * 0.6 / 2.8 * 4 ** (1 / 0.6), "exact")


@pytest.mark.parallel
@schemes
def test_a_plug_of_clay_under_gravity(method):
    pipe = mf.rectangle(4, 4).with_region("clay", lambda x: abs(x[0] - 0.5) < 0.25).revolved("x")
    model = mf.Flow(
        viscosity=1e-3,
        density=1000,
        permeability={"clay": 1e-16, "*": np.inf},
        force=(-9810, 0),
        boundary={"left": mf.Pressure(9810 + 8), "right": mf.Pressure(0), "*": mf.Slip()},
    )
    ratio = mf.solve(model, pipe, method=method).flux("right") / (16e-13 * np.pi)
    compare(f"Plug of K = 1e-16, flux over the exact, {method}", ratio, 1, "Darcy", rel=1e-5)


@pytest.mark.parallel
@schemes
@pytest.mark.parametrize(("radius", "factor"), [(0.2, 1.6797), (0.5, 5.9474)])
def test_a_ball_in_a_tube(method, radius, factor):
    boundary = {"ball": mf.Velocity((-1, 0)), "*": mf.Velocity()}
    model = mf.Flow(viscosity=1, density=0, boundary=boundary)
    drag = goals.force("ball", (1, 0)) / (6 * np.pi * radius)
    history = mf.adapt(model, ball_in_tube(radius), goal=drag, tolerance=1e-3, method=method)
    what = f"Ball of {radius} of a tube's radius, drag over Stokes's, {method}"
    meets(what, history, factor, "second-hand", digit=1e-4)


@pytest.mark.parallel
@schemes
def test_sampsons_orifice(method):
    history = mf.adapt(*orifice(), goal=goals.flux("far"), tolerance=1e-3, method=method)
    meets(f"Orifice, flux, {method}", history, 1 / 3, "Sampson")
    assert history.solution.flux(("hole", "far")) == pytest.approx(0, abs=1e-9)


@pytest.mark.parallel
def test_thiems_well():
    model, layer, exact = well()
    history = mf.adapt(model, layer, goal=goals.flux("left"), tolerance=1e-3)
    meets("Well, flux", history, exact, "Thiem")


@pytest.mark.parallel
def test_a_venturi_with_inertia_agrees_with_its_twin_in_3d():
    boundary = {"in": mf.Pressure(200), "out": mf.Pressure(0), "wall": mf.Velocity()}
    flux = goals.flux("out")
    whole = mf.Flow(viscosity=1, density=5, boundary=boundary | {"*": mf.Slip()})
    twin = mf.adapt(
        whole, quarter_of_venturi(), goal=4 * flux, tolerance=5e-3, method="taylor-hood"
    ).goal
    for method in "hdg", "taylor-hood":
        found = mf.adapt(whole, venturi(), goal=flux, tolerance=1e-4, method=method).goal
        ROWS.append((f"Venturi with inertia, flux, {method}", str(found), f"{twin} (in 3D)"))
        assert abs(found.value - twin.value) <= found.error + twin.error
    creeping = mf.solve(mf.Flow(viscosity=1, density=0, boundary=boundary), venturi())
    assert creeping.flux("out") - twin.value > 10 * twin.error  # So the inertia counts.


@pytest.mark.skipif(WORLD.size > 1, reason="it starts its own ranks")
def test_again_on_two_ranks():
    again_on_ranks(__file__, 2)
