"""Flow and the HDG scheme."""

import json
from dataclasses import dataclass

import flows
import numpy as np
import pytest
import ufl
from flows import ATMOSPHERE, BLOOD, WALL, between
from support import ROOT, WORLD, cellular, compare, rate, run, unit, warns, within

import mixedflows as mf
from mixedflows.fem import forms

OTHER = "our second program"


def hdg(model, n, degree, dim=2):
    return mf.solve(model, unit(dim, n), degree=degree, method="hdg")


def brinkman(**options):
    return mf.BrinkmanForchheimer(viscosity=1, convection=False, **options)


def effectivity(solution, errors):
    return errors["energy"] / mf.estimate(solution).total


def test_at_rest():
    model = mf.Stokes(
        viscosity=1e-6, force=lambda x: ufl.grad(ufl.exp(x[1]) * ufl.sin(2 * x[0] + x[1]))
    )
    norms = [mf.errors(hdg(model, 16, k), mf.Exact(0, 0))["velocity"] for k in (0, 1, 2)]
    within("At rest under a gradient force, viscosity 1e-6, norm of u", norms, 0, 1e-8)


@pytest.mark.parametrize(
    ("dim", "k", "known"),
    [
        (2, 0, {np.inf: 7.01102e-2, 1e-4: 6.94031e-2, 1e-16: 6.92440e-2}),
        (2, 1, {np.inf: 2.68753e-3, 1e-4: 2.68272e-3, 1e-16: 2.67989e-3}),
        (2, 2, {np.inf: 7.37856e-5, 1e-4: 6.73745e-5, 1e-16: 6.55765e-5}),
        (2, 3, {np.inf: 1.59293e-6, 1e-4: 1.47024e-6, 1e-16: 1.42547e-6}),
        (3, 1, {np.inf: 0.0266479, 1e-12: 0.0254306}),
    ],
)
def test_a_smooth_flow(dim, k, known):
    rates, ratios, divergences, n = [], [], [], 16 if dim == 2 else 6
    for permeability, error in known.items():
        model, exact = flows.smooth(dim, permeability)
        coarse, fine = (hdg(model, size, k, dim) for size in (n // 2, n))
        before, errors = mf.errors(coarse, exact), mf.errors(fine, exact)
        what = f"Smooth flow in {dim}D, k = {k}, K = {permeability:g}, e(u)"
        compare(what, errors["velocity"], error, OTHER, rel=0.01)
        rates.append(rate(before["velocity"], errors["velocity"]))
        ratios.append(effectivity(fine, errors))
        square = {"": ufl.div(fine.velocity) ** 2 * ufl.dx}
        divergences.append(forms.integrate(fine.domain.mesh, square)[""] ** 0.5)
    within("  rates", rates, k + 0.85, k + 1.15)
    within("  norms of div u", divergences, 0, 1e-10)
    within("  effectivities", ratios, 0.4, 2)


@pytest.mark.parametrize(
    ("k", "bed", "block", "friction"),
    [
        (0, 0.010984, 0.0130079, -0.1040),
        (1, 0.01041729, 0.0120702, -0.1144),
        (2, 0.01041729, 0.0120108, -0.0376),
    ],
)
def test_porous_regions(k, bed, block, friction):
    def flux(predicate, boundary):
        domain = unit(2, 16).with_region("porous", predicate)
        model = brinkman(permeability={"porous": 1e-10, "*": np.inf}, boundary=boundary)
        return mf.solve(model, domain, degree=k, method="hdg").flux("right")

    outlets = {"left": mf.Outlet((1, 0)), "right": mf.Outlet(), **WALL}
    wall = hdg(brinkman(permeability=1e-4, boundary=between(1)), 16, k).force("top")[0]
    for what, ours, theirs in (
        ("flux over a bed", flux(lambda x: x[1] < 0.5, between(1)), bed),
        ("flux through a plug", flux(lambda x: abs(x[0] - 0.5) < 0.25, between(1)), 1.99996e-10),
        (
            "flux round a block",
            flux(lambda x: (abs(x[0] - 0.5) < 0.25) & (x[1] < 0.5), outlets),
            block,
        ),
        ("force on a porous channel's wall", wall, 0.01 * (1 + friction)),
    ):
        compare(f"k = {k}, {what}", ours, theirs, OTHER, rel=0.01)


@pytest.mark.parametrize("k", [1, 2])
def test_effectivity_across_a_jump(k):
    domain, ratios = unit(2, 8).with_region("porous", lambda x: x[1] < 0.5), []
    for permeability in 1e-2, 1e-4, 1e-8, 1e-12, 1e-16:
        model = brinkman(permeability={"porous": permeability, "*": np.inf}, boundary=between(1))
        solution = mf.solve(model, domain, degree=k, method="hdg")
        ratios.append(effectivity(solution, {"energy": bed_error(solution, permeability**0.5)}))
    within(f"Effectivity over a bed of K = 1e-2 to 1e-16, k = {k}", ratios, 0.4, 2)


def bed_error(solution, layer):
    """Integrate the energy error by lines, with points that crowd into the bed's layers."""
    decay = np.exp(-0.5 / layer)
    # In the bed u = K + a exp((y - 1/2) / layer) + b exp(-y / layer); above, a parabola.
    matrix = [[decay, 1, 0], [1, decay, 0.5], [1 / layer, -decay / layer, -1]]
    a, b, c = np.linalg.solve(matrix, [-(layer**2), -0.125 - layer**2, 0.5])
    graded = np.concatenate([[0], np.geomspace(min(layer / 4, 0.01), 0.125, 40)])
    edges = np.unique([*graded, *(0.5 - graded), *np.linspace(0, 1, 33)])
    nodes, weights = np.polynomial.legendre.leggauss(4)
    y = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel()
    dy = (np.diff(edges)[:, None] * weights / 2).ravel()
    rising, falling = a * np.exp(np.minimum(y - 0.5, 0) / layer), b * np.exp(-y / layer)
    u = np.where(y < 0.5, layer**2 + rising + falling, c * (y - 1) - (y - 1) ** 2 / 2)
    slope = np.where(y < 0.5, (rising - falling) / layer, c - (y - 1))
    squares = []
    for x in (np.arange(40) + 0.37) / 40:
        points = np.column_stack([np.full_like(y, x), y])
        missed, gradient = solution.at("velocity", points), solution.at("velocity_gradient", points)
        missed[:, 0] -= u
        gradient[:, 0, 1] -= slope
        squares.append(dy @ ((gradient**2).sum((1, 2)) + (y < 0.5) * (missed**2).sum(1) / layer**2))
    return np.mean(squares) ** 0.5


@dataclass(frozen=True, kw_only=True)
class FlowWithTraction(mf.Flow):
    conditions = (*mf.Flow.conditions, mf.PseudoTraction)


def manufactured(what, model, exact, domain, k, reference):
    solution = mf.solve(model.manufactured(exact), domain, degree=k, method="hdg")
    errors = mf.errors(solution, exact)
    what = f"{what}, k = {k} (effectivity {effectivity(solution, errors):.2f}), e(u)"
    compare(what, errors["velocity"], reference, OTHER, rel=0.01)


def pressure(x):
    return ufl.cos(ufl.pi * x[0]) * ufl.cos(ufl.pi * x[1])


@pytest.mark.parametrize(
    ("k", "error"), [*enumerate([0.280234, 2.80680e-2, 1.86098e-3, 9.20932e-5])]
)
def test_kovasznay(k, error):
    growth, wave = 20 - (400 + 4 * np.pi**2) ** 0.5, 2 * np.pi
    exact = mf.Exact(
        lambda x: (
            1 - ufl.exp(growth * x[0]) * ufl.cos(wave * x[1]),
            growth / wave * ufl.exp(growth * x[0]) * ufl.sin(wave * x[1]),
        ),
        lambda x: -ufl.exp(2 * growth * x[0]) / 2,
    )
    square = mf.rectangle(16, 16, (-0.5, -0.5), (1.5, 1.5))
    manufactured("Kovasznay", mf.BrinkmanForchheimer(viscosity=1 / 40), exact, square, k, error)


def test_forchheimer():
    drift = mf.Exact(lambda x: ufl.as_vector(cellular(x)) + ufl.as_vector((2, 1)), pressure)
    model = mf.BrinkmanForchheimer(viscosity=1e-3, permeability=1e-4, forchheimer=100, power=3.5)
    manufactured("Forchheimer", model, drift, unit(2, 16), 1, 2.73993e-3)


def test_carreau():
    stream = mf.Exact(lambda x: ufl.curl(ufl.exp(x[1]) * ufl.sin(2 * x[0] + x[1])), pressure)
    law, boundary = mf.CarreauYasuda(1, 0.1, 2, 0.5), {"right": mf.PseudoTraction(), **WALL}
    model = FlowWithTraction(viscosity=law, density=0, boundary=boundary)
    for n, error in (8, 1.74465e-2), (16, 4.26874e-3), (32, 1.05699e-3):
        manufactured(f"Carreau on {n} x {n}", model, stream, unit(2, n), 1, error)


@pytest.mark.parametrize(("viscosity", "inflow"), [(0.05, 0.0427051), (0.005, 0.159228)])
def test_backflow(viscosity, inflow):
    model = mf.Flow(
        viscosity=viscosity,
        density=1,
        force=lambda x: (ufl.sin(x[0]) + ufl.sin(x[1]), 0),
        boundary={"left": mf.Outlet(), **WALL},
    )
    with warns("of the flow through the Outlet on 'left' enters"):
        solution = hdg(model, 16, 1)
    mesh = solution.domain.mesh
    speed = abs(ufl.dot(solution.velocity, ufl.FacetNormal(mesh)))
    gross = forms.integrate(mesh, {"": speed * ufl.ds(degree=20)})[""]
    compare(f"Backflow at an outlet, viscosity {viscosity}", gross / 2, inflow, OTHER, rel=0.01)


@pytest.mark.parametrize(("ambient", "limit"), [(0, 1e-8), (ATMOSPHERE, 1e-6)])
def test_poiseuille(ambient, limit):
    errors = [flows.poiseuille(re, by, ambient) for re in (10, 100, 1000) for by in (False, True)]
    # At Re = 10 the drop over a cell is 3e-4 Pa, of which 1 atm leaves seven digits.
    what = f"Poiseuille flow of water at {ambient} Pa, Re = 10 to 1000, largest error"
    within(what, np.abs(errors).max(), 0, limit)


def test_plug():
    errors = [
        flows.plug(permeability, by, gravity, ambient)
        for permeability in (1e-9, 1e-11, 1e-13, 1e-15, 1e-16)
        for by in (False, True)
        for gravity, ambient in ((0, 0), (9.81, ATMOSPHERE))
    ]
    what = "Plug of K = 1e-9 to 1e-16 in water, with and without gravity, error of the drop"
    within(what, np.abs(errors), 0, 1e-3)


@pytest.mark.parametrize("permeability", [1e-7, 1e-9])
def test_bed(permeability):
    """The error peaks where the cells are a few times as thick as the layer in the bed."""
    coarse, *finer = (abs(flows.bed(permeability, n)) for n in (8, 16, 32))
    what = f"Water over a bed of K = {permeability:g}, error of the flow rate"
    within(f"{what} on 8 x 8", coarse, 0, 0.01)
    within("  on 16 x 16 and 32 x 32", finer, 0, 5e-3)


@pytest.mark.parametrize(
    ("name", "law", "flux"),
    [
        ("Carreau", BLOOD, 1.992280e-4),
        ("Carreau-Yasuda", mf.CarreauYasuda(0.16, 0.0035, 8.2, 0.2128, 0.64), 2.281838e-4),
        ("power law", mf.PowerLaw(0.017, 0.7), 2.125305e-4),
    ],
)
def test_blood(name, law, flux):
    compare(f"Blood in a channel, {name}", flows.blood_channel(law), flux, "quadrature", rel=1e-3)


@pytest.mark.parametrize(
    ("reynolds", "k", "values", "source", "tolerance"),
    [
        (1000, 2, (-0.388570, 0.376945, -0.527077), "Botella and Peyret", 2e-3),
        (5000, 1, (-0.434488, 0.433059, -0.555992), OTHER, 0.01),
    ],
)
def test_cavity(reynolds, k, values, source, tolerance):
    found = flows.extrema(hdg(flows.cavity(reynolds), 32, k))
    for name, ours, theirs in zip(("least u", "largest v", "least v"), found, values, strict=True):
        what = f"Cavity on 32 x 32, Re = {reynolds}, k = {k}, {name}"
        compare(what, ours, theirs, source, rel=tolerance)


def test_step(folder):
    output = run(ROOT / "demos" / "backward_facing_step.py", "--output", folder)
    lower, upper = (line.split() for line in output.splitlines())
    compare("Step at Re = 800, lower reattachment", float(lower[-1]), 6.10, "Gartling", rel=0.01)
    compare("  upper separation", float(upper[-3]), 4.85, "Gartling", rel=0.01)
    compare("  upper reattachment", float(upper[-1]), 10.48, "Gartling", rel=0.01)


def test_ranks_agree():
    one, *others = (np.array(json.loads(run(__file__, ranks=n))) for n in (1, 2, 3))
    within("Relative difference of 2 and 3 ranks from 1", abs(others / one - 1).max(), 0, 1e-8)


if __name__ == "__main__":
    cavity = hdg(flows.cavity(1000), 12, 2)
    plug = mf.solve(*flows.plug_problem(1e-13, True, 9.81, ATMOSPHERE)[:2])
    values = [*flows.extrema(cavity), plug.flux("right"), flows.blood_channel(BLOOD)]
    values += [mf.estimate(cavity).total, cavity.force("bottom")[0]]
    if WORLD.rank == 0:
        print(json.dumps(values))
