import numpy as np
import pytest
import ufl
from problems import spe10, unstructured_square
from support import slope, unit

import mixedflows as mf
from mixedflows.fem import forms

SMOOTH = mf.Exact(
    lambda x: [ufl.sin(x[i] + 2 * x[(i + 1) % len(x)]) for i in range(len(x))],
    lambda x: ufl.exp(x[0]) * ufl.cos(2 * x[1]),
)
OPEN = {("left", "top"): mf.Pressure(), "*": mf.Flux()}


def effectivity(solution, exact):
    return (
        mf.estimate(solution, estimator="guaranteed").total / mf.errors(solution, exact)["energy"]
    )


@pytest.mark.parametrize(
    ("dim", "degree", "boundary"),
    [
        pytest.param(2, 0, OPEN, marks=pytest.mark.parallel),
        (2, 1, OPEN),
        (2, 0, None),
        (3, 0, OPEN),
    ],
)
def test_the_bound_is_sharp_on_smooth_flows(dim, degree, boundary):
    model = mf.Darcy(2.0, boundary=boundary).manufactured(SMOOTH)
    assert 1 <= effectivity(mf.solve(model, unit(dim, 8), degree=degree), SMOOTH) <= 1.1


@pytest.mark.parallel
def test_the_bound_holds_for_a_flux_that_the_mesh_cannot_see():
    def pressure(x):  # Harmonic, and with no net flux through any facet.
        return ufl.cos(4 * ufl.pi * x[0]) * ufl.sinh(4 * ufl.pi * (1 - x[1])) / 1e5

    exact = mf.Exact(lambda x: -ufl.grad(pressure(x)), pressure)
    inflow = mf.Flux(lambda x: pressure(x).dx(1))
    model = mf.Darcy(1, boundary={"bottom": inflow, "top": mf.Pressure(), "*": mf.Flux()})
    solution = mf.solve(model, unit(2, 4))
    assert mf.estimate(solution, estimator="guaranteed").terms["mismatch"] < 1e-10
    assert 1 <= effectivity(solution, exact) < 2


@pytest.mark.parametrize("seed", range(8))
def test_the_bound_holds_on_random_meshes_and_coefficients(seed):
    rng = np.random.default_rng(seed)
    domain = unstructured_square(2 + seed, seed).with_boundary("open", lambda x: x[0] < 0.3)
    permeability = forms.from_cell_values(
        forms.dg_space(domain.mesh, 0), 10 ** rng.uniform(-3, 3, domain.num_cells)
    )
    a, b, c = rng.uniform(1, 4, 3)
    exact = mf.Exact(
        lambda x: (ufl.sin(a * x[0]), ufl.cos(b * x[0] * x[1])), lambda x: ufl.sin(c * x[1])
    )
    model = mf.Darcy(permeability, boundary={"open": mf.Pressure(), "*": mf.Flux()})
    assert effectivity(mf.solve(model.manufactured(exact), domain), exact) >= 1


def kellogg():
    """Kellogg's checkerboard, whose pressure is r^0.1 mu(theta)."""
    contrast, g, rho, sigma = 161.4476387975881, 0.1, np.pi / 4, -14.92256510455152
    half = np.pi / 2
    amplitudes = np.cos(g * np.array([half - sigma, rho, sigma, half - rho]))
    phases = rho - half, sigma - np.pi, -np.pi - rho, -3 * half - sigma
    domain = mf.rectangle(4, 4, (-1, -1), (1, 1))
    pressure, velocity, permeability = {}, {}, {}
    for i in range(4):
        middle = (i + 0.5) * half
        c, s = np.cos(middle), np.sin(middle)

        def p(x, i=i, middle=middle, c=c, s=s):
            theta = middle + ufl.atan((c * x[1] - s * x[0]) / (c * x[0] + s * x[1]))
            return ufl.dot(x, x) ** (g / 2) * amplitudes[i] * ufl.cos(g * (theta + phases[i]))

        name, k = f"quadrant {i}", 1 if i % 2 else contrast
        domain = domain.with_region(name, lambda x, c=c, s=s: (c * x[0] > 0) & (s * x[1] > 0))
        pressure[name], permeability[name] = p, k
        velocity[name] = lambda x, p=p, k=k: -k * ufl.grad(p(x))
    return (
        mf.Darcy(permeability, boundary={"*": mf.Pressure(pressure)}),
        domain,
        mf.Exact(velocity, pressure),
    )


def test_kellogg_checkerboard():
    model, domain, exact = kellogg()
    history = mf.adapt(model, domain, max_dofs=30_000, estimator="guaranteed")
    # Quadrature cannot see the singularity, but without divergence (alpha u, v) = -<p, v.n>.
    s = history.solution._scheme
    u, p = s.exact(exact)
    boundary = p * ufl.dot(2 * s.u - u, s.n) * ufl.ds(degree=12)
    error = (s.integrate(part=boundary)["part"] + s.energy() ** 2) ** 0.5
    assert 1 <= history.estimate.total / error <= 1.5
    steps = [step for step in history.steps if step.dofs > 5000]
    assert slope(steps, [step.estimate for step in steps]) == pytest.approx(1, abs=0.15)


@pytest.mark.parallel
def test_flux_bounds_bracket_the_checkerboards_geometric_mean():
    """A square 2 x 2 checkerboard conducts as the geometric mean of its two values."""
    boundary = {"left": mf.Pressure(5), "right": mf.Pressure(3), "*": mf.Flux()}
    model = mf.Darcy(mf.Grid([[1, 9], [9, 1]], (0, 0), (1, 1)), boundary=boundary)
    solution = mf.adapt(model, unit(2, 2), tolerance=0.15, estimator="guaranteed").solution
    lower, upper = mf.flux_bounds(solution, "right")
    assert lower < 6 < upper <= (1 + 0.15**2) * lower
    assert mf.flux_bounds(solution, "left") == pytest.approx((-upper, -lower))


@pytest.mark.parametrize(
    ("degree", "expected"), [(0, (0.253334, 0.283247)), (1, (0.270371, 0.278872))]
)
def test_spe10_bounds(outside_data, degree, expected):
    model, domain = spe10(outside_data)
    width, length = domain.bounds[1]
    bounds = mf.flux_bounds(mf.solve(model, domain, degree=degree), "top")
    assert np.array(bounds) * length / width == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (mf.Darcy(1, barus=0.1, boundary=OPEN), {}, "barus = 0"),
        (mf.Darcy(1, boundary=OPEN), {"method": "multiplier"}, "no multiplier"),
        (
            mf.Darcy(mf.Grid(np.ones((3, 3)), (0, 0), (1, 1)), boundary=OPEN),
            {},
            "one cell of a Grid",
        ),
        (mf.Darcy(1, boundary={"left": mf.Pressure(1), "*": mf.Pressure()}), {}, "pressure jumps"),
    ],
)
def test_no_bound_is_given_where_its_assumptions_fail(model, options, message):
    solution = mf.solve(model, unit(2, 2), **options)
    with pytest.raises(mf.InputError, match=message):
        mf.estimate(solution, estimator="guaranteed")


def test_flux_bounds_refuse_other_flows():
    ends = {"left": mf.Pressure(1), "right": mf.Pressure(), "*": mf.Flux()}
    with pytest.raises(mf.InputError, match="no source"):
        mf.flux_bounds(mf.solve(mf.Darcy(1, source=1, boundary=ends), unit(2, 2)), "left")
    with pytest.raises(mf.InputError, match="all of the boundary with one"):
        mf.flux_bounds(mf.solve(mf.Darcy(1, boundary=ends), unit(2, 2)), "top")
    touching = mf.Darcy(1, boundary={"left": mf.Pressure(1), "*": mf.Pressure()})
    with pytest.raises(mf.InputError, match="pressure jumps"):
        mf.flux_bounds(mf.solve(touching, unit(2, 2)), "left")
