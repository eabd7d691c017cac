"""Round domains, and flows in them that are known in closed form."""

from mpi4py import MPI

import numpy as np
import ufl
from scipy.spatial import Delaunay

import mixedflows as mf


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
