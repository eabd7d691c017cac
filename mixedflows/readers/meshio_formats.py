"""The formats whose labels come as an array on the cells: VTU, XDMF and binary Medit."""

import re
from collections.abc import Mapping
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import h5py
import meshio
import numpy as np
from meshio.xdmf.common import translate_mixed_cells, xdmf_to_meshio_type
from numpy.typing import NDArray

from mixedflows.domain.storage import locate_dataset
from mixedflows.domain.tags import UNLABELLED
from mixedflows.exceptions import InputError
from mixedflows.readers import text
from mixedflows.readers.contents import KINDS, Block, Contents

LABEL_ARRAYS = "gmsh:physical", "gmsh:geometrical", "medit:ref", "CellEntityIds", "MaterialIDs"
"""The arrays in which well-known programs put labels, in the order of preference."""

MOST_LABELS = 1000
"""An array of another name with more values than this is taken to number the cells."""

_SPELLINGS = {"quadrilateral": "quad", "tetrahedron": "tetra", "curve": "line"}
_XDMF_KINDS = {name.lower(): kind for name, kind in xdmf_to_meshio_type.items()}


def read_vtu(path: Path, content: bytes) -> Contents:
    """Read VTK's unstructured grid."""
    pieces = re.findall(rb"<Piece\s[^>]*NumberOfCells=[\"']\s*(\d+)", content)
    if b"</VTKFile>" not in content[-200:]:
        raise InputError("it is cut off: <VTKFile> is not closed")
    if len(pieces) != 1:  # Of several, meshio would return the last alone.
        raise InputError(f"it must hold one piece of an unstructured grid, not {len(pieces)}")
    mesh = meshio.vtu.read(path)
    if (found := sum(map(len, mesh.cells))) != int(pieces[0]):
        raise InputError(f"it announces {int(pieces[0])} cells, of which {found} can be read")
    return _from_meshio(mesh)


def read_meshb(path: Path, content: bytes) -> Contents:
    """Read Medit's binary format."""
    if content[-12:].rstrip(b"\0")[-1:] != bytes([54]):  # The code of the keyword End.
        raise InputError("it is cut off: it has no End")
    return _from_meshio(meshio.medit.read(path))


def _from_meshio(mesh: meshio.Mesh) -> Contents:
    key = _label_array({name: np.concatenate(each) for name, each in mesh.cell_data.items()})
    blocks = [
        _block(cells.type, cells.data, {name: v[i] for name, v in mesh.cell_data.items()}, key)
        for i, cells in enumerate(mesh.cells)
    ]
    names = {
        (int(value[1]), int(value[0])): name
        for name, value in mesh.field_data.items()
        if value.shape == (2,) and value.dtype.kind in "iu"
    }
    return Contents(mesh.points, blocks, names)


def read_xdmf(path: Path, root: Element) -> Contents:
    """Read all grids as elements of one mesh: DOLFINx puts tags in grids of their own.

    meshio reads files of one grid only. Of a time series, the last values count.
    """
    geometries = [_array(path, geometry) for geometry in root.iter("Geometry")]
    if not geometries or any(not np.array_equal(other, geometries[0]) for other in geometries[1:]):
        raise InputError(f"it must hold one mesh, not {len(geometries)}")
    blocks = []
    for grid in root.iter("Grid"):
        if grid.find("Grid") is not None:
            continue
        own = grid.find("Topology")
        topology = next(root.iter("Topology")) if own is None else own
        data = {
            attribute.attrib["Name"]: _array(path, attribute)
            for attribute in grid.findall("Attribute[@Center='Cell']")
        }
        if own is not None and grid.find("Geometry") is None:  # Tags, though text hides the type.
            data = {name: text.integers(values) for name, values in data.items()}
        key = _label_array(data)
        start = 0
        for kind, nodes in _topology(path, topology):
            rows = {name: values[start : start + len(nodes)] for name, values in data.items()}
            blocks.append(_block(kind, nodes, rows, key))
            start += len(nodes)
        for name, values in data.items():
            if len(values) != start:
                raise InputError(f"its array {name!r} has {len(values)} rows for {start} cells")
    names = {
        (int(entry.attrib["dim"]), int(entry.text or "")): entry.attrib["key"]
        for note in root.iter("Information")
        if (note.text or "").lstrip().startswith("<main")
        for entry in ElementTree.fromstring(note.text or "")
    }
    return Contents(geometries[0], blocks, names)


def _topology(path: Path, topology: Element) -> list[tuple[str, NDArray]]:
    name = topology.get("TopologyType", topology.get("Type", "")).lower()
    if name not in {"mixed", "polygon", *_XDMF_KINDS}:
        raise InputError(f"its topology {name!r} is not one of unstructured cells")
    nodes = text.integers(_array(path, topology))
    if name == "mixed":
        return [(block.type, block.data) for block in translate_mixed_cells(nodes.ravel())]
    return [(_XDMF_KINDS.get(name, name), nodes)]


def _array(path: Path, parent: Element) -> NDArray:
    """Read the one DataItem of an XDMF element."""
    (item,) = parent.findall("DataItem")
    form, body = item.get("Format", "XML"), (item.text or "").strip()
    if form == "HDF":
        heavy, dataset = locate_dataset(path, body)
        with h5py.File(heavy) as file:
            return file[dataset][()]
    if form != "XML":
        raise InputError(f"its data are stored as {form}; save them as HDF or XML")
    values, shape = text.numbers(body.encode()), [int(n) for n in item.attrib["Dimensions"].split()]
    text.check_count(int(np.prod(shape, dtype=float)), len(values), "numbers")
    whole = "Int" in item.get("DataType", item.get("NumberType", ""))
    return (text.integers(values) if whole else values).reshape(shape)


def _label_array(data: Mapping[str, NDArray]) -> str | None:
    """Choose the array of labels: one of a well-known name, or else the only one of integers."""
    for name in LABEL_ARRAYS:
        if name in data and (data[name].any() or not name.startswith("gmsh")):
            return name
    whole = [
        name
        for name, values in data.items()
        if values.dtype.kind in "iu"
        and values.size == len(values)
        and not name.startswith(("vtk", "gmsh"))
        and len(np.unique(values)) <= MOST_LABELS
    ]
    return whole[0] if len(whole) == 1 else None


def _block(name: str, nodes: NDArray, data: Mapping[str, NDArray], key: str | None) -> Block:
    kind = name.lower().removeprefix("vtk_lagrange_").rstrip("0123456789")
    kind = _SPELLINGS.get(kind, kind)
    if kind not in KINDS:
        raise InputError(f"it has cells of the kind {name!r}, which cannot be converted")
    if key is None:
        return Block(kind, nodes, data=data)
    labels = text.integers(data[key]).ravel()
    if key.startswith("gmsh"):
        labels = np.where(labels, labels, UNLABELLED)
    return Block(kind, nodes, labels, data)
