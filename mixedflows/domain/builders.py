"""Domains made from a few numbers or from arrays."""

from collections.abc import Sequence
from dataclasses import replace

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dmesh
from numpy.typing import ArrayLike, NDArray

from mixedflows.domain import checks, geometry, limits
from mixedflows.domain.distribution import distribute
from mixedflows.domain.domain import Domain, domain_of
from mixedflows.domain.points import merged, wants_slits
from mixedflows.domain.record import Record
from mixedflows.domain.tags import Tags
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
    limits.check_cells((4 if diagonal == "crossed" else 2) * int(nx) * int(ny), 2, comm)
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
    limits.check_cells(6 * int(nx) * int(ny) * int(nz), 3, comm)
    mesh = dmesh.create_box(comm, list(extent), (nx, ny, nz))
    return _with_sides(mesh, extent, ("left", "right", "front", "back", "bottom", "top"))


def from_cells(
    points: ArrayLike,
    cells: ArrayLike,
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    merge_points: bool | float | None = None,
) -> Domain:
    """Make a domain of triangles or tetrahedra from arrays. Those of rank 0 are used.

    Args:
        points: Coordinates, shaped (points, d).
        cells: The points of each cell, numbered from 0, shaped (cells, d + 1).
        comm: The ranks to divide the mesh among.
        merge_points: True joins points at the same place, and a distance those that lie so close.
            By default none are joined, and a seam is warned of. False keeps a slit in silence.
    """
    with together(comm):
        if comm.rank == 0:
            points, cells = _arrays(points, cells)
            cells = merged(points, cells, merge_points)
            checks.check_fit(points, cells)
    record = Record.untagged(distribute(comm, points, cells))
    return domain_of(record if wants_slits(merge_points) else checks.warn_of_seams(record))


def _arrays(points: ArrayLike, cells: ArrayLike) -> tuple[NDArray, NDArray]:
    try:
        x, rows = np.asarray(points, dtype=float), np.asarray(cells)
    except (TypeError, ValueError) as error:
        raise InputError(f"points and cells must be tables of numbers: {error}") from None
    if x.shape[1:] not in {(2,), (3,)} or rows.shape[1:] != (x.shape[1] + 1,):
        raise InputError(
            "points and cells must be shaped (n, 2) and (m, 3), or (n, 3) and (m, 4), "
            f"not {x.shape} and {rows.shape}"
        )
    limits.check_cells(len(rows), x.shape[1])
    if not rows.size or not np.isin(rows, np.arange(len(x))).all():
        raise InputError(f"cells must hold point numbers from 0 to {len(x) - 1}")
    return x, rows.astype(np.int64)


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
    record, d = Record.untagged(mesh), mesh.topology.dim
    facets = np.flatnonzero(record.exterior)
    x = geometry.midpoints(mesh, d - 1, facets)[:, :d, None]
    codes = np.zeros_like(record.parts.codes)
    codes[facets] = 1 + np.abs(x - extent.T).reshape(-1, 2 * d).argmin(axis=1)
    labels = {name: 1 + i for i, name in enumerate(names)}
    parts = Tags("part", codes, ((), *((label,) for label in labels.values())), labels)
    return domain_of(replace(record, parts=parts, connected=True))
