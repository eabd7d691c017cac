"""VTK's XML files: a .pvd that names a .pvtu, which names one .vtu for each rank.

DOLFINx's own writer cuts a name at its first dot, and does not report a write that fails.
"""

import re
from pathlib import Path
from typing import TextIO
from xml.sax.saxutils import quoteattr

import numpy as np
from numpy.typing import NDArray

from mixedflows.domain import geometry
from mixedflows.output.nodes import Nodes
from mixedflows.parallel import together
from mixedflows.scratch import staged

LINEAR_CELLS, LAGRANGE_CELLS = {2: 5, 3: 10}, {2: 69, 3: 71}
"""VTK's numbers for triangles and tetrahedra, by dimension."""

NUMBERS_AT_ONCE = 90_000
"""How many numbers are turned into text at a time, which bounds the memory."""


def write_pvd(nodes: Nodes, path: Path) -> None:
    """Write the fields of the owned cells. Collective."""
    comm, stem = nodes.mesh.comm, path.stem
    size = geometry.owned(nodes.mesh, nodes.mesh.topology.dim)
    values = {name: nodes.values(name)[:size] for name in nodes.fields}
    pieces = [f"{stem}_p{rank}_000000.vtu" for rank in range(comm.size)]
    index = f"{stem}000000.pvtu"
    with staged(comm, path, rf"{re.escape(stem)}_p\d+_000000\.vtu") as scratch, together(comm):
        with scratch.with_name(pieces[comm.rank]).open("w", encoding="utf-8") as file:
            _write_piece(file, nodes, nodes.points()[:size], values)
        if comm.rank == 0:
            scratch.with_name(index).write_text(_index(values, pieces), encoding="utf-8")
            entry = f'<DataSet timestep="0" part="0" file={quoteattr(index)}/>\n'
            scratch.write_text(_head("Collection") + entry + _tail("Collection"), encoding="utf-8")


def _write_piece(file: TextIO, nodes: Nodes, points: NDArray, values: dict[str, NDArray]) -> None:
    (cells, per_cell, _), d = points.shape, nodes.mesh.topology.dim
    starts = per_cell * np.arange(cells)
    kind = (LINEAR_CELLS if nodes.degree == 1 else LAGRANGE_CELLS)[d]
    sections = {
        "Points": {"Points": points},
        "Cells": {
            "connectivity": starts[:, None] + nodes.order(points),
            "offsets": starts + per_cell,
            "types": np.full(cells, kind, dtype=np.uint8),
        },
        "PointData": values,
    }
    file.write(_head("UnstructuredGrid"))
    file.write(f'<Piece NumberOfPoints="{cells * per_cell}" NumberOfCells="{cells}">\n')
    for section, arrays in sections.items():
        file.write(f"<{section}>\n")
        for name, array in arrays.items():
            file.write(f'<DataArray {_attributes(name, array)} format="ascii">\n')
            for chunk in np.array_split(array.ravel(), array.size // NUMBERS_AT_ONCE + 1):
                file.write(" ".join(map(repr, chunk.tolist())) + "\n")
            file.write("</DataArray>\n")
        file.write(f"</{section}>\n")
    file.write("</Piece>\n" + _tail("UnstructuredGrid"))


def _index(values: dict[str, NDArray], pieces: list[str]) -> str:
    lines = [
        '<PPoints><PDataArray type="Float64" Name="Points" NumberOfComponents="3"/></PPoints>',
        "<PPointData>",
        *(f"<PDataArray {_attributes(name, array)}/>" for name, array in values.items()),
        "</PPointData>",
        *(f"<Piece Source={quoteattr(piece)}/>" for piece in pieces),
    ]
    return _head("PUnstructuredGrid") + "\n".join([*lines, _tail("PUnstructuredGrid")])


def _attributes(name: str, array: NDArray) -> str:
    """Describe an array whose components follow its first two axes."""
    kind = {"f": "Float64", "i": "Int64", "u": "UInt8"}[array.dtype.kind]
    components = int(np.prod(array.shape[2:]))
    width = f' NumberOfComponents="{components}"' if components > 1 else ""
    return f'type="{kind}" Name={quoteattr(name)}{width}'


def _head(kind: str) -> str:
    return f'<?xml version="1.0"?>\n<VTKFile type="{kind}" version="1.0">\n<{kind}>\n'


def _tail(kind: str) -> str:
    return f"</{kind}>\n</VTKFile>\n"
