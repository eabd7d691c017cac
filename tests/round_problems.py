"""Round domains, and flows in them that are known in closed form or from benchmarks.

A benchmark returns its model, its first mesh, and a dict from names to a goal and its value.
"""

from dataclasses import replace
from itertools import permutations

from mpi4py import MPI

import numpy as np
import ufl
from scipy.spatial import Delaunay

import mixedflows as mf
from mixedflows import goals
from mixedflows.domain.domain import domain_of, record_of


def annulus(rings, inner=1.0, outer=2.0, centre=(0.0, 0.0), comm=MPI.COMM_WORLD):
    """Return an annulus of 8 sectors a ring, with the shaped parts "inner" and "outer"."""
    sectors = 8 * rings
    r, angle = np.meshgrid(
        np.linspace(inner, outer, rings + 1),
        2 * np.pi * np.arange(sectors) / sectors,
        indexing="ij",
    )
    points = centre + np.column_stack([(r * np.cos(angle)).ravel(), (r * np.sin(angle)).ravel()])
    a = np.arange(rings * sectors)
    b = a - a % sectors + (a + 1) % sectors
    cells = np.vstack([np.c_[a, a + sectors, b + sectors], np.c_[a, b + sectors, b]])

    def radius(x):
        return np.hypot(x[0] - centre[0], x[1] - centre[1])

    return (
        mf.from_cells(points, cells, comm=comm)
        .with_boundary("inner", lambda x: radius(x) < (inner + outer) / 2)
        .with_boundary("outer", lambda x: radius(x) > (inner + outer) / 2)
        .with_shape("inner", mf.sphere(centre, inner))
        .with_shape("outer", mf.sphere(centre, outer))
    )


def disc(rings, comm=MPI.COMM_WORLD):
    """Return the unit disc, with 6 i vertices on its i-th circle, and the shaped part "rim"."""
    circles = [
        i / rings * np.exp(1j * np.pi * np.arange(6 * i) / (3 * i)) for i in range(1, rings + 1)
    ]
    z = np.concatenate([[0], *circles])
    points = np.column_stack([z.real, z.imag])
    domain = mf.from_cells(points, Delaunay(points).simplices, comm=comm)
    return domain.with_boundary("rim", lambda x: True).with_shape("rim", mf.sphere((0, 0), 1))


def extruded(plane, triangles, levels):
    """Return the points and tetrahedra of prisms over some triangles, between levels of z."""
    size, layers = len(plane), len(levels) - 1
    points = np.column_stack([np.tile(plane, (layers + 1, 1)), np.repeat(levels, size)])
    prisms = np.hstack([np.sort(triangles), np.sort(triangles) + size])
    cells = [prisms[:, i : i + 4] + j * size for i in range(3) for j in range(layers)]
    return points, np.vstack(cells)


def radius(x):
    """Return the distance from the z axis, in UFL."""
    return ufl.sqrt(x[0] ** 2 + x[1] ** 2)


def swirl(rate):
    """Return the velocity that turns about the origin at an angular speed rate(r)."""
    return lambda x: (-rate(radius(x)) * x[1], rate(radius(x)) * x[0])


COUETTE = mf.Exact(swirl(lambda r: (4 / r**2 - 1) / 3), 0)
TURNING = {"inner": mf.Velocity(lambda x: (-x[1], x[0])), "outer": mf.Velocity()}

SLIPPING = mf.Exact(swirl(lambda r: 1 + (r - 2) ** 2), 0)
SLIP = {
    "force": swirl(lambda r: 12 / r - 8),
    "boundary": {"inner": mf.Velocity(SLIPPING.velocity), "outer": mf.Slip()},
}

RADIAL = mf.Exact(
    lambda x: (x[0] / radius(x) ** 2, x[1] / radius(x) ** 2), lambda x: -ufl.ln(radius(x))
)


def shell(dim, n, radius, comm=MPI.COMM_WORLD):
    """Return [0, 1/2]^dim less a ball, with the parts "inlet", "outlet" and the shaped "solid"."""
    lattice = np.indices([n + 1] * dim).reshape(dim, -1).T
    level, strides = lattice.max(axis=1), (n + 1) ** np.arange(dim)[::-1]
    origins = np.flatnonzero((level >= n // 2) & (level < n))
    cells = np.vstack([origins[:, None] + np.cumsum([0, *path]) for path in permutations(strides)])
    used, cells = np.unique(cells, return_inverse=True)
    outer, share = lattice[used] / (2 * level[used, None]), 2 * level[used, None] / n - 1
    inner = radius * outer / np.linalg.norm(outer, axis=1, keepdims=True)
    return _array_cell(mf.from_cells(inner + share * (outer - inner), cells, comm=comm), radius)


def _array_cell(domain, radius):
    d = domain.dim
    return (
        domain.with_boundary("inlet", lambda x: np.isclose(x[0], 0))
        .with_boundary("outlet", lambda x: np.isclose(x[0], 0.5))
        .with_boundary("solid", lambda x: ((x[:d] > 1e-9) & (x[:d] < 0.5 - 1e-9)).all(axis=0))
        .with_shape("solid", mf.sphere([0] * d, radius))
    )


SANGANI_ACRIVOS = {
    0.1: 24.83,
    0.2: 51.53,
    0.3: 102.90,
    0.4: 217.89,
    0.5: 532.55,
    0.6: 1763,
    0.7: 13520,
}
"""By solid fraction, a cylinder's drag over viscosity and mean speed (1982, Table 1)."""

ZICK_HOMSY = {0.027: 2.008, 0.064: 2.810, 0.125: 4.292, 0.216: 7.442, 0.343: 15.4, 0.45: 28.1}
"""By solid fraction, the drag of a sphere in a cubic array over that of a lone one (1982)."""

THROUGH_ARRAY = mf.Flow(
    viscosity=1,
    density=0,
    boundary={
        "inlet": mf.Pressure(0.5),
        "outlet": mf.Pressure(0),
        "solid": mf.Velocity(),
        "*": mf.Slip(),
    },
)
"""Creeping flow under a unit gradient, in the symmetric part of a cell of period 1."""


def cylinder_array(solid, h=0.1, comm=MPI.COMM_WORLD):
    """A square array of cylinders, on a Delaunay mesh with edges of about h."""
    radius = (solid / np.pi) ** 0.5

    def spaced(start, stop, scale=1):
        return np.linspace(start, stop, int(np.ceil(scale * (stop - start) / h - 1e-9)) + 1)

    angles, side, gap = spaced(0, np.pi / 2, radius), spaced(0, 0.5), spaced(radius, 0.5)[1:-1]
    arc = radius * np.column_stack([np.sin(angles[::-1]), np.sin(angles)])
    lattice = np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)
    inside = (lattice.min(axis=1) > 0) & (np.hypot(*lattice.T) > radius + h / 2)
    axes = np.vstack([np.outer(gap, (1, 0)), np.outer(gap, (0, 1))])
    points = np.vstack([arc, axes, lattice[inside | (lattice.max(axis=1) == 0.5)]])
    cells = Delaunay(points).simplices
    domain = mf.from_cells(points, cells[(cells >= len(arc)).any(axis=1)], comm=comm)
    known = {"permeability": (2 * goals.flux("outlet"), 1 / SANGANI_ACRIVOS[solid])}
    return THROUGH_ARRAY, _array_cell(domain, radius), known


def sphere_array(solid, n=4, comm=MPI.COMM_WORLD):
    """A simple cubic array of spheres, on the mesh of `shell`."""
    radius = (3 * solid / (4 * np.pi)) ** (1 / 3)
    permeability = 1 / (6 * np.pi * radius * ZICK_HOMSY[solid])
    known = {"permeability": (4 * goals.flux("outlet"), permeability)}
    return THROUGH_ARRAY, shell(3, n, radius, comm), known


def _round_cylinder(centre, length, segments):
    """Triangulate a channel 0.41 wide: rings round a hole of radius 0.05, then a graded lattice."""
    rings, radius, step = [], 0.05, 2 * np.pi / segments
    while radius * (1 + step / 2) < 0.18:
        angles = (np.arange(segments) + len(rings) % 2 / 2) * step
        rings.append(centre + radius * np.column_stack([np.cos(angles), np.sin(angles)]))
        radius *= 1 + step
    xs = [0]
    while xs[-1] < length:
        xs.append(xs[-1] + step * (0.17 + max(xs[-1] - centre[0] - 0.2, 0) / 4))
    columns = []
    for x, width in zip(xs, np.gradient(xs), strict=True):
        ys = np.linspace(0, 0.41, max(round(0.41 / width), segments // 5, 2) + 1)
        free = np.hypot(x * length / xs[-1] - centre[0], ys - centre[1]) > radius / (1 + step / 2)
        ys = ys[free | (ys == 0) | (ys == 0.41) | (x == 0)]
        columns.append(np.column_stack([np.full_like(ys, x / xs[-1] * length), ys]))
    points = np.vstack([*rings, *columns])
    cells = Delaunay(points).simplices
    return points, cells[(cells >= segments).any(axis=1)]


def _channel(domain, centre, length, shape):
    return (
        domain.with_boundary("inlet", lambda x: np.isclose(x[0], 0))
        .with_boundary("outlet", lambda x: np.isclose(x[0], length))
        .with_boundary("cylinder", lambda x: np.hypot(x[0] - centre[0], x[1] - centre[1]) < 0.05)
        .with_shape("cylinder", shape)
    )


def schaefer_turek(segments=16, comm=MPI.COMM_WORLD):
    """Benchmark 2D-1 of Schäfer and Turek (1996), with so many edges on the cylinder."""
    centre = (0.2, 0.2)
    domain = mf.from_cells(*_round_cylinder(centre, 2.2, segments), comm=comm)
    inflow = mf.Velocity(lambda x: (1.2 * x[1] * (0.41 - x[1]) / 0.41**2, 0))
    boundary = {"inlet": inflow, "outlet": mf.Outlet(), "*": mf.Velocity()}
    drop = goals.at("pressure", (0.15, 0.2)) - goals.at("pressure", (0.25, 0.2))
    known = {
        "drag": (500 * goals.force("cylinder", (1, 0)), 5.57953523384),
        "lift": (500 * goals.force("cylinder", (0, 1)), 0.010618948146),
        "pressure drop": (drop, 0.11752016697),
    }
    model = mf.Flow(viscosity=1e-3, density=1, boundary=boundary)
    return model, _channel(domain, centre, 2.2, mf.sphere(centre, 0.05)), known


def schaefer_turek_3d(segments=10, layers=3, comm=MPI.COMM_WORLD):
    """Benchmark 3D-1Z, on the half below its plane of symmetry, in layers that thin at the wall."""
    centre, height = (0.5, 0.2), 0.41
    levels = height / 2 * np.linspace(0, 1, layers + 1) ** 1.5
    points, cells = extruded(*_round_cylinder(centre, 2.5, segments), levels)
    shape = mf.cylinder((*centre, 0), (0, 0, 1), 0.05)
    domain = _channel(mf.from_cells(points, cells, comm=comm), centre, 2.5, shape)
    domain = domain.with_boundary("middle", lambda x: np.isclose(x[2], height / 2))
    inflow = mf.Velocity(
        lambda x: (7.2 * x[1] * x[2] * (height - x[1]) * (height - x[2]) / height**4, 0, 0)
    )
    boundary = {"inlet": inflow, "outlet": mf.Outlet(), "middle": mf.Slip(), "*": mf.Velocity()}
    scale = 4 / (0.2**2 * 0.1 * height)
    known = {
        "drag": (scale * goals.force("cylinder", (1, 0, 0)), 6.18533),
        "lift": (scale * goals.force("cylinder", (0, 1, 0)), 0.009401),
    }
    return mf.Flow(viscosity=1e-3, density=1, boundary=boundary), domain, known


def lifted(domain, order):
    """Return the curved cells of some order, as a domain."""
    return domain_of(record_of(domain).lifted(order))


def without_shapes(domain):
    """Return the same cells and groups, which know of no shape."""
    return domain_of(replace(record_of(domain), shapes={}))
