"""`Flow` and the HDG scheme beside closed forms, benchmarks and an independent program."""

import sys
from dataclasses import dataclass, replace
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))

import flows
import numpy as np
import ufl
from flows import ATMOSPHERE, BLOOD, WALL, between
from support import cellular, unit

import mixedflows as mf
from mixedflows.fem import forms


def table(title, rows):
    print(f"\n{title}\n\n| case | ours | reference | difference |\n|---|--:|--:|--:|")
    for label, ours, theirs in rows:
        difference = f"{ours / theirs - 1:.1e}" if theirs else ""
        print(
            f"| {label} | {ours:.6g} | {'' if theirs is None else theirs} | {difference} |",
            flush=True,
        )


def hdg(model, n, degree, dim=2):
    return mf.solve(model, unit(dim, n), degree=degree, method="hdg")


def brinkman(**options):
    return mf.BrinkmanForchheimer(viscosity=1, convection=False, **options)


def at_rest():
    model = mf.Stokes(
        viscosity=1e-6, force=lambda x: ufl.grad(ufl.exp(x[1]) * ufl.sin(2 * x[0] + x[1]))
    )
    for k in 0, 1, 2:
        yield f"k = {k}, norm of u", mf.errors(hdg(model, 16, k), mf.Exact(0, 0))["velocity"], 0


def smooth():
    known = {
        (2, np.inf, 16): (7.01102e-2, 2.68753e-3, 7.37856e-5, 1.59293e-6),
        (2, 1e-4, 16): (6.94031e-2, 2.68272e-3, 6.73745e-5, 1.47024e-6),
        (2, 1e-16, 16): (6.92440e-2, 2.67989e-3, 6.55765e-5, 1.42547e-6),
        (3, np.inf, 6): (None, 0.0266479),
        (3, 1e-12, 6): (None, 0.0254306),
    }
    for (dim, permeability, n), errors in known.items():
        model, exact = flows.smooth(dim, permeability)
        for k, error in enumerate(errors):
            if error:
                solutions = [hdg(model, size, k, dim) for size in (n // 2, n)]
                coarse, fine = (mf.errors(solution, exact) for solution in solutions)
                label = f"{dim}D, K = {permeability:g}, k = {k}"
                yield f"{label}: error of u", fine["velocity"], error
                yield f"{label}: its rate", np.log2(coarse["velocity"] / fine["velocity"]), k + 1
                yield (
                    f"{label}: estimate / error",
                    mf.estimate(solutions[1]).total / fine["energy"],
                    None,
                )


def porous_regions():
    def flux(predicate, k, boundary):
        domain = unit(2, 16).with_region("porous", predicate)
        model = brinkman(permeability={"porous": 1e-10, "*": np.inf}, boundary=boundary)
        return mf.solve(model, domain, degree=k, method="hdg").flux("right")

    outlets = {"left": mf.Outlet((1, 0)), "right": mf.Outlet(), **WALL}
    for k, bed, block, force in (
        (0, 0.010984, 0.0130079, -0.1040),
        (1, 0.01041729, 0.0120702, -0.1144),
        (2, 0.01041729, 0.0120108, -0.0376),
    ):
        yield f"bed, k = {k}", flux(lambda x: x[1] < 0.5, k, between(1)), bed
        yield f"plug, k = {k}", flux(lambda x: abs(x[0] - 0.5) < 0.25, k, between(1)), 1.99996e-10
        yield (
            f"block, k = {k}",
            flux(lambda x: (abs(x[0] - 0.5) < 0.25) & (x[1] < 0.5), k, outlets),
            block,
        )
        found = hdg(brinkman(permeability=1e-4, boundary=between(1)), 16, k).force("top")[0]
        yield f"wall force at K = 1e-4, its error, k = {k}", found / 0.01 - 1, force


def effectivity_across_jumps():
    """Beside the exact flow over a bed, and beside degree 4 on the same mesh round a block."""
    for permeability in 1e-2, 1e-4, 1e-8, 1e-16:
        layer = permeability**0.5
        model = brinkman(permeability={"porous": permeability, "*": np.inf}, boundary=between(1))
        domain = unit(2, 8).with_region("porous", lambda x: x[1] < 0.5)
        for k in 1, 2:
            solution = mf.solve(model, domain, degree=k, method="hdg")
            yield (
                f"bed, K = {permeability:g}, k = {k}",
                mf.estimate(solution).total / bed_error(solution, layer),
                None,
            )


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


def nonlinear():
    def row(label, model, exact, domain, k, reference):
        solution = mf.solve(model.manufactured(exact), domain, degree=k, method="hdg")
        errors = mf.errors(solution, exact)
        yield f"{label}, k = {k}: error of u", errors["velocity"], reference
        yield (
            f"{label}, k = {k}: estimate / error",
            mf.estimate(solution).total / errors["energy"],
            None,
        )

    growth, wave = 20 - (400 + 4 * np.pi**2) ** 0.5, 2 * np.pi
    kovasznay = mf.Exact(
        lambda x: (
            1 - ufl.exp(growth * x[0]) * ufl.cos(wave * x[1]),
            growth / wave * ufl.exp(growth * x[0]) * ufl.sin(wave * x[1]),
        ),
        lambda x: -ufl.exp(2 * growth * x[0]) / 2,
    )
    square = mf.rectangle(16, 16, (-0.5, -0.5), (1.5, 1.5))
    for k, error in enumerate([0.280234, 2.80680e-2, 1.86098e-3, 9.20932e-5]):
        yield from row(
            "Kovasznay", mf.BrinkmanForchheimer(viscosity=1 / 40), kovasznay, square, k, error
        )

    def pressure(x):
        return ufl.cos(ufl.pi * x[0]) * ufl.cos(ufl.pi * x[1])

    drift = mf.Exact(lambda x: ufl.as_vector(cellular(x)) + ufl.as_vector((2, 1)), pressure)
    model = mf.BrinkmanForchheimer(viscosity=1e-3, permeability=1e-4, forchheimer=100, power=3.5)
    yield from row("Forchheimer", model, drift, unit(2, 16), 1, 2.73993e-3)

    stream = mf.Exact(lambda x: ufl.curl(ufl.exp(x[1]) * ufl.sin(2 * x[0] + x[1])), pressure)
    law, boundary = mf.CarreauYasuda(1, 0.1, 2, 0.5), {"right": mf.PseudoTraction(), **WALL}
    model = FlowWithTraction(viscosity=law, density=0, boundary=boundary)
    for n, error in (8, 1.74465e-2), (16, 4.26874e-3), (32, 1.05699e-3):
        yield from row(f"Carreau, {n} x {n}", model, stream, unit(2, n), 1, error)

    for viscosity, inflow in (0.05, 0.0427051), (0.005, 0.159228):
        model = mf.Flow(
            viscosity=viscosity,
            density=1,
            force=lambda x: (ufl.sin(x[0]) + ufl.sin(x[1]), 0),
            boundary={"left": mf.Outlet(), **WALL},
        )
        solution = hdg(model, 16, 1)
        mesh = solution.domain.mesh
        speed = abs(ufl.dot(solution.velocity, ufl.FacetNormal(mesh)))
        gross = forms.integrate(mesh, {"": speed * ufl.ds(degree=20)})[""]
        yield f"backflow, viscosity {viscosity}: inflow", gross / 2, inflow


def water_and_blood():
    for reynolds in 10, 100, 1000:
        for ambient in 0, ATMOSPHERE:
            errors = [flows.poiseuille(reynolds, drive, ambient) for drive in (False, True)]
            yield (
                f"Poiseuille, Re = {reynolds}, at {ambient} Pa: worst error",
                np.abs(errors).max(),
                0,
            )
    for permeability in 1e-9, 1e-11, 1e-13, 1e-15, 1e-16:
        errors = [
            flows.plug(permeability, drive, gravity, ambient)
            for drive in (False, True)
            for gravity, ambient in ((0, 0), (9.81, ATMOSPHERE))
        ]
        yield f"plug, K = {permeability:g}: worst error of the drop", np.abs(errors).max(), 0
    for permeability in 1e-7, 1e-9:
        yield f"bed, K = {permeability:g}: error of the flow rate", flows.bed(permeability), 0
    yasuda = replace(
        BLOOD, zero_shear=0.16, infinite_shear=0.0035, relaxation_time=8.2, index=0.2128, a=0.64
    )
    yield "blood, Carreau: flow rate", flows.blood_channel(BLOOD), 1.992280e-4
    yield "blood, Carreau-Yasuda: flow rate", flows.blood_channel(yasuda), 2.281838e-4
    yield "blood, power law: flow rate", flows.blood_channel(mf.PowerLaw(0.017, 0.7)), 2.125305e-4


def cavity():
    known = {
        (1000, 2, "Botella and Peyret (1998)"): (-0.388570, 0.376945, -0.527077),
        (1000, 1, "an independent program"): (-0.387269, 0.377502, -0.533581),
        (5000, 1, "an independent program"): (-0.434488, 0.433059, -0.555992),
    }
    for (reynolds, k, source), values in known.items():
        solution = hdg(flows.cavity(reynolds), 32, k)
        names = "least u", "largest v", "least v"
        for name, ours, theirs in zip(names, flows.extrema(solution), values, strict=True):
            yield f"Re = {reynolds}, k = {k}, {name}, beside {source}", ours, theirs
        yield f"Re = {reynolds}, k = {k}, linear solves", solution.newton_steps, None


def main():
    table("A fluid at rest under a gradient force, viscosity 1e-6", at_rest())
    table("A smooth flow from Stokes to Darcy, beside an independent program", smooth())
    table("Fluxes and forces with porous regions, beside an independent program", porous_regions())
    table(
        "The estimate over the error, across a jump of the permeability", effectivity_across_jumps()
    )
    table("Nonlinear flows, beside an independent program", nonlinear())
    table("Water and blood in SI units, beside closed forms", water_and_blood())
    table("The lid-driven cavity on 32 x 32", cavity())


if __name__ == "__main__":
    main()
