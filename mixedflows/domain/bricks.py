"""Domains made of some of the rectangles or bricks between given lines.

Each brick is cut by the Kuhn (or Freudenthal) triangulation, which conforms between neighbours.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import permutations

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from mixedflows.domain import geometry, limits, periodic
from mixedflows.domain.distribution import distribute
from mixedflows.domain.domain import Domain, domain_of
from mixedflows.domain.record import Record
from mixedflows.domain.seams import windings
from mixedflows.domain.symmetry import Period
from mixedflows.domain.tags import Tags
from mixedflows.exceptions import InputError, listing
from mixedflows.runtime.parallel import together, warn

SIDES = {
    2: ("left", "right", "bottom", "top"),
    3: ("left", "right", "front", "back", "bottom", "top"),
}
"""The lower and the upper side along each axis."""

ABRUPT = 1.5
"""An image is not periodic if its ends differ this many times more than any slice from the next."""


def from_flags(
    comm: MPI.Comm,
    lines: Sequence[NDArray],
    flags: NDArray,
    keep: str | Sequence[str] | None,
    repeated: Sequence[int] = (),
) -> Domain:
    """Cut the bricks that rank 0 flags into simplices. `keep` is as for `Grid.domain`.

    The domain is periodic along the axes that are `repeated`.
    """
    points = cells = np.empty(0)
    kept = flags
    dropped = None
    with together(comm):
        if comm.rank == 0:
            kept = _kept(flags, keep, repeated)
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
    record = Record.untagged(distribute(comm, points, cells))
    if not repeated:
        return domain_of(with_sides(record, extent, masked=True))
    if abrupt := comm.bcast(_abrupt_ends(flags, repeated)):
        warn(comm, abrupt)
    return domain_of(_periodic(record, extent, comm.bcast(lines), comm.bcast(kept), repeated))


def _periodic(
    record: Record, extent: NDArray, lines: Sequence[NDArray], kept: NDArray, axes: Sequence[int]
) -> Record:
    """Name the sides and make some periodic. There, a facet that faces no brick is "masked"."""

    def faces_no_brick(middles: NDArray, side: NDArray) -> NDArray[np.bool_]:
        brick = [np.searchsorted(x[1:-1], at) for x, at in zip(lines, middles.T, strict=True)]
        for axis in axes:
            brick[axis][side == 2 * axis] = -1
            brick[axis][side == 2 * axis + 1] = 0
        return ~kept[*brick]

    names = SIDES[kept.ndim]
    translations = np.diag(extent[1] - extent[0]).tolist()
    periods = [Period(names[2 * i], names[2 * i + 1], tuple(translations[i])) for i in axes]
    return periodic.with_periods(with_sides(record, extent, True, faces_no_brick), periods)


def _abrupt_ends(flags: NDArray, axes: Sequence[int]) -> str | None:
    """Say so if an image changes far more from its last slice to its first than anywhere inside."""
    for axis in axes:
        slices = np.moveaxis(flags, axis, 0).reshape(flags.shape[axis], -1)
        across, *inside = (slices != np.roll(slices, 1, axis=0)).mean(axis=1)
        if across > ABRUPT * max(inside, default=0) + 2 / slices.shape[1]:
            return (
                f"the image does not look periodic along {'xyz'[axis]}: its first and last slices "
                f"differ in {across:.0%} of their cells, and neighbouring ones in at most "
                f"{max(inside):.0%}. Pores that do not meet there are closed, so the permeability "
                "comes out too low. Give a sample of rock a Pressure at two sides and seal the "
                "others, or mirror it: np.pad(image, [(0, n) for n in image.shape], 'symmetric')"
            )
    return None


def with_sides(
    record: Record,
    extent: NDArray,
    masked: bool = False,
    excluded: Callable[[NDArray, NDArray], NDArray] | None = None,
) -> Record:
    """Name the boundary facets after the sides of a box that they lie in, and any rest "masked".

    Args:
        record: The mesh, without parts.
        extent: The lower and the upper corner of the box.
        masked: Whether there may be a rest.
        excluded: Flags facets that belong to it anyway, given their midpoints and sides' numbers.
    """
    mesh = record.mesh
    d = mesh.topology.dim
    facets = np.flatnonzero(record.exterior)
    corners = geometry.corners(mesh, d - 1, facets)
    slack = 16 * np.spacing(np.abs(extent).max(axis=0))[:, None]
    # A facet lies in a side if all its corners do. Axes: facet, corner, coordinate, lower or upper.
    on_plane = np.abs(corners[..., None] - extent.T) <= slack
    in_side = on_plane.all(axis=1).reshape(-1, 2 * d)
    side = np.where(in_side.any(axis=1), in_side.argmax(axis=1), 2 * d)
    if excluded is not None:
        side[excluded(corners.mean(axis=1), side)] = 2 * d
    present = mesh.comm.allreduce(np.bincount(side, minlength=2 * d + 1)) > 0
    codes = np.zeros_like(record.parts.codes)
    codes[facets] = np.cumsum(present)[side]  # The sides that occur, numbered from 1.
    names = (*SIDES[d], "masked") if masked else SIDES[d]
    labels = {name: 1 + i for i, name in enumerate(names) if present[i]}
    table = ((), *((label,) for label in labels.values()))
    return replace(record, parts=Tags("part", codes, table, labels).knowing(names))


def _kept(
    flags: NDArray, keep: str | Sequence[str] | None, repeated: Sequence[int]
) -> NDArray[np.bool_]:
    """Flag the bricks of the pieces to keep. Bricks are connected by their faces only."""
    if not flags.any():
        raise InputError("the Grid has no cell with a value")
    names = SIDES[flags.ndim]
    keep = (keep,) if isinstance(keep, str) else keep
    if keep is not None and not (
        isinstance(keep, Sequence) and all(k in (*names, "all") for k in keep)
    ):
        raise InputError(f"keep must be 'all', or some of {listing(names)}, not {keep!r}")
    if keep is not None and "all" in keep:
        return flags
    pieces, winds = _pieces(flags, repeated)
    reaches = np.zeros((len(names), len(winds)), dtype=bool)
    for side, row in enumerate(reaches):
        outermost = pieces.take(-(side % 2), axis=side // 2)  # The first layer, or the last.
        row[outermost] = True
        if side // 2 in repeated:  # Only what passes through counts, wherever the seam cuts.
            row[:] = winds[:, side // 2]
    if keep is None:
        # Along an axis of one brick, every piece would join the two sides.
        chosen = (reaches[::2] & reaches[1::2])[np.array(flags.shape) > 1].any(axis=0)
        largest = np.bincount(pieces[flags]).argmax()
        chosen[largest] |= reaches[:, largest].any() or not chosen[1:].any()
    else:
        chosen = reaches[[names.index(name) for name in keep]].any(axis=0)
    if not chosen[1:].any():
        raise InputError(f"no cell of the Grid with a value reaches any of {keep!r}")
    return flags & chosen[pieces]


def _pieces(flags: NDArray, repeated: Sequence[int]) -> tuple[NDArray, NDArray[np.bool_]]:
    """Number each brick's piece, or give it 0. Flag for each piece the axes that it winds round."""
    pieces, count = ndimage.label(flags)
    links = [np.zeros((0, 3), dtype=int)]
    for axis in repeated:
        first, last = (pieces.take(end, axis=axis).ravel() for end in (0, -1))
        rows = np.column_stack([first, last, np.full_like(first, axis)])
        links.append(np.unique(rows[(first > 0) & (last > 0)], axis=0))
    rows = np.concatenate(links)
    joined, winds = windings(rows[:, :2], np.eye(flags.ndim)[rows[:, 2]], count + 1)
    return joined[pieces], winds


def _simplices(lines: Sequence[NDArray], flags: NDArray) -> tuple[NDArray, NDArray]:
    """Cut each flagged brick round its diagonal, with a simplex for each order of the axes."""
    shape = tuple(map(len, lines))
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    # A simplex is a path along the brick's edges, from its lowest corner to its highest.
    paths = np.array([np.cumsum([0, *steps]) for steps in permutations(strides)])
    corners = (np.argwhere(flags) @ strides)[:, None, None] + paths
    # Bit i of a corner's number says whether it is at the brick's upper end along axis i.
    bits = np.array([np.cumsum([0, *steps]) for steps in permutations(2 ** np.arange(flags.ndim))])
    copies = 2**flags.ndim
    keys = copies * corners + _copy_of_vertex(flags)[corners, bits]
    used, cells = np.unique(keys.ravel(), return_inverse=True)
    points = [x[i] for x, i in zip(lines, np.unravel_index(used // copies, shape), strict=True)]
    return np.column_stack(points), cells.reshape(-1, len(shape) + 1)


def _copy_of_vertex(flags: NDArray) -> NDArray[np.int8]:
    """Number the bricks round each vertex, alike where faces lead from one to the other.

    Bricks that merely touch at a vertex then get a copy each. A continuous pressure would otherwise
    let fluid through there.

    Returns:
        A row for each vertex, in which entry c is for the brick that has it as its corner c.
    """
    d = flags.ndim
    corners = np.arange(2**d, dtype=np.int8)
    padded = np.pad(flags, 1)
    windows = [
        [slice(None, -1) if c >> i & 1 else slice(1, None) for i in range(d)] for c in corners
    ]
    present = np.column_stack([padded[*window].ravel() for window in windows])
    labels = np.tile(corners, (len(present), 1))
    for _ in range(d):  # Enough sweeps for the least label to go round the longest chain.
        for across in corners ^ 2 ** np.arange(d)[:, None]:
            joined = present & present[:, across]
            labels = np.where(joined, np.minimum(labels, labels[:, across]), labels)
    return labels
