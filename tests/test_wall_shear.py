"""The wall shear stress, as a field, a mean and a goal."""

import flows
import numpy as np
import pytest
import released
from flows import ATMOSPHERE, between
from support import unit

import mixedflows as mf

SHEAR = "wall_shear_stress"
methods = pytest.mark.parametrize("method", ["hdg", "taylor-hood"])


@methods
def test_it_is_exact_in_a_channel(method):
    model = mf.Flow(viscosity=2, density=0, boundary=between(ATMOSPHERE + 12, ATMOSPHERE))
    solution = mf.solve(model, unit(2, 3), method=method)
    assert solution.mean(SHEAR) == pytest.approx(6, rel=1e-8)
    assert solution.at(SHEAR, [(0.4, 0), (1, 1)]) == pytest.approx([6, 6], rel=1e-8)
    assert solution.value(mf.goals.at(SHEAR, (0.4, 0))) == pytest.approx(6, rel=1e-8)


@methods
@pytest.mark.parallel
def test_a_round_pipe_has_half_its_radius_times_the_gradient(method):
    model = mf.Flow(viscosity=1, density=0, boundary=released.THROUGH | {"*": mf.Slip()})
    pipe = released.round_duct(3)
    pipe = pipe if method == "hdg" else pipe.refine()
    on_wall = (np.cos(0.3), np.sin(0.3), 0.4)
    goals = {"mean": mf.goals.mean(SHEAR, "wall"), "point": mf.goals.at(SHEAR, on_wall)}
    history = mf.adapt(model, pipe, goal=goals, method=method, max_steps=1, verbose=False)
    for found in history.goals.values():
        assert abs(found.value - 4) < found.error
    assert history.goals["mean"].error < 0.2
    solution = history.solution
    assert solution.mean(SHEAR, "wall") == pytest.approx(4, rel=2e-3)
    assert solution.at(SHEAR, [on_wall, (1, 0, 0.5)]) == pytest.approx([4, 4], rel=0.02)
    assert solution.at(SHEAR, on_wall) == pytest.approx(history.goals["point"].value, rel=1e-6)


def test_an_inlet_is_no_wall():
    boundary = between(0) | {"left": flows.parabola(1, 1)}
    solution = mf.solve(mf.Flow(viscosity=1, density=0, boundary=boundary), unit(2, 3))
    assert solution.mean(SHEAR) == pytest.approx(6, rel=1e-8)


def test_its_mean_does_not_cancel_where_the_flow_turns():
    """The stream function y^2 sin(2 pi x) / 2 shears the bottom by sin(2 pi x)."""

    def velocity(x):
        return x[1] * np.sin(2 * np.pi * x[0]), -np.pi * x[1] ** 2 * np.cos(2 * np.pi * x[0])

    exact = mf.Exact(velocity, 0)
    model = mf.Flow(viscosity=1, density=0).manufactured(exact)
    found = mf.adapt(model, unit(2, 4), goal=mf.goals.mean(SHEAR, "bottom"), tolerance=1e-3).goal
    assert abs(found.value - 2 / np.pi) < found.error


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.at(SHEAR, (0.5, 0.5)), "lies on no wall"),
        (lambda s: s.mean(SHEAR, "fluid"), "lives on the boundary"),
        (lambda s: mf.goals.mean(SHEAR, "top", component=0), "no component"),
        (lambda s: mf.bounds(s, mf.goals.mean(SHEAR, "top")), "wall shear stress"),
        (lambda s: mf.solve(mf.Darcy(1), s.domain).value(mf.goals.mean(SHEAR)), "unknown field"),
    ],
)
def test_bad_input(call, message):
    domain = unit(2, 2).with_region("fluid", lambda x: x[0] < 2)
    solution = mf.solve(mf.Flow(viscosity=1, density=0, boundary=between(1)), domain)
    with pytest.raises(mf.InputError, match=message):
        call(solution)
