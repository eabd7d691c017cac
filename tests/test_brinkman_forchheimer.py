import numpy as np
import printed
import pytest
import ufl
from problems import JITTERS, forchheimer, forchheimer_errors
from support import (
    CORNER_VORTEX,
    coarse_for_the_drag,
    coarse_for_the_pressure,
    l_shape,
    rate,
    unit,
    warns,
)

import mixedflows as mf
from mixedflows.fem import forms

NAMES = printed.FORCHHEIMER_ERRORS


def cavity(reynolds):
    return mf.BrinkmanForchheimer(
        1 / reynolds, boundary={"top": mf.Velocity((1, 0)), "*": mf.Velocity()}
    )


@pytest.mark.parametrize("n", [2, pytest.param(3, marks=pytest.mark.parallel), 6, 11])
@coarse_for_the_pressure
def test_table_6_4(n):
    (model, exact), (dofs, expected) = forchheimer(3), printed.FORCHHEIMER_3D[n]
    solution = mf.solve(model, unit(3, n))
    found = list(map(mf.errors(solution, exact).get, NAMES))
    assert (solution.dofs, solution.newton_steps) == (dofs, 4)
    assert found[:2] == pytest.approx(expected[:2], rel=0.025)  # They depend on the quadrature.
    assert found[2:] == pytest.approx(expected[2:], rel=6e-3)


@pytest.mark.parametrize(("coefficients", "steps"), printed.FORCHHEIMER_NEWTON.items())
def test_table_6_3(coefficients, steps):
    assert mf.solve(forchheimer(2, *coefficients)[0], unit(2, 32)).newton_steps == steps


@pytest.mark.parametrize("jitter", JITTERS)
@pytest.mark.parametrize("degree", [0, 1])
def test_the_rates_of_tables_6_1_and_6_2(degree, jitter):
    """The paper does not give its meshes, and the sizes of the errors depend on them."""
    sizes = [printed.FORCHHEIMER_2D[degree, n][0] for n in (8, 32)]
    coarse, fine = map(forchheimer_errors, [degree] * 2, (8, 32), sizes, [jitter] * 2)
    rates = 2 * np.log(np.divide(coarse, fine)) / np.log(sizes[1] / sizes[0])
    assert rates == pytest.approx(degree + 1, abs=0.15)


@pytest.mark.parametrize(
    ("degree", "expected"),
    [
        (0, (1.0266, 5.8381e-2, 7.2528e-2, 0.16189, 9.4187e-2, 0.28261, 2.2676)),
        (1, (3.4755e-2, 2.6438e-3, 2.2362e-3, 5.2835e-3, 3.0808e-3, 9.1485e-3, 0.12059)),
    ],
)
def test_independent_values_and_flat_effectivity(degree, expected):
    model, exact = forchheimer(2)
    solutions = [mf.solve(model, unit(2, n), degree=degree) for n in (8, 16, 32)]
    errors = [mf.errors(solution, exact) for solution in solutions]
    estimates = [mf.estimate(solution, estimator="paper") for solution in solutions]
    assert [errors[1][name] for name in NAMES[1:]] == pytest.approx(expected[1:-1], rel=1e-3)
    assert [errors[1]["pseudostress"], estimates[1].total] == pytest.approx(expected[::6], rel=0.03)
    effectivities = [e["total"] / theta.total for e, theta in zip(errors, estimates, strict=True)]
    assert max(effectivities) < 1.1 * min(effectivities)
    assert np.linalg.norm(estimates[0].indicators) == pytest.approx(
        sum(estimates[0].terms.values())
    )


def test_adaptivity_by_the_banach_estimator():
    model = mf.BrinkmanForchheimer(1, 1, 10, 3.5).manufactured(CORNER_VORTEX)
    history = mf.adapt(model, l_shape(), max_dofs=20_000, estimator="paper", exact=CORNER_VORTEX)
    last = history.steps[-2]
    assert last.errors["total"] * last.dofs**0.5 == pytest.approx(155, rel=0.06)
    assert last.effectivity == pytest.approx(0.57, rel=0.06)
    assert last.newton_steps < mf.solve(model, history.solution.domain).newton_steps


@pytest.mark.parallel
def test_the_outlet_lets_poiseuille_flow_pass():
    exact = mf.Exact(lambda x: (4 * x[1] * (1 - x[1]), 0), lambda x: 0.8 * (2 - x[0]))
    model = mf.BrinkmanForchheimer(
        0.1, boundary={"right": mf.Outlet(), "*": mf.Velocity(exact.velocity)}
    )
    solution = mf.solve(model, mf.rectangle(16, 8, upper=(2, 1)), degree=1)
    assert mf.errors(solution, exact)["pressure"] == pytest.approx(5.715e-3, rel=1e-3)
    assert solution.flux("right") == pytest.approx(2 / 3, rel=1e-12)


@pytest.mark.parametrize("degree", [0, 1])
def test_channel_flow_has_the_brinkman_profile(degree):
    """Half a channel, driven by a unit pressure gradient, with a symmetry plane at y = 0."""
    exact = mf.Exact(lambda x: ((1 - ufl.cosh(5 * x[1]) / np.cosh(5)) / 25, 0), lambda x: 1 - x[0])
    boundary = {
        "left": mf.PseudoTraction((1, 0)),
        "right": mf.Outlet(),
        "bottom": mf.Slip(),
        "top": mf.Velocity(),
    }
    model = mf.BrinkmanForchheimer(1, 1 / 25, convection=False, boundary=boundary)
    solutions = [mf.solve(model, unit(2, n), degree=degree) for n in (16, 32)]
    coarse, fine = (mf.errors(solution, exact) for solution in solutions)
    assert solutions[0].newton_steps == 1
    for name in "velocity", "velocity_gradient":
        assert rate(coarse[name], fine[name]) == pytest.approx(degree + 1, abs=0.1)


def test_ghia_cavity():
    solution = mf.solve(cavity(100), unit(2, 32), degree=1)
    y = [0.0547, 0.1719, 0.2813, 0.4531, 0.6172, 0.7344, 0.8516, 0.9531, 0.9766]
    u = [-0.03717, -0.10150, -0.15662, -0.21090, -0.13641, 0.00332, 0.23151, 0.68717, 0.84123]
    x = [0.0625, 0.1563, 0.2344, 0.5000, 0.8047, 0.8594, 0.9063, 0.9688]
    v = [0.09233, 0.16077, 0.17527, 0.05454, -0.24533, -0.22445, -0.16914, -0.05906]
    assert solution.at("velocity", [(0.5, yi) for yi in y])[:, 0] == pytest.approx(u, abs=0.012)
    assert solution.at("velocity", [(xi, 0.5) for xi in x])[:, 1] == pytest.approx(v, abs=0.012)


@coarse_for_the_pressure
def test_continuation_takes_over_from_plain_newton(caplog):
    with caplog.at_level("INFO", "mixedflows"):
        solution = mf.solve(cavity(500), unit(2, 24), degree=1)
    assert "plain Newton failed" in caplog.text
    assert solution.at("velocity", (0.5, 0.28))[0] == pytest.approx(
        -0.33, abs=0.08
    )  # Ghia, Re = 400.


@pytest.mark.parallel
def test_degree_0_warns_where_it_loses_the_drag_and_degree_1_keeps_it():
    boundary = {"left": mf.Velocity((1, 0)), "right": mf.Outlet(), "*": mf.Slip()}
    model = mf.BrinkmanForchheimer(1, 1e-6, convection=False, boundary=boundary)
    with warns("too large for the drag.*degree=1"):
        mf.solve(model, unit(2, 4))
    with warns("too large for the drag"):
        mf.adapt(model, unit(2, 4), max_steps=2)
    assert mf.solve(model, unit(2, 4), degree=1).at("pressure", (0.5, 0.5)) == pytest.approx(5e5)


@coarse_for_the_drag
def test_strong_forchheimer_drag():
    """In a uniform flow, forchheimer |u|^3 balances the force, the other drag being negligible."""
    boundary = {("left", "right"): mf.Outlet(), "*": mf.Slip()}
    model = mf.BrinkmanForchheimer(1, 1, 1e12, 4, False, force=(8e12, 0), boundary=boundary)
    assert mf.solve(model, unit(2, 4)).flux("right") == pytest.approx(2, rel=1e-6)


@pytest.mark.parallel
def test_a_flow_out_of_reach_says_how_far_it_got():
    with pytest.raises(mf.ConvergenceError, match=r"reached \d+%.*finer mesh or a higher degree"):
        mf.solve(cavity(2000), unit(2, 4), degree=1)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("degree", "dofs", "fluxes", "norms"),
    [
        (0, 160140, (-8.43131, -7.14878, 7.86531, 7.71478), (1.378174e-3, 0.641868)),
        (1, 511872, (-8.29112, -6.99241, 7.71788, 7.56564), (1.369434e-3, 0.641460)),
    ],
)
def test_fracture_network(outside_data, degree, dofs, fluxes, norms):
    domain = mf.read_mesh(outside_data / "fracture_network.msh")
    domain = domain.with_boundary("right", lambda x: x[0] > 1 - 1e-9).with_boundary(
        "top", lambda x: x[1] > 1 - 1e-9
    )
    boundary = {
        4: mf.PseudoTraction(lambda x: ((1 - x[1]) / 2, 0)),
        1: mf.PseudoTraction(lambda x: (0, (1 - x[0]) / 2)),
        22: mf.PseudoTraction(),
    }
    model = mf.BrinkmanForchheimer(1, {33: 1e-3, 34: 1}, {33: 1, 34: 10}, 4, boundary=boundary)
    solution = mf.solve(model, domain, degree=degree)
    found = [solution.flux(part) for part in (4, 1, "right", "top")]
    squares = {
        name: forms.square(solution.fields[name]) * ufl.dx for name in ("velocity", "pressure")
    }
    assert (solution.dofs, solution.newton_steps) == (dofs, 3)
    assert 1e4 * np.array(found) == pytest.approx(fluxes, rel=1e-4)
    assert abs(sum(found)) < 1e-10 * -sum(found[:2])
    assert np.sqrt(list(forms.integrate(domain.mesh, squares).values())) == pytest.approx(
        norms, rel=1e-4
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"power": 2}, "from 3 to 4"),
        ({"permeability": 0}, "permeability must be positive"),
        ({"forchheimer": -1}, "not negative"),
    ],
)
def test_bad_coefficients(arguments, message):
    with pytest.raises(mf.InputError, match=message):
        mf.BrinkmanForchheimer(1, **arguments)
