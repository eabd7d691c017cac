"""The MED format of Salome and Code_Aster, in HDF5.

meshio's reader fails on polygons and on a family without groups.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray

from mixedflows.domain.storage import load
from mixedflows.domain.tags import UNLABELLED
from mixedflows.exceptions import InputError, listing
from mixedflows.readers.contents import Contents, ElementBlock
from mixedflows.readers.groups import Groups
from mixedflows.readers.labels import labelled
from mixedflows.readers.tensors import in_vtk_order

_TYPES = {
    "vertex": "PO1",
    "line": "SE2 SE3 SE4",
    "triangle": "TR3 TR6 TR7",
    "quad": "QU4 QU8 QU9",
    "tetra": "TE4 T10",
    "pyramid": "PY5 P13",
    "wedge": "PE6 P15 P18",
    "hexahedron": "HE8 H20 H27",
}
_KINDS = {code: kind for kind, codes in _TYPES.items() for code in codes.split()}
_EVERYWHERE = "MED_NO_PROFILE_INTERNAL"


def read(path: Path) -> Contents:
    """Read the one mesh of a file, its groups, and the last values of its fields on cells."""
    with h5py.File(path) as file:
        if len(meshes := list(file["ENS_MAA"])) != 1:
            raise InputError(f"it must hold one mesh, but holds {listing(meshes)}")
        mesh = file["ENS_MAA"][meshes[0]]
        step = mesh if "NOE" in mesh else mesh[min(mesh)]
        if "COO" not in step["NOE"] or mesh.attrs.get("TYP"):
            raise InputError("it is a structured grid; convert it to an unstructured mesh")
        points = _columns(step["NOE/COO"])
        blocks = [
            block
            for code, elements in step.get("MAI", {}).items()
            for block in _blocks(code, elements, dict(_fields(file, code)))
        ]
        families = mesh.get("FAS") or file.get(f"FAS/{meshes[0]}", {})
        of_cells = _groups(families.get("ELEME", {}))
        of_points = _groups(families.get("NOEUD", {}))
        point_family = load(step["NOE/FAM"]) if "FAM" in step["NOE"] else np.empty(0)
    family = np.concatenate([np.empty(0), *(block.labels for block in blocks)])
    if not of_cells and not of_points:  # Then the families themselves are the labels.
        if family.any():
            labels = [np.where(block.labels, block.labels, UNLABELLED) for block in blocks]
            blocks = [replace(b, labels=own) for b, own in zip(blocks, labels, strict=True)]
            return Contents(points, blocks)
        return labelled(Contents(points, [replace(b, labels=UNLABELLED) for b in blocks]))
    groups = Groups(points, [replace(block, labels=UNLABELLED) for block in blocks])
    for name, numbers in of_cells.items():
        groups.add_elements(name, np.flatnonzero(np.isin(family, numbers)))
    for name, numbers in of_points.items():
        groups.add_points(name, np.flatnonzero(np.isin(point_family, numbers)))
    return groups.contents


def _columns(dataset: h5py.Dataset) -> NDArray:
    """Read a table that is stored column after column."""
    return load(dataset).reshape(-1, dataset.attrs["NBR"]).T


def _blocks(code: str, elements: h5py.Group, data: dict[str, NDArray]) -> Iterator[ElementBlock]:
    """Read the elements of one type, labelled by their families."""
    if code not in {*_KINDS, "POG"} or "NOD" not in elements:
        raise InputError(f"it has cells of the type {code!r}, which cannot be converted")
    if code == "POG":  # Polygons: one table for each number of corners.
        starts = load(elements["INN"]) - 1
        nodes = load(elements["NOD"]) - 1
        sizes = np.diff(starts)
        chosen = [np.flatnonzero(sizes == size) for size in np.unique(sizes)]
        tables = [nodes[starts[rows, None] + np.arange(sizes[rows[0]])] for rows in chosen]
    else:
        tables = [_columns(elements["NOD"]) - 1]
        chosen = [np.arange(len(tables[0]))]
    family = load(elements["FAM"]) if "FAM" in elements else np.zeros(sum(map(len, chosen)), int)
    for rows, table in zip(chosen, tables, strict=True):
        values = {name: given[rows] for name, given in data.items()}
        yield ElementBlock(_KINDS.get(code, "polygon"), table, family[rows], values)


def _fields(file: h5py.File, code: str) -> Iterator[tuple[str, NDArray]]:
    """Yield the fields that have one value on each element of a type."""
    for name, steps in file.get("CHA", {}).items():
        values = steps[max(steps)].get(f"MAI.{code}/{_EVERYWHERE}") if len(steps) else None
        if values is not None and values.attrs["NGA"] == 1:
            rows = load(values["CO"]).reshape(-1, values.attrs["NBR"]).T
            components = np.bytes_(steps.attrs.get("NOM", b"")).decode(errors="replace").split()
            yield name, in_vtk_order(rows, components)


def _groups(families: h5py.Group) -> dict[str, list[int]]:
    """Return the families that make up each group, by name."""
    groups = defaultdict(list)
    for family in families.values():
        if "GRO" in family:
            letters = load(family["GRO/NOM"]).tobytes()
            for start in range(0, len(letters), 80):
                name = letters[start : start + 80].partition(b"\0")[0]
                groups[name.decode(errors="replace").strip()].append(int(family.attrs["NUM"]))
    return dict(sorted(groups.items()))
