import numpy as np
import printed
import pytest
import ufl
from problems import DARCY, darcy, pacman, spe10
from support import rate, rotated_square, slope, unit, warns

import mixedflows as mf
from mixedflows.fem import forms


@pytest.mark.parametrize("n", printed.DARCY)
def test_table_6_1(n):
    model, exact = darcy("square")
    solution = mf.solve(model, unit(2, n))
    found = mf.errors(solution, exact)
    assert solution.dofs == 5 * n**2 + 2 * n
    assert [found["velocity"], found["transformed_pressure"]] == pytest.approx(
        printed.DARCY[n], abs=5e-6
    )
    if n == 64:
        assert found["pressure"] == pytest.approx(0.0004118, rel=1e-3)
        assert mf.estimate(solution, estimator="paper").total == pytest.approx(0.126486, rel=1e-4)


@pytest.mark.filterwarnings("ignore:.*there is no pressure near")
@pytest.mark.parametrize(
    ("case", "method", "degree", "n", "dofs", "expected"),
    [
        pytest.param(
            "square",
            "multiplier",
            0,
            32,
            5231,
            (0.0346548, 0.0145772, 0.252365, 0.00593814),
            marks=pytest.mark.parallel,
        ),
        ("square", None, 1, 16, 4160, (0.00266501, 0.000362989, 0.0248311)),
        pytest.param(
            "source",
            None,
            0,
            32,
            5184,
            (0.0382778, 0.00772787, 0.340376),
            marks=pytest.mark.parallel,
        ),
        ("source", None, 1, 16, 4160, (0.00110618, 0.000423758, 0.0163335)),
        ("source", "multiplier", 1, 16, 4207, (0.00118541, 0.000423832, 0.0165736, 0.000792053)),
        ("source", None, 2, 16, 8544, (1.44217e-5, 9.60529e-6, 0.000473442)),
        ("cube", None, 0, 16, 75264, (0.154325, 0.0497678, 1.92286)),
        ("cube", "multiplier", 0, 8, 9673, (0.303779, 0.0978974, 3.75801, 0.0783971)),
        ("cube", None, 1, 8, 41088, (0.0594599, 0.0172813, 1.41433)),
    ],
)
def test_independent_values(case, method, degree, n, dofs, expected):
    model, exact = darcy(case)
    domain = unit(3 if case == "cube" else 2, n // 2 if method else n)
    solution = mf.solve(model, domain, degree=degree, method=method)
    found, theta = mf.errors(solution, exact), mf.estimate(solution, estimator="paper").total
    values = found["velocity"], found["transformed_pressure"], theta, found.get("multiplier")
    assert solution.dofs == dofs
    assert values[: len(expected)] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parallel
def test_picard_agrees_with_the_single_solve():
    model, _ = darcy("square")
    domain = unit(2, 8)
    once, lagged = (mf.solve(model, domain, method=method) for method in (None, "picard"))
    assert 10 < lagged.newton_steps < 25
    for name in "velocity", "transformed_pressure":
        assert lagged.fields[name].x.array == pytest.approx(once.fields[name].x.array, abs=1e-7)


def test_picard_that_diverges_raises():
    model = mf.Darcy(
        1,
        barus=50,
        force=(1, 0),
        boundary={"left": mf.Pressure(), "right": mf.Pressure(0.01), "*": mf.Flux()},
    )
    with pytest.raises(mf.ConvergenceError, match="Picard's iteration did not converge"):
        mf.solve(model, unit(2, 8), method="picard")


@pytest.mark.filterwarnings("ignore:.*there is no pressure near")
@pytest.mark.parametrize(("degree", "method"), [(0, None), (1, None), (0, "multiplier")])
def test_adaptive_pacman_has_the_optimal_rate(degree, method):
    model, exact = darcy("pacman")
    history = mf.adapt(
        model,
        pacman().refine(),
        degree=degree,
        method=method,
        max_dofs=30_000,
        marking=mf.Maximum(0.5),
        estimator="paper",
        exact=exact,
    )
    steps = [step for step in history.steps if step.dofs > 2500]
    assert slope(steps, [step.estimate for step in steps]) > degree + 0.9
    if not method:
        low, high = [(0.012, 0.016), (0.006, 0.010)][degree]
        assert all(low <= round(step.effectivity, 3) <= high for step in steps)


@pytest.mark.parallel
def test_mass_is_conserved_in_every_cell():
    boundary = {"left": mf.Pressure(1), "top": mf.Flux(lambda x: x[0]), "*": mf.Flux()}
    permeability = mf.Grid(10 ** np.random.default_rng(0).uniform(-6, 0, (8, 8)), (0, 0), (1, 1))
    solution = mf.solve(
        mf.Darcy(permeability, source=lambda x: x[1], boundary=boundary), unit(2, 8)
    )
    mesh = solution.domain.mesh
    excess = ufl.div(solution.velocity) - ufl.SpatialCoordinate(mesh)[1]
    [cells] = forms.assemble(mesh, [excess * ufl.TestFunction(forms.dg_space(mesh, 0)) * ufl.dx])
    assert np.abs(cells).max() < 1e-11
    assert [solution.flux("top"), solution.flux("left")] == pytest.approx([0.5, 0], abs=1e-10)


@pytest.mark.parallel
@pytest.mark.parametrize("angle", [0, 0.7, 4])
def test_flux_is_outward_on_opposite_walls(angle):
    model = mf.Darcy(0.5, boundary={"left": mf.Flux(-3), "right": mf.Flux(3), "*": mf.Flux()})
    solution = mf.solve(model, rotated_square(3, angle), degree=1)
    c, s = np.cos(angle), np.sin(angle)
    exact = mf.Exact((3 * c, 3 * s), lambda x: -6 * (c * x[0] + s * x[1]))
    assert mf.errors(solution, exact)["total"] < 1e-11
    assert solution.at("pressure", (0, 0)) == pytest.approx(3)
    assert solution.force("left") == pytest.approx([-3 * c, -3 * s], abs=1e-11)


def test_flux_is_outward_on_an_annulus():
    angles = np.arange(12) * np.pi / 6
    points = [(r * np.cos(a), r * np.sin(a)) for r in (1, 2) for a in angles]
    pairs = [(i, (i + 1) % 12) for i in range(12)]
    ring = mf.from_cells(
        points, [c for i, j in pairs for c in ((i, j, 12 + i), (j, 12 + j, 12 + i))]
    )
    ring = ring.with_boundary("well", lambda x: np.hypot(x[0], x[1]) < 1.5)
    ring = ring.with_boundary("rim", lambda x: np.hypot(x[0], x[1]) > 1.5)
    ring = ring.with_shape("well", lambda x: x / np.hypot(*x)).with_shape(
        "rim", lambda x: 2 * x / np.hypot(*x)
    )
    model = mf.Darcy(1, boundary={"well": mf.Flux(-1), "rim": mf.Pressure()})
    solution = mf.solve(model, ring.refine().refine().refine(), degree=1)
    assert solution.flux("rim") == pytest.approx(2 * np.pi, rel=1e-3)
    assert solution.at("pressure", [(1.5, 0), (0, -1.2)]) == pytest.approx(
        np.log([2 / 1.5, 2 / 1.2]), rel=5e-3
    )


def test_tensor_permeability():
    tensor = np.array([[3, 1, 0], [1, 2, 0], [0, 0, 1.0]])
    exact = mf.Exact(-tensor @ (1, 2, 3) / 2, lambda x: x[0] + 2 * x[1] + 3 * x[2])
    model = mf.Darcy(tensor, 2, boundary={"*": mf.Pressure(exact.pressure)})
    assert mf.errors(mf.solve(model, unit(3, 2)), exact)["velocity"] < 1e-11
    with pytest.raises(mf.InputError, match="symmetric and positive definite"):
        mf.Darcy(((1, 2), (2, 1)))


@pytest.mark.parametrize("barus", [0, 1e-14, 1e-8, 3e-7])
def test_barus_law_in_si_units_loses_no_digits(barus):
    """The exact flux through a slab is K (1 - exp(-gamma P)) / (gamma mu L)."""
    boundary = {"left": mf.Pressure(1e7), "right": mf.Pressure(), "*": mf.Flux()}
    solution = mf.solve(mf.Darcy(1e-18, 1e-3, barus, boundary=boundary), unit(2, 2), degree=1)
    drop = -np.expm1(-barus * 1e7) / barus if barus else 1e7
    assert solution.flux("right") == pytest.approx(1e-15 * drop, rel=1e-11, abs=0)
    assert solution.at("pressure", (0, 0.5)) == pytest.approx(1e7, rel=1e-11)


@pytest.mark.parallel
@pytest.mark.parametrize("method", [None, "multiplier", "picard"])
def test_a_closed_domain_has_a_pressure_of_mean_zero_under_the_barus_law(method):
    exact = mf.Exact(DARCY["source"].velocity, lambda x: x[0] ** 2 - x[1] / 2)
    model = mf.Darcy(10, barus=0.5).manufactured(exact)
    coarse, fine = (mf.solve(model, unit(2, n), method=method) for n in (8, 16))
    mean = forms.integrate(fine.pressure.function_space.mesh, {"p": fine.pressure * ufl.dx})["p"]
    assert mean == pytest.approx(0, abs=1e-12)
    errors = [mf.errors(solution, exact) for solution in (coarse, fine)]
    for name in "velocity", "pressure":
        assert rate(errors[0][name], errors[1][name]) == pytest.approx(1, abs=0.1)


@pytest.mark.parallel
def test_unbalanced_sources_are_refused_with_the_figure():
    with pytest.raises(mf.InputError, match=r"out of balance by 1\.5: its sources produce 2"):
        mf.solve(mf.Darcy(1, source=2, boundary={"top": mf.Flux(0.5), "*": mf.Flux()}), unit(2, 2))


@pytest.mark.parallel
def test_a_pressure_that_does_not_exist_is_explained(folder):
    """No finite pressure drives a flux above K / (gamma mu L) = 1."""
    model = mf.Darcy(
        1, barus=1, boundary={"left": mf.Flux(-2), "right": mf.Pressure(), "*": mf.Flux()}
    )
    with pytest.raises(UserWarning, match=r"no pressure near \(0\.0"):
        mf.solve(model, unit(2, 4))
    with warns("no pressure"):
        solution = mf.solve(model, unit(2, 4))
        mf.write(solution, folder / "flow.pvd")
    assert solution.flux("right") == pytest.approx(2)
    with pytest.raises(mf.ConvergenceError, match="no finite pressure"):
        solution.pressure  # noqa: B018


@pytest.mark.parallel
@pytest.mark.parametrize(("degree", "expected"), [(0, 0.253334), (1, 0.270371)])
@pytest.mark.parametrize(
    ("millidarcy", "viscosity", "drop"), [(1, 1, 1), (9.869233e-16, 1e-3, 1e7)]
)
def test_spe10(outside_data, degree, expected, millidarcy, viscosity, drop):
    model, domain = spe10(outside_data, millidarcy, viscosity, drop)
    flux = mf.solve(model, domain, degree=degree).flux("top")
    width, length = domain.bounds[1]
    assert flux * viscosity * length / (width * drop * millidarcy) == pytest.approx(
        expected, rel=1e-5
    )
