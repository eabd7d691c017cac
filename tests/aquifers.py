"""Problems of groundwater and reservoirs whose goals are known, in SI units.

Each function returns the model, the first mesh, and a dict from names to a goal and its value.
"""

import numpy as np
import ufl
from scipy.special import ellipk

import mixedflows as mf
from mixedflows import goals


def thiem(stretch=1):
    """A well of radius 0.1 m, in a square that has the head of Thiem's cone on its sides.

    The drawdown ends at 500 m, and is 10 m in the bore. With a stretch, the transmissivity is that
    many times larger along x and smaller along y. The screen is then an ellipse in the coordinates
    in which the aquifer is isotropic, and acts as a circle of its mean radius does.
    """
    transmissivity, pumped, radius, reach, (a, b) = 1e-3, 7.377e-3, 0.1, 500, (13, -21)
    scale = pumped / (2 * np.pi * transmissivity)

    def head(x):
        distance = ufl.sqrt((x[0] - a) ** 2 / stretch + stretch * (x[1] - b) ** 2)
        return scale * ufl.ln(distance / reach)

    principal = transmissivity * stretch, transmissivity / stretch
    model = mf.Darcy(
        permeability=transmissivity if stretch == 1 else principal,
        wells=[mf.Well((a, b), rate=-pumped, radius=radius)],
        boundary={"*": mf.Pressure(head)},
    )
    drawdown = scale * np.log(reach / (radius * (stretch**0.5 + stretch**-0.5) / 2))
    domain = mf.rectangle(10, 10, lower=(-reach, -reach), upper=(reach, reach))
    return model, domain, {"drawdown": (-goals.at("pressure", (a, b)), drawdown)}


def five_spot():
    """A quarter of the five-spot pattern: a sealed square, with wells at two opposite corners.

    The pressure is the logarithm of Jacobi's |cn| with the parameter 1/2. Between wells of whole
    rate q that are d apart, it drops by q viscosity (ln(d / radius) - c) / (pi permeability), with
    c = ln K(1/2) = 0.6174.
    """
    side, radius, rate, permeability, viscosity = 200, 0.1, 1e-4, 1e-13, 1e-3
    injector, producer = (0, 0), (side, side)
    model = mf.Darcy(
        permeability=permeability,
        viscosity=viscosity,
        wells=[mf.Well(injector, rate / 4, radius), mf.Well(producer, -rate / 4, radius)],
    )
    logarithm = np.log(np.hypot(side, side) / radius / ellipk(0.5))
    drop = rate * viscosity * logarithm / (np.pi * permeability)
    goal = goals.at("pressure", injector) - goals.at("pressure", producer)
    return model, mf.rectangle(10, 10, upper=(side, side)), {"drop": (goal, drop)}


def shale(layers=None):
    """Flow up through twenty layers of 1 m, one of them a shale. They conduct as the harmonic mean.

    The mesh has the given number of layers, or is the raster's own.
    """
    values = np.where(np.arange(20) == 10, 1e-17, 1e-13)[None]
    grid = mf.Grid(values, lower=(0, 0), upper=(100, 20))
    boundary = {"bottom": mf.Pressure(201_325), "top": mf.Pressure(101_325), "*": mf.Flux()}
    model = mf.Darcy(permeability=grid, viscosity=1e-3, boundary=boundary)
    domain = grid.domain() if layers is None else mf.rectangle(layers, layers, upper=(100, 20))
    return model, domain, {"flux": (goals.flux("top"), 100 * 1e5 / np.sum(1e-3 / values))}
