"""Domains made of some of the rectangles or bricks between given lines."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import permutations

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from mixedflows.domain import geometry, limits
from mixedflows.domain.distribution import distribute
from mixedflows.domain.domain import Domain, domain_of
from mixedflows.domain.record import Record
from mixedflows.domain.tags import Tags
from mixedflows.exceptions import InputError, listing
from mixedflows.parallel import together, warn

SIDES = {
    2: ("left", "right", "bottom", "top"),
    3: ("left", "right", "front", "back", "bottom", "top"),
}
"""The lower and the upper side along each axis."""


def from_flags(
    comm: MPI.Comm, lines: Sequence[NDArray], flags: NDArray, keep: str | Sequence[str] | None
) -> Domain:
    """Cut the bricks that rank 0 flags into simplices. `keep` is as for `Grid.domain`."""
    points, cells, dropped = np.empty(0), np.empty(0), None
    with together(comm):
        if comm.rank == 0:
            kept = _kept(flags, keep)
            limits.check_cells(math.factorial(flags.ndim) * int(kept.sum()), flags.ndim)
            points, cells = _simplices(lines, kept)
            if keep is None and len(lost := np.argwhere(flags & ~kept)):
                place = [x[i : i + 2].mean() for x, i in zip(lines, lost[0], strict=True)]
                dropped = (
                    f"{len(lost)} of the Grid's {flags.sum()} cells with a value, as at "
                    f"{geometry.describe(np.array(place))}, are cut off from the rest and left "
                    "out. To choose, pass keep='all' or the sides that a piece must reach one of"
                )
    if dropped := comm.bcast(dropped):
        warn(comm, dropped)
    extent = comm.bcast(np.array([x[[0, -1]] for x in lines]).T)
    return domain_of(with_sides(Record.untagged(distribute(comm, points, cells)), extent))


def with_sides(record: Record, extent: NDArray) -> Record:
    """Name the boundary facets after the sides of a box that they lie in, and the rest "masked"."""
    mesh, d = record.mesh, record.mesh.topology.dim
    facets = np.flatnonzero(record.exterior)
    corners = geometry.corners(mesh, d - 1, facets)
    slack = 16 * np.spacing(np.abs(extent).max(axis=0))[:, None]
    inside = (np.abs(corners[..., None] - extent.T) <= slack).all(axis=1).reshape(-1, 2 * d)
    side = np.where(inside.any(axis=1), inside.argmax(axis=1), 2 * d)
    present = mesh.comm.allreduce(np.bincount(side, minlength=2 * d + 1)) > 0
    codes = np.zeros_like(record.parts.codes)
    codes[facets] = np.cumsum(present)[side]
    labels = {name: 1 + i for i, name in enumerate([*SIDES[d], "masked"]) if present[i]}
    table = ((), *((label,) for label in labels.values()))
    return replace(record, parts=Tags("part", codes, table, labels))


def _kept(flags: NDArray, keep: str | Sequence[str] | None) -> NDArray[np.bool_]:
    """Flag the bricks of the pieces to keep. Bricks hang together by their faces only."""
    if not flags.any():
        raise InputError("the Grid has no cell with a value")
    names, keep = SIDES[flags.ndim], (keep,) if isinstance(keep, str) else keep
    if keep is not None and not (
        isinstance(keep, Sequence) and all(k in (*names, "all") for k in keep)
    ):
        raise InputError(f"keep must be 'all', or some of {listing(names)}, not {keep!r}")
    if keep is not None and "all" in keep:
        return flags
    pieces, count = ndimage.label(flags)
    reaches = np.zeros((len(names), count + 1), dtype=bool)
    for side, row in enumerate(reaches):
        row[pieces.take(-(side % 2), axis=side // 2)] = True
    if keep is None:
        # Along an axis of one brick, every piece would join the two sides.
        chosen = (reaches[::2] & reaches[1::2])[np.array(flags.shape) > 1].any(axis=0)
        chosen[np.bincount(pieces[flags]).argmax()] = True
    else:
        chosen = reaches[[names.index(name) for name in keep]].any(axis=0)
    if not chosen[1:].any():
        raise InputError(f"no cell of the Grid with a value reaches any of {keep!r}")
    return flags & chosen[pieces]


def _simplices(lines: Sequence[NDArray], flags: NDArray) -> tuple[NDArray, NDArray]:
    """Cut each flagged brick round its diagonal, with a simplex for each order of the axes."""
    shape = tuple(map(len, lines))
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    paths = np.array([np.cumsum([0, *steps]) for steps in permutations(strides)])
    corners = (np.argwhere(flags) @ strides)[:, None, None] + paths
    used, cells = np.unique(corners.ravel(), return_inverse=True)
    points = [x[i] for x, i in zip(lines, np.unravel_index(used, shape), strict=True)]
    return np.column_stack(points), cells.reshape(-1, len(shape) + 1)
