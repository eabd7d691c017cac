"""A polygon mesh as a VTU file. Users keep these, so docs/polygons.md fixes the layout."""

from pathlib import Path
from urllib.parse import quote
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mixedflows.domain.storage import saving
from mixedflows.domain.tags import UNLABELLED, Tags
from mixedflows.exceptions import InputError
from mixedflows.polygons.half_edges import Polygons

VTK_LINE = 3
VTK_POLYGON = 7


def write_vtu(path: Path, polygons: Polygons, regions: Tags, parts: Tags) -> None:
    """Write the cells, and the edges of parts as lines: each once for every label that it has."""
    if path.suffix != ".vtu":
        raise InputError(f"cannot write {path.name!r}: the name of a polygon mesh must end in .vtu")
    cells, cell_labels = _listed(regions, np.arange(len(polygons)))
    edges, edge_labels = _listed(parts, polygons.leading[parts.codes[polygons.leading] > 0])
    rows = np.split(polygons.vertices, polygons.offsets[1:-1])
    elements = [*(rows[cell] for cell in cells), *polygons.ends[edges]]

    root = Element("VTKFile", type="UnstructuredGrid", version="0.1")
    grid = SubElement(root, "UnstructuredGrid")
    names = SubElement(grid, "FieldData")
    for dim, tags in (2, regions), (1, parts):
        for name, label in tags.names.items():
            _add_array(names, name, [label, dim], NumberOfTuples="2")
    counts = {"NumberOfPoints": str(len(polygons.points)), "NumberOfCells": str(len(elements))}
    piece = SubElement(grid, "Piece", counts)
    points = np.pad(polygons.points, ((0, 0), (0, 1)))
    _add_array(SubElement(piece, "Points"), "Points", points, NumberOfComponents="3")
    topology = SubElement(piece, "Cells")
    _add_array(topology, "connectivity", np.concatenate(elements))
    _add_array(topology, "offsets", np.cumsum([*map(len, elements)]))
    _add_array(topology, "types", np.repeat([VTK_POLYGON, VTK_LINE], [len(cells), len(edges)]))
    _add_array(SubElement(piece, "CellData"), "MaterialIDs", np.append(cell_labels, edge_labels))
    indent(root)
    with saving(path) as scratch:
        ElementTree(root).write(scratch, encoding="utf-8", xml_declaration=True)


def _listed(tags: Tags, entities: NDArray) -> tuple[NDArray, NDArray]:
    """Pair entities with each of their labels."""
    sets = [labels or (UNLABELLED,) for labels in tags.table]
    codes = tags.codes[entities]
    labels = np.array([label for code in codes for label in sets[code]], dtype=np.int64)
    return np.repeat(entities, np.array([*map(len, sets)])[codes]), labels


def _add_array(parent: Element, name: str, values: ArrayLike, **shape: str) -> None:
    flat = np.ravel(values)
    kind = "Float64" if flat.dtype.kind == "f" else "Int64"
    shown = "".join(c if c.isprintable() else " " for c in name)  # As XML requires.
    array = SubElement(parent, "DataArray", shape, type=kind, Name=shown, format="ascii")
    if shown != name:
        array.set("QuotedName", quote(name, errors="surrogatepass"))
    array.text = " ".join(map(repr, flat.tolist()))
