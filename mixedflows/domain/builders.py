"""Domains made from a few numbers or from arrays."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dmesh
from numpy.typing import ArrayLike, NDArray

from mixedflows.domain import bricks, checks, limits
from mixedflows.domain.distribution import distribute
from mixedflows.domain.domain import Domain, domain_of
from mixedflows.domain.partitioning import partitioner
from mixedflows.domain.points import merged, wants_slits
from mixedflows.domain.record import Record
from mixedflows.exceptions import InputError, check_integer, listing
from mixedflows.runtime.parallel import together


def rectangle(
    nx: int | ArrayLike,
    ny: int | ArrayLike,
    lower: Sequence[float] = (0, 0),
    upper: Sequence[float] = (1, 1),
    diagonal: str = "right",
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """Make a rectangle of nx by ny squares, each cut into triangles.

    Its parts are "left", "right", "bottom" and "top", with the labels 1 to 4.

    Args:
        nx: The number of squares along x, or the rising coordinates of the lines between
            them, both ends included.
        ny: The same along y.
        lower: The lower left corner.
        upper: The upper right corner.
        diagonal: How squares are cut: "right", "left", "left_right", "right_left" or "crossed".
        comm: The ranks to divide the mesh among.
    """
    diagonals = dmesh.DiagonalType.__members__
    if diagonal not in diagonals:
        raise InputError(f"unknown diagonal {diagonal!r}; choose from {listing(diagonals)}")
    counts, extent, lines = _axes((nx, ny), lower, upper)
    limits.check_cells((4 if diagonal == "crossed" else 2) * math.prod(counts), 2, comm)
    mesh = dmesh.create_rectangle(
        comm, extent, counts, partitioner=partitioner(comm), diagonal=diagonals[diagonal]
    )
    return _on_lines(mesh, extent, lines)


def box(
    nx: int | ArrayLike,
    ny: int | ArrayLike,
    nz: int | ArrayLike,
    lower: Sequence[float] = (0, 0, 0),
    upper: Sequence[float] = (1, 1, 1),
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """Make a box of nx by ny by nz bricks, each cut into six tetrahedra.

    Its parts are "left" and "right" (x), "front" and "back" (y), "bottom" and "top" (z), with the
    labels 1 to 6. In place of a count, the coordinates of the planes may be given, as for
    `rectangle`.
    """
    counts, extent, lines = _axes((nx, ny, nz), lower, upper)
    limits.check_cells(6 * math.prod(counts), 3, comm)
    mesh = dmesh.create_box(comm, list(extent), counts, partitioner=partitioner(comm))
    return _on_lines(mesh, extent, lines)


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
        x = np.asarray(points, dtype=float)
        rows = np.asarray(cells)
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


def _axes(
    given: Sequence[Any], lower: Sequence[float], upper: Sequence[float]
) -> tuple[tuple[int, ...], NDArray, dict[int, NDArray]]:
    """Return the counts and the corners of a box, and the lines of the axes that are given so."""
    lines = {i: _lines("xyz"[i], axis) for i, axis in enumerate(given) if np.iterable(axis)}
    counts = tuple(len(lines[i]) - 1 if i in lines else axis for i, axis in enumerate(given))
    corners = [lower, upper]
    if lines and np.shape(lower) == np.shape(upper) == (len(given),):
        corners = [list(lower), list(upper)]
        for i, x in lines.items():
            if lower[i] not in {0, x[0]} or upper[i] not in {1, x[-1]}:
                raise InputError(f"lower and upper disagree with the lines along {'xyz'[i]}")
            corners[0][i] = x[0]  # type: ignore[index]
            corners[1][i] = x[-1]  # type: ignore[index]
    extent = checked_extent(counts, *corners)
    return tuple(map(int, counts)), extent, lines


def _lines(axis: str, given: Any) -> NDArray[np.float64]:
    try:
        x = np.ma.filled(np.ma.asarray(given, dtype=float), np.nan)
    except (TypeError, ValueError):
        x = np.empty(0)
    if x.ndim != 1 or len(x) < 2 or not (np.isfinite(x).all() and (np.diff(x) > 0).all()):
        raise InputError(
            f"n{axis} must be an integer, or two or more rising coordinates, not {given!r}"
        )
    return x


def _on_lines(mesh: dmesh.Mesh, extent: NDArray, lines: Mapping[int, NDArray]) -> Domain:
    """Move the even lines of a new mesh onto those given, and name its sides."""
    x = mesh.geometry.x
    for axis, coordinates in lines.items():
        fraction = (x[:, axis] - extent[0, axis]) / np.ptp(extent[:, axis])
        # The number of each vertex's line. The centres of crossed cells lie halfway between two.
        number = np.round(2 * fraction * (len(coordinates) - 1)) / 2
        x[:, axis] = np.interp(number, np.arange(len(coordinates)), coordinates)
    record = bricks.with_sides(Record.untagged(mesh), extent)
    return domain_of(replace(record, connected=True))
