"""The papers' test problems."""

import math

import numpy as np
import printed
import ufl
from scipy.spatial import Delaunay
from support import cellular
from ufl import cos, exp, pi, sin

import mixedflows as mf
from mixedflows.fem import forms


def _from_transformed(velocity, transformed, barus):
    """The paper states p = exp(-barus P) - 1."""
    return mf.Exact(velocity, lambda x: -ufl.ln(1 + transformed(x)) / barus)


def _distance(x):
    return ufl.sqrt((x[0] - 0.025) ** 2 + (x[1] - 0.025) ** 2)


def _cube_velocity(x):
    s, c = ([f(2 * pi * xi) for xi in x] for f in (sin, cos))
    return c[0] * s[1] * s[2], s[0] * c[1] * s[2], -2 * s[0] * s[1] * c[2]


DARCY = {
    "square": _from_transformed(cellular, lambda x: x[0] ** 2 + x[0] * x[1], 10),
    "source": _from_transformed(
        lambda x: (exp(x[0]) * sin(2 * x[1]), cos(x[0] + x[1])),
        lambda x: sin(3 * x[0] + x[1]) / 2 + x[0] * x[1],
        3,
    ),
    "pacman": _from_transformed(
        lambda x: ((0.025 - x[1]) / _distance(x), (x[0] - 0.025) / _distance(x)),
        lambda x: (1 - x[0] ** 2 - x[1] ** 2) / _distance(x) ** 2,
        10,
    ),
    "cube": _from_transformed(
        _cube_velocity,
        lambda x: sin(2 * pi * x[0]) * sin(2 * pi * x[1]) * sin(2 * pi * x[2]) + x[0] * x[1] * x[2],
        10,
    ),
}


def darcy(case):
    """The model and the exact solution of one of the cases above."""
    permeability, barus = (2, 3) if case == "source" else (10, 10)
    boundary = {"arc" if case == "pacman" else "bottom": mf.Pressure(), "*": mf.Flux()}
    return mf.Darcy(permeability, barus=barus, boundary=boundary).manufactured(DARCY[case]), DARCY[
        case
    ]


def pacman():
    """The unit disc less its first quadrant, as a fan of six triangles."""
    points = [(0, 0), *((np.cos(a), np.sin(a)) for a in np.linspace(np.pi / 2, 2 * np.pi, 7))]
    fan = mf.from_cells(points, [(0, i, i + 1) for i in range(1, 7)])
    fan = fan.with_boundary("arc", lambda x: np.hypot(x[0], x[1]) > 0.9)
    return fan.with_shape("arc", lambda x: x / np.hypot(*x))


def spe10(folder, millidarcy=1, viscosity=1, drop=1):
    """Layer 36 of SPE10's model 2, with a pressure drop along y."""
    values = np.loadtxt(folder / "spe10_layer36.csv.gz", delimiter=",")[:, 0].reshape(220, 60).T
    upper = 60 * 6.096, 220 * 3.048
    boundary = {"bottom": mf.Pressure(2 * drop), "top": mf.Pressure(drop), "*": mf.Flux()}
    model = mf.Darcy(mf.Grid(millidarcy * values, (0, 0), upper), viscosity, boundary=boundary)
    return model, mf.rectangle(60, 220, upper=upper)


FORCHHEIMER = {
    2: mf.Exact(cellular, lambda x: cos(pi * x[0]) * sin(pi * x[1] / 2)),
    3: mf.Exact(cellular, lambda x: cos(pi * x[0]) * exp(x[1] + x[2])),
}


def forchheimer(dim, darcy=1, drag=10):
    """Example 1 (2D) or 2 (3D) of the Brinkman-Forchheimer paper."""
    model = mf.BrinkmanForchheimer(1, 1 / darcy, drag, 3 if dim == 2 else 3.5)
    return model.manufactured(FORCHHEIMER[dim]), FORCHHEIMER[dim]


def unstructured_square(n, seed=1, jitter=0.22):
    """A Delaunay mesh of a jittered lattice, with n cells along each side."""
    points = np.mgrid[: n + 1, : n + 1].reshape(2, -1).T / n
    inner = ((points > 0) & (points < 1)).all(axis=1)
    points[inner] += np.random.default_rng(seed).uniform(-jitter, jitter, (inner.sum(), 2)) / n
    return mf.from_cells(points, Delaunay(points).simplices)


JITTERS = 0.1, 0.2, 0.3
"""How far the points of those meshes are moved, in cells."""


def forchheimer_errors(degree, n, dofs, jitter):
    """The errors of Example 1, scaled to the unknowns of a mesh that the paper does not give."""
    model, exact = forchheimer(2)
    solution = mf.solve(model, unstructured_square(n, jitter=jitter), degree=degree)
    found, mesh = mf.errors(solution, exact), solution.domain.mesh
    error = ufl.as_vector(exact.velocity(ufl.SpatialCoordinate(mesh))) - solution.velocity
    papers_rule = ufl.dx(metadata={"quadrature_degree": 5, "quadrature_rule": "Xiao-Gimbutas"})
    found["velocity"] = (
        forms.integrate(mesh, {"u": forms.square(error) ** 2 * papers_rule})["u"] ** 0.25
    )
    return [
        (solution.dofs / dofs) ** ((degree + 1) / 2) * found[name]
        for name in printed.FORCHHEIMER_ERRORS
    ]


def _inner_velocity(x):
    s, c = ([f(pi * xi) for xi in x] for f in (sin, cos))
    if len(x) == 2:
        return c[0] * s[1], -s[0] * c[1]
    return c[0] * s[1] * s[2], s[0] * c[1] * s[2], -2 * s[0] * s[1] * c[2]


def coupled(singular=False, viscosity=0.01, drag=(10, 50)):
    """Example 1 of the Brinkman-Darcy paper, and its like in 2D."""

    def pressure(x):
        pole = 1 / (x[0] ** 2 + x[1] ** 2 + (x[2] + 0.55) ** 2) if singular else 0
        return math.prod(sin(pi * xi) for xi in x) + pole

    permeability = {"brinkman": viscosity / drag[0], "*": viscosity / drag[1]}
    exact = mf.Exact(_inner_velocity, pressure)
    return mf.BrinkmanDarcy(viscosity, permeability, "brinkman").manufactured(exact), exact


def coupled_domain(dim, n):
    """In 3D, a Brinkman box inside a Darcy cube; in 2D, a Brinkman layer on top."""
    if dim == 2:
        square = mf.rectangle(4 * n, 4 * n, (-0.5, -0.5), (0.5, 0.5))
        return square.with_region("brinkman", lambda x: x[1] > 0.25)
    mesh = mf.box(3 * n, 3 * n, 4 * n, upper=(3, 3, 4)).mesh
    x = mesh.geometry.x
    x[:, :2] = np.interp(x[:, :2], range(4), (-0.5, -0.125, 0.125, 0.5))
    x[:, 2] = np.interp(x[:, 2], (0, 1, 3, 4), (-0.5, -0.4, 0.4, 0.5))
    return mf.Domain(mesh).with_region(
        "brinkman", lambda x: (np.abs(x).T < (0.125, 0.125, 0.4)).all(axis=1)
    )
