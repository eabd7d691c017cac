"""A plane mesh as the meridian section of a body of revolution: where its axis lies."""

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from mixedflows.domain import geometry
from mixedflows.exceptions import InputError
from mixedflows.runtime.parallel import first_row, maximum

ON_AXIS = 1e-9
"""A point lies on the axis if its radius is below this fraction of the largest."""


def checked_axis(mesh: Mesh, about: str) -> int:
    """Number the axis that a user named, and refuse a mesh that cannot turn about it."""
    if not isinstance(about, str) or about not in {"x", "y"}:
        raise InputError(f"a domain is revolved about 'x' or 'y', not {about!r}")
    if mesh.topology.dim != 2:
        raise InputError("only a plane domain can be revolved, and this one is in 3D")
    axis = "xy".index(about)
    x = mesh.geometry.x[:, :2]
    if (place := first_row(mesh.comm, x[x[:, 1 - axis] < -tolerance(mesh, axis)])) is not None:
        radius = "xy"[1 - axis]
        raise InputError(
            f"the domain crosses the {about} axis or lies beyond it, as at "
            f"{geometry.describe(place)}. About {about!r} the radius is {radius}: mesh the half "
            f"of the section where {radius} >= 0"
        )
    return axis


def tolerance(mesh: Mesh, axis: int) -> float:
    """Return the radius up to which a point lies on the axis. Collective."""
    return ON_AXIS * maximum(mesh.comm, np.abs(mesh.geometry.x[:, 1 - axis]))


def on_axis(mesh: Mesh, axis: int, exterior: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Flag the local facets that lie on the axis, given those on the boundary. Collective."""
    flags = np.zeros_like(exterior)
    radii = geometry.corners(mesh, 1, np.flatnonzero(exterior))[..., 1 - axis]
    flags[exterior] = (radii <= tolerance(mesh, axis)).all(axis=1)
    return flags


def circumference(x: NDArray, axis: int | None) -> NDArray[np.float64]:
    """Return 2 pi r at points, whose coordinates lie along the last axis. With no axis, one."""
    return np.ones(x.shape[:-1]) if axis is None else 2 * np.pi * x[..., 1 - axis]


def volumes(simplices: NDArray, axis: int | None) -> NDArray[np.float64]:
    """Measure what simplices sweep out, given their corners, by Pappus's centroid theorem."""
    sizes = geometry.volumes(simplices)
    return sizes if axis is None else sizes * circumference(simplices.mean(axis=1), axis)
