"""How often the error bar of Taylor-Hood elements holds the true error, and by what margin.

Where no reference is published, it is that of HDG, adapted to a far smaller tolerance.
"""

import argparse
from functools import partial

import error_bars
import numpy as np
from error_bars import problems, round_problems

import mixedflows as mf


def channel(viscosity=None):
    """The channel round a block, as a `Flow`."""
    model, domain, known = problems.channel(viscosity)
    density = 0 if viscosity is None else 1
    return (
        mf.Flow(viscosity=viscosity or 1, density=density, boundary=model.boundary),
        domain,
        known,
    )


def by_hdg(model, domain, goals, tolerance):
    """Add to some goals their values."""
    options = {"tolerance": tolerance, "max_dofs": 150_000, "method": "hdg", "verbose": False}
    found = mf.adapt(model, domain, goal=goals, **options)
    print("| reference by HDG | |", *map(str, found.goals.values()), "|", flush=True)
    return model, domain, {name: (goal, found.goals[name].value) for name, goal in goals.items()}


def block(permeability):
    """Water is pumped past a porous block."""
    domain = mf.rectangle(8, 4, upper=(0.02, 0.01))
    domain = domain.with_region("block", lambda x: (abs(x[0] - 0.01) < 0.005) & (x[1] < 0.005))
    ends = {"left": mf.FlowRate(1e-5), "right": mf.Pressure(101_325), "*": mf.Velocity()}
    drag = {"block": permeability, "*": np.inf}
    model = mf.Flow(viscosity=1e-3, density=1000, permeability=drag, boundary=ends)
    goals = {
        "drop": mf.goals.mean("pressure", "left") - mf.goals.mean("pressure", "right"),
        "friction": mf.goals.force("top", (1, 0)),
    }
    return by_hdg(model, domain, goals, 2e-4)


def step(viscosity):
    """A backward-facing step, at a Reynolds number of 50 for a viscosity of 0.02."""
    domain = mf.rectangle(16, 4, upper=(8, 2))
    domain = domain.with_region("step", lambda x: (x[0] < 2) & (x[1] < 1)).without("step")
    ends = {"left": mf.FlowRate(1), "right": mf.Outlet(), "*": mf.Velocity()}
    goals = {
        "inlet pressure": mf.goals.mean("pressure", "left"),
        "shear": mf.goals.mean("wall_shear_stress", "top"),
    }
    return by_hdg(mf.Flow(viscosity=viscosity, density=1, boundary=ends), domain, goals, 1e-4)


def lid():
    """A cavity with a smooth lid, at a Reynolds number of 400."""
    moving = mf.Velocity(lambda x: (16 * x[0] ** 2 * (1 - x[0]) ** 2, 0))
    model = mf.Flow(viscosity=1 / 400, density=1, boundary={"top": moving, "*": mf.Velocity()})
    goals = {
        "drag": mf.goals.force("top", (1, 0)),
        "speed": mf.goals.at("velocity", (0.5, 0.3), component=0),
    }
    return by_hdg(model, mf.rectangle(10, 10), goals, 1e-4)


def plugged_duct():
    """Brinkman flow along a square duct, whose rate is a double sine series."""
    odd = np.arange(1, 4001, 2.0)
    m, n = np.meshgrid(odd, odd)
    rate = np.sum(64 / (np.pi**4 * m**2 * n**2 * (np.pi**2 * (m**2 + n**2) + 400)))
    ends = {"left": mf.Pressure(1), "right": mf.Pressure(), "*": mf.Velocity()}
    model = mf.Flow(viscosity=1, density=0, permeability=1 / 400, boundary=ends)
    return model, mf.box(2, 3, 3), {"flux": (mf.goals.flux("right"), rate)}


RUNS = {
    "block, Stokes": (channel, {"drag": 1e-3, "inlet pressure": 1e-3}),
    "block, viscosity 0.05": (partial(channel, 0.05), {"drag": 1e-3, "lift": 1e-2}),
    "block, viscosity 0.005": (partial(channel, 0.005), {"drag": 1e-2}),
    "bed": (problems.bed, {"flux": 1e-2, "inlet pressure": 1e-3}),
    "plug": (problems.plug, {"drop": 1e-4}),
    **{
        f"porous block, {k:g}": (partial(block, k), {"drop": 5e-3, "friction": 5e-3})
        for k in (1e-7, 1e-14)
    },
    "step": (partial(step, 0.02), {"inlet pressure": 1e-2, "shear": 1e-2}),
    "step, Carreau": (
        partial(step, mf.CarreauYasuda(0.2, 0.02, 2, 0.4)),
        {"inlet pressure": 5e-3, "shear": 5e-3},
    ),
    "cavity": (lid, {"drag": 1e-3, "speed": 1e-2}),
    "Kovasznay": (problems.kovasznay, {"rise": 1e-4}),
    "Schäfer-Turek": (
        partial(round_problems.schaefer_turek, 8),
        {"drag": 1e-3, "lift": 5e-2, "pressure drop": 1e-2},
    ),
    **{
        f"cylinders, c = {c}": (partial(round_problems.cylinder_array, c), {"permeability": 1e-2})
        for c in (0.1, 0.5)
    },
    **{
        name: (partial(problems.shear_thinning, law), {"flux": 1e-4, "speed": 1e-3})
        for name, law in {
            "power law 0.4": mf.PowerLaw(1, 0.4),
            "power law 1.5": mf.PowerLaw(1, 1.5),
            "Carreau": mf.CarreauYasuda(1, 0.05, 3, 0.35),
        }.items()
    },
    "second-order post": (partial(error_bars.post, 1), {"drag": 2e-3}),
    "3D spheres": (partial(round_problems.sphere_array, 0.216, 2), {"permeability": 0.01}),
    "3D square duct": (problems.duct, {"flux": 1e-3}),
    "3D porous duct": (plugged_duct, {"flux": 1e-2}),
    "3D Schäfer-Turek": (round_problems.schaefer_turek_3d, {"drag": 5e-2}),
}

POINTS = "speed", "pressure drop"
"""The goals that are values at points."""


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[""], help="how the problems' names begin")
    names = tuple(parser.parse_args().names)
    print(
        "| run | tolerance | result | reference | bar / error | meshes | unknowns | stopped by "
        f"| CPU s |\n|{'---|' * 9}"
    )
    results = {}
    for name in (name for name in RUNS if name.startswith(names)):
        make, tolerances = RUNS[name]
        model, domain, known = make()
        for key, tolerance in tolerances.items():
            options = {"tolerance": tolerance, "method": "taylor-hood"}
            results[name, key] = error_bars.run(
                f"{name}, {key}", model, domain, *known[key], **options
            )
    for key, found in results.items():
        if min(found["margins"]) < 1:
            print("The bar missed:", *key, np.round(found["margins"], 2))
    print(f"\n| goals | the bar held | least | median | 90th percentile |\n|{'---|' * 5}")
    groups = {
        "all, on the final mesh": [found["margins"][-1:] for found in results.values()],
        "all": [found["margins"] for found in results.values()],
        "fluxes, forces and means": [
            f["margins"] for k, f in results.items() if k[1] not in POINTS
        ],
    }
    for what, lists in groups.items():
        margins = np.concatenate(lists)
        figures = " | ".join(f"{m:.3g}" for m in np.percentile(margins, [0, 50, 90]))
        print(f"| {what} | {np.sum(margins >= 1)} of {len(margins)} | {figures} |")
