"""XDMF, with its arrays inline, in HDF5 or in binary files."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element, fromstring

import h5py
import numpy as np
from meshio.xdmf.common import translate_mixed_cells, xdmf_to_meshio_type
from numpy.typing import NDArray

from mixedflows.domain import storage
from mixedflows.domain.raw import RawMesh
from mixedflows.exceptions import InputError
from mixedflows.readers import tensors, text
from mixedflows.readers.contents import KINDS, Contents, ElementBlock
from mixedflows.readers.labels import labelled

_KINDS = {name.lower(): kind for name, kind in xdmf_to_meshio_type.items()}


def read(path: Path, content: bytes) -> Contents | RawMesh:
    """Read all grids as elements of one mesh: DOLFINx puts tags in grids of their own.

    meshio reads files of one grid only. Of a time series, the last values count. What
    `Domain.write` wrote is clean already.
    """
    root = text.xml(content)
    if saved := storage.read_xdmf(path, root):
        return saved
    file = _File(path, root)
    names = {
        (int(entry.attrib["dim"]), int(entry.text or "")): entry.attrib["key"]
        for note in root.iter("Information")
        if (note.text or "").lstrip().startswith("<main")
        for entry in fromstring(note.text or "")
    }
    found = Contents(file.points(), [], names)
    for grid in root.iter("Grid"):
        if grid.find("Grid") is None:
            own = labelled(replace(found, blocks=list(file.blocks(grid))))
            found = replace(own, blocks=[*found.blocks, *own.blocks])
    return replace(found, notes=(*found.notes, *dict.fromkeys(file.notes)))


class _File:
    """Reads the elements of one XML tree."""

    def __init__(self, path: Path, root: Element) -> None:
        self._path = path
        self._root = root
        self.notes: list[str] = []

    def points(self) -> NDArray:
        """Return the points that all grids share. A file of tags alone has none."""
        found = []
        for geometry in map(self._resolved, self._root.iter("Geometry")):
            layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
            if layout not in {"XY", "XYZ", "X_Y", "X_Y_Z"}:
                raise InputError(f"its geometry {layout!r} is a lattice; convert it to cells")
            arrays = [self._array(item) for item in geometry.findall("DataItem")]
            if "_" in layout:
                arrays = [np.column_stack([array.ravel() for array in arrays])]
            found.append(arrays[0] if arrays[0].ndim == 2 else arrays[0].reshape(-1, len(layout)))
        if any(not np.array_equal(other, found[0]) for other in found[1:]):
            raise InputError(f"it must hold one mesh, not {len(found)}")
        return found[0] if found else np.empty((0, 3))

    def blocks(self, grid: Element) -> Iterator[ElementBlock]:
        """Yield the elements of a grid, with their values."""
        own = grid.find("Topology")
        topology = next(self._root.iter("Topology"), None) if own is None else own
        if topology is None:
            raise InputError("it holds values, but no cells")
        data = {
            attribute.attrib["Name"]: self._values(attribute)
            for attribute in grid.findall("Attribute[@Center='Cell']")
        }
        if own is not None and grid.find("Geometry") is None:  # Tags, though text hides the type.
            data = {name: text.integers(values) for name, values in data.items()}
        runs = self._elements(self._resolved(topology))
        count = sum(len(nodes) for _, nodes in runs)
        start = 0
        for name, values in data.items():
            if len(values) != count:
                raise InputError(f"its array {name!r} has {len(values)} rows for {count} cells")
        for name, nodes in runs:
            if (kind := name.rstrip("0123456789")) not in KINDS:
                raise InputError(f"it has cells of the kind {name!r}, which cannot be converted")
            yield ElementBlock(
                kind, nodes, data={k: v[start:][: len(nodes)] for k, v in data.items()}
            )
            start += len(nodes)

    def _values(self, attribute: Element) -> NDArray:
        values = self._array(attribute.findall("DataItem")[0])
        if attribute.get("AttributeType", attribute.get("Type", "")).lower() == "tensor6":
            values, notes = tensors.from_xdmf(attribute.attrib["Name"], values.reshape(-1, 6))
            self.notes += notes
        return values

    def _elements(self, topology: Element) -> list[tuple[str, NDArray]]:
        name = topology.get("TopologyType", topology.get("Type", "")).lower()
        if name not in {"mixed", "polygon", *_KINDS}:
            raise InputError(f"its topology {name!r} is not one of unstructured cells")
        nodes = text.integers(self._array(topology.findall("DataItem")[0]))
        base = int(topology.get("BaseOffset", 0))
        if name == "mixed":
            try:
                return [(b.type, b.data - base) for b in translate_mixed_cells(nodes.ravel())]
            except KeyError as error:
                raise InputError(
                    f"its mixed cells include type {error}; convert it to VTU"
                ) from None
        kind = _KINDS.get(name, name)
        if nodes.ndim == 1:
            size = topology.get("NodesPerElement") or kind.lstrip("abcdefghijklmnopqrstuvwxyz")
            nodes = nodes.reshape(-1, int(size or KINDS[kind][1]))
        return [(kind, nodes - base)]

    def _resolved(self, element: Element) -> Element:
        """Follow a reference to another element."""
        reference = element.get("Reference")
        if reference is None:
            return element
        xpath = ((element.text or "") if reference == "XML" else reference).strip()
        target = self._root.find("." + xpath.removeprefix("/Xdmf"))
        if target is None:
            raise InputError(f"it refers to {xpath!r}, which it lacks")
        return target

    def _array(self, item: Element) -> NDArray:
        """Read a DataItem."""
        item = self._resolved(item)
        if (made := item.get("ItemType", item.get("Type", "Uniform"))).lower() != "uniform":
            raise InputError(f"it has an array of the type {made}; convert it to VTU")
        form = item.get("Format", "XML")
        body = (item.text or "").strip()
        if form == "HDF":
            heavy, dataset = storage.locate_dataset(self._path, body)
            with h5py.File(heavy) as file:
                return storage.load(file[dataset])
        shape = [int(n) for n in item.attrib["Dimensions"].split()]
        kind = item.get("DataType", item.get("NumberType", "Float"))
        if form == "XML":
            values: NDArray = text.numbers(body.encode())
            values = text.integers(values) if "Int" in kind else values
        elif form == "Binary":
            order = ">" if item.get("Endian") == "Big" else "<"
            size = "1" if kind.endswith("Char") else item.get("Precision", "4")
            dtype = order + {"F": "f", "U": "u"}.get(kind[0], "i") + size
            stored = text.locate(self._path, body)
            values = np.fromfile(stored, dtype, offset=int(item.get("Seek", 0)))[: math.prod(shape)]
        else:
            raise InputError(f"its data are stored as {form}; save them as HDF or XML")
        text.check_count(math.prod(shape), len(values), "numbers")
        return values.reshape(shape)
