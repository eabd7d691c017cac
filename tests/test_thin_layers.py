"""Leakage and barriers in Darcy flow, against de Glee and closed forms."""

import pickle

import numpy as np
import pytest
import ufl
from support import rate, unit

import mixedflows as mf

ENDS = {"left": mf.Pressure(1), "right": mf.Pressure(0), "*": mf.Flux()}


def halved(domain, at=0.5):
    return domain.with_interface("wall", lambda x: np.isclose(x[0], at))


def within_its_bar(model, domain, goal, exact, tolerance, **options):
    found = mf.adapt(model, domain, goal=goal, tolerance=tolerance, verbose=False, **options).goal
    assert abs(found.value - exact) <= found.error <= tolerance * abs(found.value)


@pytest.mark.parallel
def test_de_glees_drawdown():
    well = mf.Well((0, 0), rate=-0.01, radius=0.1)
    model = mf.Darcy(2e-3, wells=[well], leakage=mf.Leaky(2e-8, 0))
    domain = mf.rectangle(12, 12, (-3000, -3000), (3000, 3000))
    within_its_bar(model, domain, -mf.goals.at("pressure", (100, 0)), 1.0538750, 1e-3, degree=1)


@pytest.mark.parallel
@pytest.mark.parametrize(("dim", "solver"), [(2, "auto"), (3, "iterative")])
def test_a_leaky_barrier_is_a_resistance_in_series(dim, solver):
    domain = halved(unit(dim, 4, upper=(10, 10, 1)[:dim]), at=5)
    model = mf.Darcy(10, barriers={"wall": 0.01}, boundary=ENDS)
    solution = mf.solve(model, domain, solver=solver)
    assert solution.flux("right") == pytest.approx(10 / 101, rel=1e-10)
    assert solution.flux("wall") == pytest.approx(10 / 101, rel=1e-10)
    assert mf.estimate(solution).relative < 1e-8


@pytest.mark.parallel
def test_a_sealed_sheet_pile():
    """Driven half way through a layer, it lets pass half of the conductivity times the head."""
    layer = mf.rectangle(16, 2, (-80, 0), (80, 10))
    layer = layer.with_interface("pile", lambda x: (abs(x[0]) < 1e-9) & (x[1] > 5 - 1e-9))
    layer = layer.with_boundary("up", lambda x: (x[0] < 1e-9) & (x[1] > 10 - 1e-9))
    layer = layer.with_boundary("down", lambda x: (x[0] > -1e-9) & (x[1] > 10 - 1e-9))
    heads = {"up": mf.Pressure(4), "down": mf.Pressure(0), "*": mf.Flux()}
    model = mf.Darcy(1e-5, barriers={"pile": 0}, boundary=heads)
    within_its_bar(model, layer, mf.goals.flux("down"), 2e-5, 1e-2, degree=1)


def test_leakage_under_one_region_fixes_the_pressure():
    """Rain on a strip leaves under its right half, where p = p0 + 1/c + A cosh(2 (1 - x))."""
    domain = unit(2, 4).with_region("lake", lambda x: x[0] > 0.5)
    model = mf.Darcy(1, source=1, leakage=mf.Leaky({"lake": 4, "*": 0}, 101_325))
    excess = mf.solve(model, domain, degree=2).mean("pressure", "right") - 101_325
    assert excess == pytest.approx(1 / 4 + 1 / (4 * np.sinh(1)), rel=1e-6)


def test_a_round_barrier_with_leakage_on_curved_cells():
    """All that a unit disc produces crosses its rim, at a speed of 1/2, and leaks away outside."""
    z = np.outer((1, 2), np.exp(2j * np.pi * np.arange(12) / 12)).ravel()  # Two dodecagons.
    pairs = [(i, (i + 1) % 12) for i in range(12)]
    cells = [c for i, j in pairs for c in ((24, i, j), (i, i + 12, j + 12), (i, j + 12, j))]
    domain = mf.from_cells([*zip(z.real, z.imag, strict=True), (0, 0)], cells)
    domain = domain.with_region("disc", lambda x: np.hypot(x[0], x[1]) < 1)
    domain = domain.with_interface("rim", lambda x: abs(np.hypot(x[0], x[1]) - 1) < 0.05)
    model = mf.Darcy(
        {"disc": 1, "*": 1e9},
        source={"disc": 1, "*": 0},
        leakage=mf.Leaky({"disc": 0, "*": 1}),
        barriers={"rim": 0.25},
    )
    domain = domain.with_shape("rim", mf.sphere((0, 0), 1))
    solution = mf.solve(model, domain, degree=2, curved=True)
    exact = np.pi / (12 - np.pi) + 0.5 / 0.25 + 1 / 8
    assert solution.mean("pressure", "disc") == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("degree", [0, 1])
def test_the_error_with_leakage_converges_and_is_estimated(degree):
    def pressure(x):
        return ufl.sin(2 * x[0] + 0.3) * ufl.exp(2 * x[1])

    exact = mf.Exact(lambda x: -ufl.grad(pressure(x)), pressure)
    for leakance in 1e-3, 30, 1e6:
        model = mf.Darcy(1, leakage=mf.Leaky(leakance, 2), boundary=ENDS).manufactured(exact)
        solutions = [mf.solve(model, unit(2, n), degree=degree) for n in (8, 16)]
        coarse, fine = (mf.errors(solution, exact)["energy"] for solution in solutions)
        assert rate(coarse, fine) == pytest.approx(degree + 1, abs=0.15)
        assert 0.5 < fine / mf.estimate(solutions[1]).total < 2


def test_the_error_at_a_barrier_converges_and_is_estimated():
    """Each side has a harmonic pressure, and the left one is higher by u.n / conductance."""
    domain = halved(unit(2, 8)).with_region("before", lambda x: x[0] < 0.5)
    for conductance in 1e-3, 3, 1e5:

        def pressure(x, c=conductance):
            s = 3 * (x[0] - 0.5)
            step = ufl.conditional(ufl.lt(s, 0), 3 / c, 0)
            return ufl.sin(3 * x[1]) * (step * ufl.cosh(s) - ufl.sinh(s))

        exact = mf.Exact(lambda x, p=pressure: -ufl.grad(p(x)), pressure)
        sides = {("left", "right"): mf.Pressure(), "*": mf.Flux()}
        model = mf.Darcy(1, barriers={"wall": conductance}, boundary=sides).manufactured(exact)
        solutions = [mf.solve(model, mesh) for mesh in (domain, halved(unit(2, 16)))]
        coarse, fine = (mf.errors(solution, exact)["energy"] for solution in solutions)
        assert rate(coarse, fine) == pytest.approx(1, abs=0.15)
        assert 0.5 < fine / mf.estimate(solutions[1]).total < 2


def test_leakage_with_the_barus_law():
    """Without flow, the leakage takes all of the source: 3 (p - 0.2) = 1.5."""
    model = mf.Darcy(1, barus=1, source=1.5, leakage=mf.Leaky(3, 0.2))
    assert mf.solve(model, unit(2, 2)).mean("pressure") == pytest.approx(0.7)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"leakage": 3}, r"leakage must be Leaky\(conductance, pressure\)"),
        ({"leakage": mf.Leaky(np.inf)}, "conductance of the leakage must be finite"),
        ({"leakage": mf.Leaky(lambda x: x[0] - 0.5)}, "leakage must be finite and not negative"),
        ({"barriers": ["wall"]}, "barriers must be a dict"),
        ({"barriers": {"wall": -1}}, "barrier 'wall'.* must be positive"),
        ({"barriers": {"left": 1}}, "barrier 'left' lies on the boundary"),
        ({"barriers": {"fence": 1}}, "unknown part 'fence'"),
        ({"barriers": {"wall": 1, ("wall",): 2}}, "overlaps another"),
        ({"barriers": {"wall": 1}, "barus": 1}, "need barus=0"),
        (
            {"barriers": {"wall": 0}, "boundary": {"left": mf.Pressure(), "*": mf.Flux()}},
            "undetermined in the piece",
        ),
        ({"barriers": {"wall": 0}, "boundary": ENDS | {"left": mf.FlowRate(1)}}, "cannot balance"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(mf.InputError, match=message):
        mf.solve(mf.Darcy(1, **{"boundary": ENDS} | options), halved(unit(2, 2)))


@pytest.mark.parametrize("term", [{"leakage": mf.Leaky(1)}, {"barriers": {"wall": 1}}])
def test_the_papers_schemes_and_the_bounds_refuse_them_by_name(term):
    [name] = term
    model = mf.Darcy(1, boundary=ENDS, **term)
    domain = halved(unit(2, 2))
    for method in "picard", "multiplier":
        with pytest.raises(mf.InputError, match=f"takes no {name}"):
            mf.solve(model, domain, method=method)
    for estimator in "paper", "guaranteed":
        with pytest.raises(mf.InputError, match=name):
            mf.estimate(mf.solve(model, domain), estimator=estimator)


def test_models_that_were_pickled_without_the_new_attributes_still_solve():
    model = mf.Darcy(1, boundary=ENDS)
    del vars(model)["barriers"], vars(model)["leakage"]
    again = pickle.loads(pickle.dumps(model))
    assert mf.solve(again, unit(2, 2)).flux("right") == pytest.approx(1)
