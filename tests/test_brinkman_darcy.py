import numpy as np
import printed
import pytest
import ufl
from problems import coupled, coupled_domain
from support import rate, unit

import mixedflows as mf
from mixedflows.fem import forms

NAMES = printed.COUPLED_ERRORS
A, PARALLEL = "multiplier", pytest.mark.parallel


@pytest.mark.parametrize(
    ("case", "method", "degree", "n", "dofs", "expected"),
    [
        pytest.param(
            "smooth",
            None,
            0,
            2,
            5628,
            (0.021729, 0.82994, 0.20819, 0.0085182, 0.15552, 102.96),
            marks=PARALLEL,
        ),
        ("smooth", None, 0, 4, 43680, (0.010816, 0.37469, 0.10519, 0.0027821, 0.049808, 52.637)),
        pytest.param(
            "smooth",
            A,
            0,
            2,
            5720,
            (0.022181, 0.82994, 0.20820, 0.0087725, 0.15540, 102.89),
            marks=PARALLEL,
        ),
        ("smooth", A, 0, 4, 44042, (0.010975, 0.37469, 0.10519, 0.0028229, 0.049796, 52.619)),
        ("smooth", None, 1, 2, 24080, (0.0038390, 0.20830, 0.027881, 0.0010511, 0.022382, 18.550)),
        ("smooth", A, 1, 2, 24362, (0.0035447, 0.20830, 0.027880, 0.0010106, 0.022368, 18.536)),
        ("singular", None, 0, 2, 5628, (0.021732, 0.82897, 0.20820, 0.58166, 2.3093, 105.87)),
        ("2D", None, 0, 8, 5481, (0.019105, 0.37803, 0.028957, 0.0082525, 0.015460, 10.425)),
        pytest.param(
            "2D",
            None,
            1,
            8,
            17617,
            (3.4011e-4, 0.0066276, 5.8027e-4, 1.5925e-4, 2.8718e-4, 0.25728),
            marks=PARALLEL,
        ),
    ],
)
def test_independent_values(case, method, degree, n, dofs, expected):
    model, exact = coupled(case == "singular")
    domain = coupled_domain(2 if case == "2D" else 3, n // 2 if method else n)
    solution = mf.solve(model, domain, degree=degree, method=method)
    found, theta = mf.errors(solution, exact), mf.estimate(solution, estimator="paper")
    assert solution.dofs == dofs
    tolerance = 1e-2 if case == "singular" else 1e-3
    assert [*(found[name] for name in NAMES), theta.total] == pytest.approx(expected, rel=tolerance)
    assert theta.terms["mass"] < 1e-10


@pytest.mark.parametrize(("degree", "method"), [(0, None), (1, None), (0, A)])
def test_rates_with_the_interface_pressure(degree, method):
    model, exact = coupled()

    def errors(n):
        solution = mf.solve(model, coupled_domain(2, n), degree=degree, method=method)
        trace = solution.fields["interface_pressure"]
        surface = trace.function_space.mesh
        error = (trace - exact.pressure(ufl.SpatialCoordinate(surface))) ** 2 * ufl.dx(degree=6)
        return mf.errors(solution, exact) | {
            "trace": forms.integrate(surface, {"e": error})["e"] ** 0.5
        }

    coarse, fine = errors(4), errors(8)
    for name in "velocity_brinkman", "velocity_darcy", "vorticity":
        assert rate(coarse[name], fine[name]) == pytest.approx(degree + 1, abs=0.2)
    for name in "pressure_brinkman", "pressure_darcy", "trace":
        assert rate(coarse[name], fine[name]) > degree + 0.9


def test_adaptivity_finds_the_pole_of_the_pressure():
    model, exact = coupled(singular=True)
    history = mf.adapt(
        model, coupled_domain(3, 2), max_dofs=49_999, estimator="balanced", exact=exact
    )
    assert history.steps[-1].errors["pressure_darcy"] < 0.7


@PARALLEL
def test_the_multiplier_method_adapts():
    model, exact = coupled()
    history = mf.adapt(model, coupled_domain(2, 1), method=A, max_steps=5, exact=exact)
    assert history.steps[-1].errors["energy"] < 0.5 * history.steps[0].errors["energy"]
    assert history.solution.flux("interface") == pytest.approx(0, abs=1e-10)


@PARALLEL
@pytest.mark.parametrize("method", [None, A])
def test_flux_counts_from_brinkman_to_darcy_in_any_number_of_regions(method):
    domain = (
        unit(2, 4)
        .with_region("bed", lambda x: x[1] < 0.25)
        .with_region("sand", lambda x: abs(x[1] - 0.375) < 0.125)
    )
    domain = domain.with_region("a", lambda x: (x[1] > 0.5) & (x[0] < 0.5)).with_region(
        "b", lambda x: (x[1] > 0.5) & (x[0] > 0.5)
    )
    domain = domain.with_interface("lower", lambda x: np.isclose(x[1], 0.25))
    boundary = {"top": mf.Flux(-2), "bottom": mf.Pressure(), "*": mf.Flux()}
    model = mf.BrinkmanDarcy(1, {"bed": 1, "sand": 0.5, "*": 4}, ("a", "b"), boundary=boundary)
    solution = mf.solve(model, domain, method=method)
    fluxes = (
        solution.flux("interface"),
        solution.flux("lower"),
        solution.flux("lower", out_of="sand"),
    )
    assert fluxes == pytest.approx([2, -2, 2])
    assert np.allclose(solution.fields["interface_pressure"].x.array, 2 * (0.25 / 1 + 0.25 / 0.5))


@PARALLEL
def test_an_outside_mesh_in_two_regions(outside_data):
    domain = mf.read_mesh(outside_data / "meshes" / "gmsh41_ascii_tet_named.msh")
    (low, *_), (high, *_) = domain.bounds
    domain = domain.with_region("free", lambda x: x[0] < (low + high) / 2)
    domain = domain.with_boundary("in", lambda x: np.isclose(x[0], low)).with_boundary(
        "out", lambda x: np.isclose(x[0], high)
    )
    boundary = {"in": mf.Flux(lambda x: -x[1]), "out": mf.Pressure(), "*": mf.Flux()}
    model = mf.BrinkmanDarcy(1, {"free": 1, "*": 0.01}, "free", boundary=boundary)
    history = mf.adapt(model, domain, max_steps=2)
    fluxes = [history.solution.flux(part) for part in ("in", "interface", "out")]
    assert fluxes == pytest.approx([-0.5, 0.5, 0.5], rel=1e-9)
    assert history.steps[1].estimate < history.steps[0].estimate


def test_the_brinkman_region_must_be_named_and_known():
    with pytest.raises(mf.InputError, match="brinkman must name"):
        mf.BrinkmanDarcy(1, 1)
    with pytest.raises(mf.InputError, match="unknown region 'free'"):
        mf.solve(mf.BrinkmanDarcy(1, 1, "free"), unit(2, 2))
