"""XDMF, with its arrays in an HDF5 file beside it.

Its readers know cells up to degree 2. One of a higher degree is cut into linear cells on the same
nodes, by Freudenthal's subdivision.
"""

import io
from itertools import permutations
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import h5py
import numpy as np
from numpy.typing import NDArray

from mixedflows.domain import geometry, storage
from mixedflows.exceptions import InputError
from mixedflows.output.grids import NodalGrid
from mixedflows.output.nodes import LagrangeNodes
from mixedflows.runtime.parallel import from_root, together
from mixedflows.runtime.scratch import staged

TOPOLOGIES = {3: "Triangle", 4: "Tetrahedron", 6: "Triangle_6", 10: "Tetrahedron_10"}
"""XDMF's names for cells, by their number of nodes."""

ATTRIBUTES = {1: "Scalar", 3: "Vector", 9: "Tensor"}


def write_xdmf(nodes: LagrangeNodes, path: Path) -> None:
    """Write the fields, from rank 0. Collective."""
    comm = nodes.mesh.comm
    from_root(comm, lambda: _require_free(path))
    if nodes.degree <= 2:
        cells = nodes.cells()
    else:
        pattern = _subdivision(nodes.reference, nodes.degree)
        cells = nodes.oriented(pattern).reshape(-1, pattern.shape[1])
    grid = NodalGrid.whole(nodes, cells)
    with staged(comm, path) as scratch, together(comm):
        if comm.rank == 0:
            _write_grid(scratch, grid)


def _require_free(path: Path) -> None:
    heavy = path.with_suffix(".h5")
    if heavy.is_file() and not storage.refers_to(path, heavy):
        raise InputError(
            f"cannot write '{path}': its arrays would replace {heavy.name!r}, which does not "
            "belong to it; choose another name, or remove that file"
        )


def _subdivision(reference: NDArray, degree: int) -> NDArray[np.intp]:
    """Cut the reference cell into right-handed simplices on its equispaced nodes."""
    d = reference.shape[1]
    # In cumulative coordinates, each piece is a path of one step along each axis, in some order.
    lattice = np.rint(degree * reference).astype(int).cumsum(axis=1)
    number = np.full(d * [degree + 2], -1)
    number[*lattice.T] = np.arange(len(lattice))
    steps = np.eye(d + 1, d, -1, dtype=int).cumsum(axis=0)
    paths = lattice[:, None, None] + [steps[:, order] for order in permutations(range(d))]
    pieces = number[*np.moveaxis(paths, -1, 0)].reshape(-1, d + 1)
    pieces = pieces[(pieces >= 0).all(axis=1)]
    negative = geometry.signed_volumes(reference[pieces]) < 0
    pieces[negative, :2] = pieces[negative, 1::-1]
    return pieces


def _write_grid(path: Path, grid: NodalGrid) -> None:
    heavy = path.with_suffix(".h5")
    root = Element("Xdmf", Version="3.0")
    parent = SubElement(SubElement(root, "Domain"), "Grid", Name="solution", GridType="Uniform")
    image = io.BytesIO()  # HDF5 itself may crash on a full disk.
    with h5py.File(image, "w") as file:

        def add(tag: str, key: str, array: NDArray, **about: str) -> None:
            file[key] = array
            storage.add_data_item(SubElement(parent, tag, about), f"{heavy.name}:/{key}", array)

        count, size = grid.cells.shape
        add(
            "Topology",
            "cells",
            grid.cells,
            TopologyType=TOPOLOGIES[size],
            NumberOfElements=str(count),
        )
        add("Geometry", "points", grid.points, GeometryType="XYZ")
        for name, values in grid.values.items():
            kind = ATTRIBUTES.get(values.shape[1], "Matrix")
            array = values.ravel() if kind == "Scalar" else values
            add("Attribute", f"fields/{name}", array, Name=name, AttributeType=kind, Center="Node")
    # Not `getbuffer`: Python before 3.12.2 crashes when it collects a traceback that holds one.
    heavy.write_bytes(image.getvalue())
    indent(root)
    ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)
