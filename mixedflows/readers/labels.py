"""Labels for the formats that know only arrays of values on the cells."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from mixedflows.domain.tags import UNLABELLED
from mixedflows.readers import text
from mixedflows.readers.contents import Contents, ElementBlock

LABEL_ARRAYS = "gmsh:physical", "gmsh:geometrical", "medit:ref", "CellEntityIds", "MaterialIDs"
"""The arrays in which well-known programs put labels, in the order of preference."""

MOST_LABELS = 1000
"""An array of another name with more values than this is taken to number the cells."""

_IDENTIFIERS = re.compile(r"vtk|gmsh|Global(Element|Cell)I[Dd]")
"""Begins the names of the arrays that programs keep for their own use."""

LOST_GROUPS = (
    "it names physical groups, but no element is in one, as when Gmsh saves format 2.2 with "
    "Mesh.SaveAll. The labels are those of Gmsh's elementary entities, not of the groups: "
    "save it in format 4.1, or without Mesh.SaveAll"
)


def labelled(contents: Contents) -> Contents:
    """Label the elements by the array that `_choose` finds among their data, if any."""
    key = _choose(contents.blocks)
    if key is None:
        return contents
    blocks = []
    for block in contents.blocks:
        if key in block.data:
            labels = text.integers(block.data[key]).ravel()
            if key.startswith("gmsh"):
                labels = np.where(labels, labels, UNLABELLED)
            block = replace(block, labels=labels)
        blocks.append(block)
    if key == "gmsh:geometrical" and contents.names:
        return replace(contents, blocks=blocks, names={}, notes=(*contents.notes, LOST_GROUPS))
    return replace(contents, blocks=blocks)


def names_in(fields: Mapping[str, NDArray]) -> dict[tuple[int, int], str]:
    """Pick the arrays of a label and a dimension, by which meshio names a group."""
    return {
        (int(value.flat[1]), int(value.flat[0])): name
        for name, value in fields.items()
        if value.size == 2 and value.dtype.kind in "iu"
    }


def _choose(blocks: Sequence[ElementBlock]) -> str | None:
    """Choose the array of labels: one of a well-known name, or else the only one of integers."""
    scalars: dict[str, list[NDArray]] = {}
    for block in blocks:
        for name, values in block.data.items():
            if values.size == len(values):
                scalars.setdefault(name, []).append(values.ravel())
    data = {name: np.concatenate(each) for name, each in scalars.items()}
    for name in LABEL_ARRAYS:
        if name in data and (data[name].any() or not name.startswith("gmsh")):
            return name
    only_lines = all(block.dim < 2 for block in blocks)  # These carry nothing but labels.
    whole = [
        name
        for name, values in data.items()
        if (values.dtype.kind in "iu" or (only_lines and (values == np.rint(values)).all()))
        and not _IDENTIFIERS.match(name)
        and len(np.unique(values)) <= MOST_LABELS
    ]
    return whole[0] if len(whole) == 1 else None
