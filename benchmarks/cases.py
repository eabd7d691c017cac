"""The benchmark problems, stated once for mixedflows and for its peers.

A formula takes the coordinates and a module with sin, cos, exp, log and sqrt: UFL's or NGSolve's.
"""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from math import pi
from pathlib import Path


def potential(x, m):
    return math.prod(m.sin(pi * xi) for xi in x) + x[0] * x[1]


def potential_flow(x, m):
    def slope(i):
        return pi * math.prod((m.cos if j == i else m.sin)(pi * xj) for j, xj in enumerate(x))

    return [-slope(i) - (x[1 - i] if i < 2 else 0) for i in range(len(x))]


def source(x, m):
    return len(x) * pi**2 * math.prod(m.sin(pi * xi) for xi in x)


def cellular(x, m):
    s, c = ([f(pi * xi) for xi in x] for f in (m.sin, m.cos))
    if len(x) == 2:
        return [s[0] * c[1], -c[0] * s[1]]
    return [s[0] * c[1] * c[2], -2 * c[0] * s[1] * c[2], c[0] * c[1] * s[2]]


def shifted_cellular(x, m):
    return cellular([xi - 0.5 for xi in x], m)


def wave(x, m):
    return m.cos(pi * x[0]) * m.exp(sum(x[1:]))


def transformed(x, m):
    return x[0] ** 2 + x[0] * x[1]


def barus_pressure(x, m):
    return -m.ln(1 + transformed(x, m)) / BARUS


BARUS = 10
"""With the two functions above and a drag of 0.1, this is Example 1 of the Darcy paper."""


@dataclass(frozen=True)
class Case:
    """A model on a mesh.

    Attributes:
        model: "darcy", "barus", "stokes", "forchheimer", "coupled" or "carreau". For "barus" the
            clock counts the making of the mesh too.
        mesh: "unit", "graded", "boxes", "spe10" or "fractures". The last two are outside data.
    """

    model: str
    dim: int
    n: int
    degree: int = 0
    mesh: str = "unit"

    @property
    def exact(self) -> tuple[Callable, Callable] | None:
        """The velocity and the pressure, where they are known."""
        if self.mesh in OUTSIDE:
            return None
        if self.model == "darcy":
            return potential_flow, potential
        if self.model == "barus":
            return cellular, barus_pressure
        return shifted_cellular if self.model == "coupled" else cellular, wave


OUTSIDE = {"spe10": "spe10_layer36.csv.gz", "fractures": "fracture_network.msh"}


def outside_file(case: Case) -> Path:
    return Path(os.environ["MIXEDFLOWS_DATA"]) / OUTSIDE[case.mesh]


CASES = {
    "Darcy 512 x 512": Case("darcy", 2, 512),
    "Darcy with Barus's law 512 x 512, and meshing": Case("barus", 2, 512),
    "Darcy 40^3": Case("darcy", 3, 40),
    "Stokes 256 x 256": Case("stokes", 2, 256),
    "Brinkman-Forchheimer 18^3": Case("forchheimer", 3, 18),
    "Brinkman-Darcy, 3D": Case("coupled", 3, 9, mesh="boxes"),
    "nonlinear Brinkman 177 x 177": Case("carreau", 2, 177),
    "Darcy 200 x 200, degree 1": Case("darcy", 2, 200, 1),
    "Darcy 16^3, degree 1": Case("darcy", 3, 16, 1),
    "Stokes 100 x 100, degree 1": Case("stokes", 2, 100, 1),
    "Brinkman-Forchheimer 8^3, degree 1": Case("forchheimer", 3, 8, 1),
    "Stokes, graded, 2D": Case("stokes", 2, 64, mesh="graded"),
    "Darcy, graded, 3D": Case("darcy", 3, 8, mesh="graded"),
    "SPE10": Case("darcy", 2, 1, mesh="spe10"),
    "SPE10, degree 1": Case("darcy", 2, 1, 1, mesh="spe10"),
    "fracture network": Case("forchheimer", 2, 1, mesh="fractures"),
    "fracture network, degree 1": Case("forchheimer", 2, 1, 1, mesh="fractures"),
}
