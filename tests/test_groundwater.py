"""Wells and leaky boundaries, against Thiem, Muskat and closed forms."""

import numpy as np
import pytest
import ufl
from aquifers import thiem
from support import rate, unit

import mixedflows as mf
from mixedflows.fem import forms

ENDS = {"left": mf.Pressure(1), "right": mf.Pressure(0), "*": mf.Flux()}
SLAB = {"left": mf.Pressure(), "right": mf.Pressure(), "*": mf.Flux()}


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("position", "radius"),
    [
        ((0.43, 0.57), 1e-7),
        ((0.5, 0.5), 0.01),  # On a vertex.
        ((0.375, 0.25), 0.2),  # Over many cells.
        ((0.7, 0), 0.01),  # Half outside.
        (((0.25, 0.5, -1), (0.25, 0.5, 2)), 1e-3),  # Along edges, and out at both ends.
        (((0.2, 0.3, 0.1), (0.7, 0.6, 0.8)), 0.05),
        (((0.1, 0.5, 0.5), (0.5, 0.5, 0.5)), 1e-4),
    ],
)
def test_a_well_has_its_rate_and_its_place(position, radius):
    """By reciprocity, the share that leaves on the right is the mean of x over the screen."""
    ends = np.atleast_2d(position)
    model = mf.Darcy(1, wells=[mf.Well(position, rate=3, radius=radius)], boundary=SLAB)
    solution = mf.solve(model, unit(ends.shape[1], 4), degree=1)
    assert solution.flux(("left", "right")) == pytest.approx(3, rel=1e-12)
    assert solution.flux("right") == pytest.approx(3 * ends[:, 0].mean(), rel=1e-9)


def test_a_well_on_a_map_in_si_units():
    corner = np.array([512_000, 5_403_000])
    boundary = {("left", "right"): mf.Pressure(101_325), "*": mf.Flux()}
    wells = [
        mf.Well(np.add(corner, (430, 570)), -0.01, 0.1),
        mf.Well(np.add(corner, (100, 200)), 0.02, 0.1),
    ]
    model = mf.Darcy(permeability=1e-11, viscosity=1e-3, wells=wells, boundary=boundary)
    solution = mf.solve(model, mf.rectangle(4, 4, corner, corner + 1000), degree=1)
    assert solution.flux("right") == pytest.approx(-0.01 * 0.43 + 0.02 * 0.1, rel=1e-8)


def test_layers_share_a_wells_rate_by_their_transmissivity():
    layers = mf.Grid([[[(8, 2, 0.1), (1, 1, 5)]]], (0, 0, 0), (1, 1, 1))
    well = mf.Well(((0.4, 0.6, 0), (0.4, 0.6, 1)), rate=1, radius=0.01)
    domain = unit(3, 2).with_interface("between", lambda x: np.isclose(x[2], 0.5))
    model = mf.Darcy(layers, wells=[well], boundary={"top": mf.Pressure(), "*": mf.Flux()})
    assert mf.solve(model, domain).flux("between") == pytest.approx(4 / 5, rel=1e-9)


@pytest.mark.parametrize("stretch", [1, 3])
def test_the_pressure_in_the_bore_converges_to_thiems(stretch):
    model, domain, known = thiem(stretch)
    _, drawdown = known["drawdown"]
    history = mf.adapt(model, domain, degree=1, tolerance=0.03, verbose=False)
    centre, rim = history.solution.at("pressure", [(13, -21), (13.1, -21)])
    assert (centre, rim) == pytest.approx((-drawdown, -drawdown), rel=5e-3)


def test_the_estimate_sees_a_well_far_smaller_than_the_cells():
    """Thiem's flow dissipates its rate times its drawdown; the scheme has some of that."""
    model, domain, known = thiem()
    _, drawdown = known["drawdown"]
    estimate = mf.estimate(mf.solve(model, domain, degree=1))
    missed = 7.377e-3 * drawdown - (estimate.total / estimate.relative) ** 2
    assert 0.5 < missed**0.5 / estimate.total < 2


def test_a_closed_domain_takes_wells_that_balance():
    def solve(produced):
        wells = [mf.Well((0, 0), 1, 1e-3), mf.Well((1, 1), -produced, 1e-3)]
        return mf.solve(mf.Darcy(1, wells=wells), domain, degree=1)

    domain = unit(2, 4).with_interface("middle", lambda x: np.isclose(x[0], 0.5))
    assert solve(1).flux("middle") == pytest.approx(1, rel=1e-12)
    with pytest.raises(mf.InputError, match=r"out of balance by 0\.1"):
        solve(0.9)


def test_a_well_in_a_curved_cell_keeps_its_place():
    """The harmonic function x on the rim weighs the outflow to the well's own x."""
    fan = mf.from_cells(
        [(0, 0), (1, 0), (0, 1), (-1, 0), (0, -1)], [(0, i, i % 4 + 1) for i in range(1, 5)]
    )
    disc = fan.with_boundary("rim", lambda x: x[0] < 2).with_shape("rim", mf.sphere((0, 0), 1))
    model = mf.Darcy(1, wells=[mf.Well((0.8, 0.3), 2, 1e-3)], boundary={"*": mf.Pressure()})
    solution = mf.solve(model, disc.refine(), degree=3, curved=True)
    assert solution.flux("rim") == pytest.approx(2, rel=1e-10)
    mesh = solution.velocity.function_space.mesh
    outflow = ufl.dot(solution.velocity, ufl.FacetNormal(mesh)) * ufl.SpatialCoordinate(mesh)[0]
    moment = forms.integrate(mesh, {"x": outflow * ufl.ds(degree=12)})["x"]
    assert moment == pytest.approx(2 * 0.8, rel=1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize(("dim", "conductance"), [(2, 1e-14), (2, 3e-9), (2, np.inf), (3, 3e-9)])
def test_a_leaky_boundary_is_a_resistance_in_series(dim, conductance):
    boundary = {
        "left": mf.Pressure(103_325),
        "right": mf.Leaky(conductance, 101_325),
        "*": mf.Flux(),
    }
    model = mf.Darcy(permeability=1e-12, viscosity=1e-3, boundary=boundary)
    solution = mf.solve(model, unit(dim, 3))
    flux = 2000 / (1e9 + 1 / conductance)
    assert solution.flux("right") == pytest.approx(flux, rel=1e-9, abs=0)
    assert solution.mean("pressure", "right") == pytest.approx(101_325 + flux / conductance)
    assert mf.estimate(solution).relative < 1e-8


def test_a_leak_alone_fixes_the_pressure():
    model = mf.Darcy(1, source=2, boundary={"top": mf.Leaky(4, pressure=7), "*": mf.Flux()})
    assert mf.solve(model, unit(2, 3)).mean("pressure", "top") == pytest.approx(7.5)


@pytest.mark.parametrize("method", [None, "picard"])
def test_a_leak_with_the_barus_law(method):
    """The flux q and the pressure p inside the leak obey q = 2 (p - 0.1) = exp(-p) - exp(-1)."""
    boundary = ENDS | {"right": mf.Leaky(2, 0.1)}
    flux = mf.solve(mf.Darcy(1, barus=1, boundary=boundary), unit(2, 2), method=method).flux(
        "right"
    )
    assert flux == pytest.approx(np.exp(-0.1 - flux / 2) - np.exp(-1), rel=1e-8)


@pytest.mark.parametrize("degree", [0, 1])
def test_the_error_at_a_leak_converges_and_is_estimated(degree):
    def pressure(x):
        return ufl.sin(2 * x[0] + 0.3) * ufl.exp(2 * x[1])

    exact = mf.Exact(lambda x: -ufl.grad(pressure(x)), pressure)
    for size in 1e-3, 2, 10, 1e5:
        model = mf.Darcy(1, boundary={"*": mf.Leaky(lambda x, c=size: c * (2 + x[0]))})
        solutions = [
            mf.solve(model.manufactured(exact), unit(2, n), degree=degree) for n in (8, 16)
        ]
        coarse, fine = (mf.errors(solution, exact)["energy"] for solution in solutions)
        assert rate(coarse, fine) == pytest.approx(degree + 1, abs=0.15)
        assert 0.5 < fine / mf.estimate(solutions[1]).total < 2


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: {"wells": [mf.Well((2, 2), 1, 0.1)]}, "screen of Well.* outside the domain"),
        (lambda: {"wells": [mf.Well(((0, 0, 0), (0, 0, 1)), 1, 0.1)]}, "in 2D the position"),
        (lambda: {"wells": [mf.Well((0, 0, 0), 1, 0.1)]}, "or the two ends"),
        (lambda: {"wells": [mf.Well(((0, 0, 1), (0, 0, 1)), 1, 0.1)]}, "must differ"),
        (lambda: {"wells": [mf.Well((0, 0), np.nan, 0.1)]}, "rate of a Well"),
        (lambda: {"wells": [mf.Well((0, 0), 1, 0)]}, "radius of a Well"),
        (lambda: {"wells": mf.Well((0, 0), 1, 0.1)}, "must be a list"),
        (lambda: {"boundary": {"*": mf.Leaky(0)}}, "conductance of Leaky must be positive"),
        (lambda: {"boundary": {"*": mf.Leaky(lambda x: x[0] - 0.5)}}, "must be positive"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(mf.InputError, match=message):
        mf.solve(mf.Darcy(1, **{"boundary": ENDS} | make()), unit(2, 2))


@pytest.mark.parametrize(
    "options",
    [
        {"wells": [mf.Well((0.4, 0.5), 1, 0.1)], "boundary": ENDS},
        {"boundary": ENDS | {"top": mf.Leaky(1)}},
    ],
)
def test_guaranteed_bounds_refuse_them(options):
    solution = mf.solve(mf.Darcy(1, **options), unit(2, 2))
    with pytest.raises(mf.InputError, match="no Well and no Leaky"):
        mf.estimate(solution, estimator="guaranteed")
    with pytest.raises(mf.InputError, match="no Well and no Leaky"):
        mf.flux_bounds(solution, "right")


def test_the_multiplier_refuses_a_nonlinear_leak():
    model = mf.Darcy(1, barus=1, boundary=ENDS | {"right": mf.Leaky(2)})
    with pytest.raises(mf.InputError, match="Leaky boundary with barus"):
        mf.solve(model, unit(2, 2), method="multiplier")
