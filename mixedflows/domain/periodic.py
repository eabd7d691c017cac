"""Periodic domains. Every function is collective.

The user's open mesh is what is tagged, refined, curved and saved. A scheme gets it glued, last.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from mixedflows.domain import geometry, gluing, wrapping
from mixedflows.domain.record import Record
from mixedflows.domain.seams import Face, Seams, windings
from mixedflows.domain.symmetry import Period
from mixedflows.domain.tags import Key, Tags
from mixedflows.exceptions import InputError
from mixedflows.runtime.parallel import fetch, total

WIDEST = 0.49
"""The most of a period that a cell may span. At a half, two edges could get the same ends."""

IN_GMSH = (
    "Mesh the two alike: in Gmsh, by `Periodic Curve{b} = {a} Translate{...}` or `Periodic "
    "Surface`, or by gmsh.model.mesh.setPeriodic"
)

OF_IMAGE = "Of a raster or an image, grid.domain(periodic=True) makes the periodic cell"


def period_between(record: Record, pair: object) -> Period:
    """Check a user's pair of parts, and find the translation between them."""
    keys = tuple(pair) if isinstance(pair, tuple | list) else ()
    if len(keys) != 2 or not all(isinstance(key, str | int | np.integer) for key in keys):
        raise InputError(
            f"with_periodic takes pairs of parts, such as ('left', 'right'), not {pair!r}"
        )
    first, second = (key if isinstance(key, str) else int(key) for key in keys)
    lowest = []
    for key in first, second:
        members = record.parts.mask(key)
        if total(record.mesh.comm, members & ~record.exterior):
            raise InputError(f"the periodic part {key!r} must lie on the boundary")
        if not len(corners := Face.of(record.mesh, members).corners):
            raise InputError(f"no cell reaches {key!r}, so its period is unknown. {OF_IMAGE}")
        lowest.append(corners.min(axis=(0, 1)))
    translation = lowest[1] - lowest[0]
    if not translation.any():
        raise InputError(f"{first!r} and {second!r} lie at one place, so they have no period")
    translation[np.abs(translation) < 1e-7 * np.abs(translation).max()] = 0  # A file's rounding.
    return Period(first, second, tuple(translation.tolist()))


def with_periods(record: Record, periods: Sequence[Period]) -> Record:
    """Add periods to a straight record, and refine the cells that are too wide for them."""
    mesh = record.mesh
    symmetry = replace(record.symmetry, periods=(*record.symmetry.periods, *periods))
    keys = [key for period in symmetry.periods for key in period.pair]
    for number, key in enumerate(keys):
        for other in keys[:number]:
            if record.parts.codes_of(key) & record.parts.codes_of(other):
                raise InputError(
                    f"the periodic parts {other!r} and {key!r} share facets, and a facet can have "
                    "only one partner"
                )
    advice = OF_IMAGE if "masked" in record.parts else IN_GMSH
    seams = Seams.of(mesh, record.parts, symmetry.periods, advice)
    symmetry.check()
    record = replace(record, symmetry=symmetry)
    x = seams.aligned(mesh, symmetry)
    if total(mesh.comm, np.abs(x - mesh.geometry.x) > 1e-14 * np.abs(x).max(initial=0)):
        record = replace(record, mesh=wrapping.with_points(mesh, x), ancestry=None)

    dual = np.linalg.pinv(symmetry.lattice())
    while True:
        along = geometry.corners(record.mesh, mesh.topology.dim, slice(None)) @ dual
        wide = (np.ptp(along, axis=1) > WIDEST).any(axis=1)
        if not total(mesh.comm, wide):
            return record
        # Until then the glued topology is unsound, so every edge is split: that matches too.
        record = record.refined(None)


def glued(record: Record) -> Record:
    """Return the same cells, with each pair of periodic parts as one part inside the domain."""
    straight = record.straight or record
    torus = straight.torus
    mesh = gluing.placed(torus, record.mesh)
    exterior = geometry.exterior(mesh)

    def by_cell(rows: NDArray) -> NDArray:
        return gluing.by_glued_cell(torus, rows)

    return replace(
        record,
        mesh=mesh,
        exterior=exterior,
        regions=replace(record.regions, codes=by_cell(record.regions.codes)),
        parts=_glued_parts(straight),
        values={name: by_cell(rows) for name, rows in record.values.items()},
        shifts=None if record.shifts is None else by_cell(record.shifts),
        ancestry=None,
        straight=record.straight and glued(record.straight),
        straightened=None if record.straightened is None else by_cell(record.straightened),
        opened=record,
    )


def seam_sides(record: Record, part: Key | tuple[Key, ...]) -> NDArray[np.int32]:
    """Return a part's own sides of a glued record's owned seam facets, as (cell, local facet)."""
    assert record.opened is not None
    parts = record.opened.parts
    keys = tuple(key for key in (part if isinstance(part, tuple) else (part,)) if key in parts)
    on_seam = parts.mask(keys) & parts.mask(record.symmetry.periodic_parts)
    mesh = record.mesh
    flags = gluing.by_glued_side(mesh.topology, record.opened.mesh, on_seam)
    owned = geometry.cell_facets(mesh) < geometry.owned(mesh, mesh.topology.dim - 1)
    return np.argwhere(flags & owned).astype(np.int32)


def percolates(record: Record) -> NDArray[np.bool_]:
    """Flag the axes along which the repeated mesh holds a path without end."""
    mesh = record.mesh
    count, pieces = record.pieces
    links = fetch(
        mesh.comm, pieces[: geometry.owned(mesh, mesh.topology.dim)], record.seams.cells.ravel()
    )
    _, winds = windings(links.reshape(-1, 2), record.seams.translations, count)
    return winds.any(axis=0)


def _glued_parts(record: Record) -> Tags:
    """Give each seam's facet the labels of both partners."""
    parts = record.parts
    mesh = record.mesh
    low, high = (
        gluing.by_glued_facet(record.torus, mesh, parts.codes, choose)
        for choose in (np.minimum, np.maximum)
    )
    size = len(parts.table)
    keys = low.astype(np.int64) * size + high  # One number for each pair of codes.
    used = np.unique(np.concatenate([[0], *mesh.comm.allgather(np.unique(keys))]))
    table = (parts.table[key // size] + parts.table[key % size] for key in used)
    return replace(
        parts,
        codes=np.searchsorted(used, keys).astype(np.int32),
        table=tuple(tuple(dict.fromkeys(labels)) for labels in table),
    )
