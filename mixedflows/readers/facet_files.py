"""Parts that are stored apart from the cells: labelled in one file, or in a file for each."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from mixedflows.domain import geometry
from mixedflows.domain.raw import RawMesh
from mixedflows.domain.tags import UNLABELLED
from mixedflows.exceptions import InputError
from mixedflows.readers.cleaning import stacked_corners, stacked_labels
from mixedflows.readers.contents import Contents, ElementBlock
from mixedflows.readers.formats import parse, reading
from mixedflows.readers.text import integers

type FacetFiles = str | PathLike | Iterable[str | PathLike] | Mapping[str, str | PathLike]

SINGLE_PRECISION = 1e-6
"""Two files hold the same point if its coordinates differ by less than this fraction."""

SAVED = "a saved domain holds its own parts: read it without facets="


def with_facets(contents: Contents, files: FacetFiles) -> Contents:
    """Replace the facets by those of other files, whose points may be numbered otherwise."""
    d = contents.dim
    blocks = [block for block in contents.blocks if block.dim == d]
    names = {key: name for key, name in contents.names.items() if key[0] == d}
    notes = contents.notes
    taken: set[int] = set()
    whole: list[tuple[str, list[int], list[ElementBlock]]] = []  # The files that are one part each.
    for name, path in _listed(files):
        with reading(path):
            other = _read_sides(contents, path)
            labels = np.setdiff1d(stacked_labels(other.blocks), UNLABELLED).tolist()
            named = {k: other.names[d - 1, k] for k in labels if other.names.get((d - 1, k))}
            alone = isinstance(files, str | PathLike)
            if name or not labels or (len(labels) == 1 and not named and not alone):
                whole.append((name or Path(path).stem, labels, list(other.blocks)))
            else:
                blocks += other.blocks
                taken.update(labels)
                for label, own in named.items():
                    if (known := names.setdefault((d - 1, label), own)) != own:
                        raise InputError(f"it calls part {label} {own!r}, and another {known!r}")
        notes += other.notes
    for name, labels, sides in whole:
        namesakes = [k for (dim, k), known in names.items() if (dim, known) == (d - 1, name)]
        free = labels if len(labels) == 1 and labels[0] not in taken else []
        label = [*namesakes, *free, 1 + max(taken, default=0)][0]
        taken.add(label)
        names[d - 1, label] = name
        blocks += [replace(block, labels=label) for block in sides]
    return replace(contents, blocks=blocks, names=names, notes=notes)


def _listed(files: FacetFiles) -> list[tuple[str | None, str | PathLike]]:
    """Pair each file with the name that the user gave it, if any."""
    listed: list[tuple[str | None, str | PathLike]]
    if isinstance(files, Mapping):
        if bad := [name for name in files if not isinstance(name, str) or name in {"", "*"}]:
            raise InputError(f"the keys of facets= are the names of parts, not {bad[0]!r}")
        listed = list(files.items())
    elif isinstance(files, str | PathLike) or not isinstance(files, Iterable):
        listed = [(None, files)]
    else:
        listed = [(None, path) for path in files]
    if not listed:
        raise InputError("facets= names no file")
    return listed


def _read_sides(contents: Contents, path: str | PathLike) -> Contents:
    """Read the facets of a file, with the numbers that their points have in `contents`."""
    other = parse(path)
    if isinstance(other, RawMesh):
        raise InputError(SAVED)
    d = contents.dim
    blocks = [block for block in other.blocks if block.dim == d - 1 and len(block.nodes)]
    if not blocks:
        raise InputError(
            f"it has no {'lines' if d == 2 else 'faces'}: facets= takes files of the cells' sides"
        )
    if len(other.points) and not np.array_equal(other.points, contents.points):
        corners = stacked_corners(blocks, len(other.points))
        used = np.unique(corners[corners >= 0])
        number = np.full(len(other.points) + 1, -1)
        number[used] = _same_points(contents.points, other.points[used])
        blocks = [replace(block, nodes=number[integers(block.corners)]) for block in blocks]
    return replace(other, blocks=blocks)


def _same_points(points: NDArray, wanted: NDArray) -> NDArray[np.intp]:
    """Find the points of one file in another. Where only one has a z, it does not count."""
    width = min(points.shape[1], wanted.shape[1])
    distance, rows = KDTree(points[:, :width]).query(wanted[:, :width])
    if len(far := wanted[distance > SINGLE_PRECISION * np.abs(points).max()]):
        raise InputError(f"its point {geometry.describe(far[0])} is not one of the mesh")
    return rows
