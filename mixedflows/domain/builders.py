"""Domains made from a few numbers or from arrays."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dmesh
from numpy.typing import ArrayLike, NDArray

from mixedflows.domain import geometry
from mixedflows.domain.distribution import distribute
from mixedflows.domain.domain import Domain
from mixedflows.exceptions import InputError, check_integer, listing
from mixedflows.parallel import together


def rectangle(
    nx: int,
    ny: int,
    lower: Sequence[float] = (0, 0),
    upper: Sequence[float] = (1, 1),
    diagonal: str = "right",
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """Make a rectangle of nx by ny squares, each cut into triangles.

    Its parts are "left", "right", "bottom" and "top", with the labels 1 to 4.

    Args:
        nx: The number of squares along x.
        ny: The number of squares along y.
        lower: The lower left corner.
        upper: The upper right corner.
        diagonal: How squares are cut: "right", "left", "left_right", "right_left" or "crossed".
        comm: The ranks to divide the mesh among.
    """
    diagonals = dmesh.DiagonalType.__members__
    if diagonal not in diagonals:
        raise InputError(f"unknown diagonal {diagonal!r}; choose from {listing(diagonals)}")
    extent = checked_extent((nx, ny), lower, upper)
    mesh = dmesh.create_rectangle(comm, extent, (nx, ny), diagonal=diagonals[diagonal])
    return _with_sides(mesh, extent, ("left", "right", "bottom", "top"))


def box(
    nx: int,
    ny: int,
    nz: int,
    lower: Sequence[float] = (0, 0, 0),
    upper: Sequence[float] = (1, 1, 1),
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """Make a box of nx by ny by nz bricks, each cut into six tetrahedra.

    Its parts are "left" and "right" (x), "front" and "back" (y), "bottom" and "top" (z), with the
    labels 1 to 6.
    """
    extent = checked_extent((nx, ny, nz), lower, upper)
    mesh = dmesh.create_box(comm, list(extent), (nx, ny, nz))
    return _with_sides(mesh, extent, ("left", "right", "front", "back", "bottom", "top"))


def from_cells(points: ArrayLike, cells: ArrayLike, comm: MPI.Comm = MPI.COMM_WORLD) -> Domain:
    """Make a domain of triangles or tetrahedra from arrays. Those of rank 0 are used.

    Args:
        points: Coordinates, shaped (points, d).
        cells: The points of each cell, numbered from 0, shaped (cells, d + 1).
        comm: The ranks to divide the mesh among.
    """
    with together(comm):
        if comm.rank == 0:
            points, cells = np.asarray(points, dtype=float), np.asarray(cells)
            if points.shape[1:] not in {(2,), (3,)} or cells.shape[1:] != (points.shape[1] + 1,):
                raise InputError(
                    "points and cells must be shaped (n, 2) and (m, 3), or (n, 3) and (m, 4), "
                    f"not {points.shape} and {cells.shape}"
                )
            if not cells.size or not np.isin(cells, np.arange(len(points))).all():
                raise InputError(f"cells must hold point numbers from 0 to {len(points) - 1}")
    return Domain(distribute(comm, points, cells))


def checked_extent(
    counts: tuple[int, ...], lower: Sequence[float], upper: Sequence[float]
) -> NDArray:
    """Check the counts and corners of a box, and return the corners as two rows."""
    for name, count in zip(("nx", "ny", "nz"), counts, strict=False):
        check_integer(name, count, 1)
    if not np.shape(lower) == np.shape(upper) == (len(counts),):
        raise InputError(f"lower and upper must have {len(counts)} coordinates each")
    extent = np.array([lower, upper], dtype=float)
    if not (np.isfinite(extent).all() and (extent[0] < extent[1]).all()):
        raise InputError(f"lower {lower} must be below upper {upper} in every coordinate")
    return extent


def _with_sides(mesh: dmesh.Mesh, extent: NDArray, names: tuple[str, ...]) -> Domain:
    """Name each boundary facet after the side that it is nearest to."""
    d = mesh.topology.dim
    mesh.topology.create_connectivity(d - 1, d)
    facets = dmesh.exterior_facet_indices(mesh.topology)
    x = geometry.midpoints(mesh, d - 1, facets)[:, :d, None]
    side = np.abs(x - extent.T).reshape(-1, 2 * d).argmin(axis=1)
    tags = dmesh.meshtags(mesh, d - 1, facets, (1 + side).astype(np.int32))
    return Domain(mesh, None, tags, {name: 1 + i for i, name in enumerate(names)})
