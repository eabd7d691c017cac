"""The scaled estimators are free of units, and near the error whatever the coefficients."""

import numpy as np
import pytest
import ufl
from support import cellular, coarse_for_the_drag, coarse_for_the_pressure, rate, unit

import mixedflows as mf
from mixedflows.fem import forms


def stated(name, length, pressure, time):
    """One flow of each model, in the given units. Brinkman-Forchheimer's density is one."""
    speed = length / time
    if name == "BrinkmanForchheimer":
        pressure = speed**2
    nu, permeability = 0.3 * pressure * time, {"east": 0.5 * length**2, "*": 0.02 * length**2}
    force = lambda x: (2 * pressure / length**2 * x[1], 0)  # noqa: E731
    profile = lambda x: 3 * speed / length**2 * x[1] * (length - x[1])  # noqa: E731
    viscous = {
        "left": mf.Velocity((profile, 0)),
        "right": mf.Outlet(),
        "top": mf.Slip(),
        "*": mf.Velocity(),
    }
    porous = {
        "left": mf.Flux(lambda x: -profile(x)),
        "right": mf.Pressure(0.5 * pressure),
        "*": mf.Flux(),
    }
    if name == "Stokes":
        return mf.Stokes(nu, force=force, boundary=viscous)
    if name == "BrinkmanForchheimer":
        return mf.BrinkmanForchheimer(nu, permeability, 5 / length, force=force, boundary=viscous)
    if name == "Darcy":
        source = lambda x: 2 / (time * length) * x[0]  # noqa: E731
        return mf.Darcy(permeability, nu, 0.01 / pressure, source, force=force, boundary=porous)
    return mf.BrinkmanDarcy(nu, permeability, "east", force=force, boundary=porous)


@pytest.mark.parametrize("name", ["Stokes", "BrinkmanForchheimer", "Darcy", "BrinkmanDarcy"])
def test_units_do_not_matter(name):
    def estimate(length, pressure, time):
        domain = mf.rectangle(8, 8, upper=(length, length)).with_region(
            "east", lambda x: x[0] > length / 2
        )
        return mf.estimate(mf.solve(stated(name, length, pressure, time), domain))

    plain, other = estimate(1, 1, 1), estimate(1e3, 1e6, 1e-2)
    assert other.relative == pytest.approx(plain.relative, rel=1e-6)
    assert other.indicators / other.total == pytest.approx(plain.indicators / plain.total, rel=1e-6)


@pytest.mark.parametrize(
    "make",
    [
        lambda nu, k: mf.BrinkmanForchheimer(nu, k, convection=False),
        lambda nu, k: mf.Darcy(k, nu),
        lambda nu, k: mf.BrinkmanDarcy(nu, {"top": 5 * k, "*": k}, "top"),
    ],
)
@coarse_for_the_drag
@coarse_for_the_pressure
def test_effectivity_over_eight_decades(make):
    domain, found = unit(2, 16).with_region("top", lambda x: x[1] > 0.5), []
    for nu in 1e-4, 1e4:
        for k in 1e-4, 1e-2, 1e4:
            size = 2 * nu * (1 / k + (not isinstance(make(nu, k), mf.Darcy)))  # As the flow's own.
            exact = mf.Exact(cellular, lambda x, size=size: size * ufl.cos(2 * x[0] + x[1]))
            solution = mf.solve(make(nu, k).manufactured(exact), domain)
            found.append(mf.errors(solution, exact)["energy"] / mf.estimate(solution).total)
    assert 5**-0.5 < min(found) <= max(found) < 5**0.5


@pytest.mark.parametrize(("dim", "degree", "n"), [(2, 0, 16), (2, 1, 8), (3, 0, 4)])
@pytest.mark.parametrize(("model", "name"), [(mf.Stokes(1), "velocity"), (mf.Darcy(1), "pressure")])
def test_postprocessing_gains_an_order(model, name, dim, degree, n):
    exact = mf.Exact(cellular, lambda x: ufl.cos(ufl.pi * x[0]) * x[1])

    def error(n):
        solution = mf.solve(model.manufactured(exact), unit(dim, n), degree=degree)
        x = ufl.SpatialCoordinate(solution.domain.mesh)
        known = ufl.as_vector(cellular(x)) if name == "velocity" else exact.pressure(x)
        square = forms.square(known - solution.fields[f"postprocessed_{name}"]) * ufl.dx(degree=8)
        return np.sqrt(forms.integrate(solution.domain.mesh, {"error": square})["error"])

    assert rate(error(n), error(2 * n)) == pytest.approx(degree + 2, abs=0.2)
