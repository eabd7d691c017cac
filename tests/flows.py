"""Problems for `Flow` and the HDG scheme whose answers are known."""

import numpy as np
import ufl
from support import cellular

import mixedflows as mf

WATER = {"viscosity": 1e-3, "density": 1000}
ATMOSPHERE = 101_325
WALL = {"*": mf.Velocity()}
BLOOD = mf.CarreauYasuda(0.056, 0.00345, relaxation_time=3.313, index=0.3568)


def parabola(speed, height):
    return mf.Velocity(lambda x: (6 * speed * x[1] * (height - x[1]) / height**2, 0))


def between(high, low=0):
    return {"left": mf.Pressure(high), "right": mf.Pressure(low), **WALL}


def smooth(dim, permeability):
    """A cellular flow under a pressure that grows with the drag."""

    def pressure(x):
        return (1 + 1 / permeability) * np.prod([ufl.cos(ufl.pi * xi) for xi in x])

    def velocity(x):
        s, c = ([f(ufl.pi * xi) for xi in x] for f in (ufl.sin, ufl.cos))
        return s[0] * c[1] * c[2], c[0] * s[1] * c[2], -2 * c[0] * c[1] * s[2]

    exact = mf.Exact(cellular if dim == 2 else velocity, pressure)
    model = mf.BrinkmanForchheimer(viscosity=1, permeability=permeability, convection=False)
    return model.manufactured(exact), exact


def poiseuille(reynolds, by_pressure, ambient=ATMOSPHERE):
    """Return the errors of the flow rate and of the pressure drop, in a channel of water."""
    height, length = 0.01, 0.1
    speed = reynolds * 1e-6 / height
    drop = 12e-3 * speed * length / height**2
    boundary = between(ambient + drop, ambient)
    if not by_pressure:
        boundary |= {"left": parabola(speed, height), "right": mf.Outlet((-ambient, 0))}
    solution = mf.solve(
        mf.Flow(**WATER, boundary=boundary), mf.rectangle(40, 8, upper=(length, height))
    )
    found = solution.mean("pressure", "left") - solution.mean("pressure", "right")
    return solution.flux("right") / (speed * height) - 1, found / drop - 1


def plug_problem(permeability, by_pressure, gravity=0, ambient=0):
    """A plug across a channel of water: the model, the domain, the flow rate and the drop."""
    height, thickness, speed, inertial = 0.02, 0.02, 1e-3, 0.55 / permeability**0.5
    drop = (1e-3 * speed / permeability + 1000 * inertial * speed**2) * thickness
    drop = drop / (1 - 2 * permeability**0.5 / height) + 12e-3 * speed * 0.08 / height**2

    def level(pressure):
        return mf.Pressure(lambda x: ambient + pressure - 1000 * gravity * x[1])

    model = mf.Flow(
        **WATER,
        permeability={"plug": permeability, "*": np.inf},
        forchheimer={"plug": inertial, "*": 0},
        force=(0, -1000 * gravity),
        boundary={
            "left": level(drop) if by_pressure else parabola(speed, height),
            "right": level(0),
            **WALL,
        },
    )
    domain = mf.rectangle(20, 4, upper=(0.1, height))
    return (
        model,
        domain.with_region("plug", lambda x: abs(x[0] - 0.05) < 0.01),
        speed * height,
        drop,
    )


def plug(*arguments, **options):
    """Return the error of the plug's pressure drop over its flow rate."""
    model, domain, rate, drop = plug_problem(*arguments, **options)
    solution = mf.solve(model, domain)
    found = solution.mean("pressure", "left") - solution.mean("pressure", "right")
    return found / solution.flux("right") / (drop / rate) - 1


def bed(permeability, n=8):
    """Return the error of the flow rate of water over a porous bed, on n x n squares."""
    depth, slope, layer = 0.01, 100.0, permeability**0.5  # The slope is -dp/dx over the viscosity.
    seepage = slope * permeability
    surface = (slope * depth / 2 + seepage / layer) / (1 / layer + 1 / depth)
    rate = slope * depth**3 / 12 + surface * depth / 2
    rate += seepage * (depth - layer) + (surface - seepage) * layer
    domain = mf.rectangle(n, n, (0, -depth), (0.04, depth)).with_region("bed", lambda x: x[1] < 0)
    model = mf.Flow(
        **WATER,
        permeability={"bed": permeability, "*": np.inf},
        boundary=between(1e-3 * slope * 0.04),
    )
    return mf.solve(model, domain).flux("right") / rate - 1


def blood_channel(law):
    """Return the flow rate through a channel 4 mm wide, under 200 Pa/m."""
    model = mf.Flow(viscosity=law, density=1060, boundary=between(ATMOSPHERE + 1.6, ATMOSPHERE))
    return mf.solve(model, mf.rectangle(4, 16, upper=(0.008, 0.004))).flux("right")


def cavity(reynolds):
    return mf.Flow(viscosity=1 / reynolds, density=1, boundary={"top": mf.Velocity((1, 0)), **WALL})


def extrema(solution):
    """Return the least u, and the largest and least v, on the cavity's centre lines."""
    t, half = np.linspace(0, 1, 2001)[1:-1], np.full(1999, 0.5)
    u = solution.at("velocity", np.column_stack([half, t]))[:, 0]
    v = solution.at("velocity", np.column_stack([t, half]))[:, 1]
    return u.min(), v.max(), v.min()
