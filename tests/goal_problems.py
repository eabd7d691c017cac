"""Problems whose goals are known.

Each function returns the model, the first mesh, and a dict from names to a goal and its value.
Values without a source are extrapolated by an independent program.
"""

import numpy as np
import ufl
from scipy.integrate import quad
from scipy.optimize import brentq

import mixedflows as mf
from mixedflows import goals


def squares(counts, upper, keep, lower=(0, 0)):
    """Cut the squares of a grid whose centres qualify, each from lower left to upper right."""
    (nx, ny), axes = counts, map(np.linspace, lower, upper, np.add(counts, 1))
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
    first = (np.arange(nx)[:, None] * (ny + 1) + np.arange(ny)).ravel()
    first = first[keep(((points[first] + points[first + ny + 2]) / 2).T)]
    cells = (first[:, None, None] + np.array([(0, ny + 1, ny + 2), (0, ny + 2, 1)])).reshape(-1, 3)
    used, cells = np.unique(cells, return_inverse=True)
    return mf.from_cells(points[used], cells.reshape(-1, 3))


def on(axis, level):
    return lambda x: np.isclose(x[axis], level)


def l_shape():
    domain = squares((4, 4), (1, 1), lambda x: (x[0] < 0) | (x[1] > 0), lower=(-1, -1))
    domain = domain.with_boundary("in", on(0, 1)).with_boundary("out", on(1, -1))
    domain = domain.with_boundary("half", lambda x: on(1, -1)(x) & (x[0] < -0.5))
    domain = domain.with_boundary("roof", lambda x: on(1, 1)(x) & (x[0] < 0))
    model = mf.Darcy(
        permeability=1, boundary={"in": mf.Pressure(1), "out": mf.Pressure(), "*": mf.Flux()}
    )
    return (
        model,
        domain,
        {
            "flux": (goals.flux("out"), 0.39085048),
            "half flux": (goals.flux("half"), 0.19095426),
            "mean pressure": (goals.mean("pressure", "roof"), 0.55060234),
            "point": (goals.at("pressure", (0.3, 5 / 7)), 0.73902476),
        },
    )


def checkerboard(contrast):
    """It conducts as the geometric mean."""
    ends = {"left": mf.Pressure(1), "right": mf.Pressure(), "*": mf.Flux()}
    model = mf.Darcy(
        permeability=mf.Grid([[1, contrast], [contrast, 1]], (0, 0), (1, 1)), boundary=ends
    )
    return model, mf.rectangle(2, 2), {"flux": (goals.flux("right"), contrast**0.5)}


def inflow():
    profile = mf.Velocity(lambda x: (4 * x[1] * (1 - x[1]), 0))
    return {"in": profile, "out": mf.Outlet(), "*": mf.Velocity()}


def channel(viscosity=None):
    """A channel round a block: Stokes flow, or Navier-Stokes flow at a viscosity."""
    domain = squares(
        (16, 4), (4, 1), lambda x: (abs(x[0] - 1.25) > 0.25) | (abs(x[1] - 0.375) > 0.125)
    )
    domain = domain.with_boundary("in", on(0, 0)).with_boundary("out", on(0, 4))
    domain = domain.with_boundary(
        "block", lambda x: (abs(x[0] - 2) < 1.5) & (abs(x[1] - 0.5) < 0.4)
    )
    drag, lift = goals.force("block", (1, 0)), goals.force("block", (0, 1))
    known = {
        None: {
            "drag": (drag, 32.71080),
            "inlet pressure": (goals.mean("pressure", "in"), 76.81677),
        },
        0.05: {"drag": (drag, 1.738377), "lift": (lift, 0.50717)},
        0.005: {"drag": (drag, 0.315085)},
    }
    if viscosity is None:
        return mf.Stokes(viscosity=1, boundary=inflow()), domain, known[None]
    return mf.BrinkmanForchheimer(viscosity=viscosity, boundary=inflow()), domain, known[viscosity]


def bed():
    domain = (
        mf.rectangle(8, 4, upper=(2, 1))
        .with_boundary("in", on(0, 0))
        .with_boundary("out", on(0, 2))
    )
    domain = domain.with_region("bed", lambda x: (abs(x[0] - 1) < 0.5) & (x[1] < 0.5))
    domain = domain.with_interface("cut", lambda x: on(0, 1)(x) & (x[1] < 0.5))
    model = mf.Flow(
        viscosity=0.05,
        density=1,
        permeability={"bed": 1e-3, "*": np.inf},
        forchheimer={"bed": 100, "*": 0},
        boundary=inflow(),
    )
    return (
        model,
        domain,
        {
            "flux": (goals.flux("cut"), 0.03731188),
            "inlet pressure": (goals.mean("pressure", "in"), 4.342876),
        },
    )


def plug(permeability=1e-12):
    """The drop is that of a porous channel, and of Poiseuille flow before and after it."""
    domain = (
        mf.rectangle(8, 4, upper=(2, 1))
        .with_boundary("in", on(0, 0))
        .with_boundary("out", on(0, 2))
    )
    domain = domain.with_region("plug", lambda x: abs(x[0] - 1) < 0.5)
    model = mf.Flow(
        viscosity=1, density=0, permeability={"plug": permeability, "*": np.inf}, boundary=inflow()
    )
    drop = 2 / (3 * permeability * (1 - 2 * permeability**0.5)) + 8
    return (
        model,
        domain,
        {"drop": (goals.mean("pressure", "in") - goals.mean("pressure", "out"), drop)},
    )


def duct():
    """Creeping flow along a square duct, whose rate is a series."""
    ends = {"left": mf.Pressure(1), "right": mf.Pressure(), "*": mf.Velocity()}
    odd = np.arange(1, 999, 2)
    rate = (1 - 192 / np.pi**5 * np.sum(np.tanh(odd * np.pi / 2) / odd**5.0)) / 12
    model = mf.Flow(viscosity=1, density=0, boundary=ends)
    return model, mf.box(1, 3, 3), {"flux": (goals.flux("right"), rate)}


def columns():
    """A checkerboard of columns."""
    grid = mf.Grid([[[1], [9]], [[9], [1]]], (0, 0, 0), (1, 1, 1))
    ends = {"left": mf.Pressure(1), "right": mf.Pressure(), "*": mf.Flux()}
    model = mf.Darcy(permeability=grid, boundary=ends)
    return model, mf.box(2, 2, 1), {"flux": (goals.flux("right"), 3)}


def l_prism():
    """The L-shape, one unit deep."""
    model, _, known = l_shape()
    solid = mf.Grid(np.ma.masked_equal([[[1], [1]], [[0], [1]]], 0), (-1, -1, 0), (1, 1, 1))
    domain = solid.domain().with_boundary("in", on(0, 1)).with_boundary("out", on(1, -1))
    return model, domain, {"flux": known["flux"]}


def between_heads(permeability, **options):
    ends = {"left": mf.Pressure(1), "right": mf.Pressure(), "*": mf.Flux()}
    return mf.Darcy(permeability=permeability, boundary=ends, **options)


def rough_raster(deviation, size=12, cells=None, dim=2):
    """A log-normal raster whose mirror image in the diagonal is its reciprocal.

    By Keller's theorem it conducts as a permeability of one. The mesh is the raster's own, or has
    so many cells a side.
    """
    noise = np.random.default_rng(size).normal(0, deviation, (size, size))
    values = np.exp((noise - noise.T) / 2**0.5)
    grid = mf.Grid(values if dim == 2 else values[..., None], (0,) * dim, (1, 1, 1 / size)[:dim])
    domain = grid.domain() if cells is None else mf.rectangle(cells, cells)
    return between_heads(grid), domain, {"flux": (goals.flux("right"), size ** (2.0 - dim))}


def contact(axis, where=np.where):
    """Two layers that a function tells apart, off the mesh's lines: in series, or side by side."""
    model = between_heads(lambda x: where(x[axis] < 0.38, 1.0, 10.0))
    flux = 0.38 + 0.62 * 10 if axis else 1 / (0.38 + 0.62 / 10)
    return model, mf.rectangle(5, 5), {"flux": (goals.flux("right"), flux)}


def pond():
    """A source that ends inside cells. The right end takes the integral of x times it."""
    model = between_heads(1, source=lambda x: np.where(abs(x[0] - 0.45) < 0.08, 5.0, 0.0))
    return model, mf.rectangle(5, 5), {"flux": (goals.flux("right"), 1 + 5 * 0.16 * 0.45)}


def shear_thinning(law):
    """A channel of width one, in which the shear stress is 4 times the distance y from the middle.

    By parts, the flow rate is twice the integral of y times the shear rate.
    """

    def shear_rate(y):
        return brentq(lambda rate: law.viscosity(rate) * rate - 4 * y, 0, 1e4, xtol=1e-14)

    ends = {"left": mf.Pressure(8), "right": mf.Pressure(), "*": mf.Velocity()}
    model = mf.Flow(viscosity=law, density=0, boundary=ends)
    known = {
        "flux": (goals.flux("right"), 2 * quad(lambda y: y * shear_rate(y), 0, 0.5)[0]),
        "speed": (goals.at("velocity", (0.9, 0.3), component=0), quad(shear_rate, 0.2, 0.5)[0]),
    }
    return model, mf.rectangle(4, 3, upper=(2, 1)), known


def kovasznay():
    """Kovasznay's flow at a Reynolds number of 40, whose pressure is -exp(2 k x) / 2."""
    k = 20 - np.hypot(20, 2 * np.pi)

    def velocity(x):
        wave = ufl.exp(k * x[0])
        angle = 2 * np.pi * x[1]
        return 1 - wave * ufl.cos(angle), k * wave * ufl.sin(angle) / (2 * np.pi)

    model = mf.Flow(viscosity=1 / 40, density=1, boundary={"*": mf.Velocity(velocity)})
    rise = goals.mean("pressure", "right") - goals.mean("pressure", "left")
    known = {"rise": (rise, (np.exp(-k) - np.exp(2 * k)) / 2)}
    return model, mf.rectangle(3, 4, (-0.5, -0.5), (1, 1.5)), known
