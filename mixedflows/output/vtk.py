"""VTK's XML files: one .vtu, or a .pvd that names a .pvtu, which names one .vtu for each rank.

DOLFINx's own writer cuts a name at its first dot, writes text, and does not report a write that
fails. Arrays are in base 64: raw bytes would be no XML, and meshio misreads them.
"""

import base64
import re
from pathlib import Path
from typing import BinaryIO
from xml.sax.saxutils import quoteattr

import numpy as np
from numpy.typing import NDArray

from mixedflows.output.grids import NodalGrid
from mixedflows.output.nodes import LagrangeNodes
from mixedflows.runtime.parallel import together
from mixedflows.runtime.scratch import staged

LINEAR_CELLS = {2: 5, 3: 10}
LAGRANGE_CELLS = {2: 69, 3: 71}
"""VTK's numbers for triangles and tetrahedra, by dimension."""

BYTES_AT_ONCE = 3 * 2**18
"""How many bytes are encoded at a time. Base 64 takes them in threes."""


def write_pvd(nodes: LagrangeNodes, path: Path) -> None:
    """Write the fields, each rank those of its own cells. Collective."""
    comm = nodes.mesh.comm
    stem = path.stem
    grid = NodalGrid.piece(nodes, nodes.cells())
    pieces = [f"{stem}_p{rank}_000000.vtu" for rank in range(comm.size)]
    index = f"{stem}000000.pvtu"
    with staged(comm, path, rf"{re.escape(stem)}_p\d+_000000\.vtu") as scratch, together(comm):
        _write_grid(scratch.with_name(pieces[comm.rank]), grid, _cell_type(nodes))
        if comm.rank == 0:
            scratch.with_name(index).write_text(_index(grid.values, pieces), encoding="utf-8")
            entry = f'<DataSet timestep="0" part="0" file={quoteattr(index)}/>\n'
            scratch.write_text(_head("Collection") + entry + _tail("Collection"), encoding="utf-8")


def write_vtu(nodes: LagrangeNodes, path: Path) -> None:
    """Write the fields to one file, from rank 0. Collective."""
    comm = nodes.mesh.comm
    grid = NodalGrid.whole(nodes, nodes.cells())
    with staged(comm, path) as scratch, together(comm):
        if comm.rank == 0:
            _write_grid(scratch, grid, _cell_type(nodes))


def _cell_type(nodes: LagrangeNodes) -> int:
    return (LINEAR_CELLS if nodes.degree == 1 else LAGRANGE_CELLS)[nodes.mesh.topology.dim]


def _write_grid(path: Path, grid: NodalGrid, cell_type: int) -> None:
    count, size = grid.cells.shape
    whole = np.int32 if grid.cells.size < 2**31 else np.int64
    sections = {
        "Points": {"Points": grid.points},
        "Cells": {
            "connectivity": grid.cells.astype(whole, copy=False).ravel(),
            "offsets": size * np.arange(1, count + 1, dtype=whole),
            "types": np.full(count, cell_type, dtype=np.uint8),
        },
        "PointData": grid.values,
    }
    with path.open("wb") as file:
        file.write(_head("UnstructuredGrid").encode())
        file.write(b'<Piece NumberOfPoints="%d" NumberOfCells="%d">\n' % (len(grid.points), count))
        for section, arrays in sections.items():
            file.write(f"<{section}>\n".encode())
            for name, array in arrays.items():
                file.write(f'<DataArray {_attributes(name, array)} format="binary">\n'.encode())
                _write_array(file, array)
                file.write(b"\n</DataArray>\n")
            file.write(f"</{section}>\n".encode())
        file.write(f"</Piece>\n{_tail('UnstructuredGrid')}".encode())


def _write_array(file: BinaryIO, array: NDArray) -> None:
    """Encode the count of an array's bytes and then those bytes, as one stream."""
    data = np.ascontiguousarray(array, array.dtype.newbyteorder("<")).ravel().view(np.uint8)
    # With the first byte of the data, the eight of the count fill three groups of three.
    file.write(base64.b64encode(data.size.to_bytes(8, "little") + data[:1].tobytes()))
    for start in range(1, data.size, BYTES_AT_ONCE):
        file.write(base64.b64encode(data[start : start + BYTES_AT_ONCE].data))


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
    """Describe an array, whose columns are its components."""
    kind = {"f": "Float", "i": "Int", "u": "UInt"}[array.dtype.kind]
    components = int(np.prod(array.shape[1:]))
    width = f' NumberOfComponents="{components}"' if components > 1 else ""
    return f'type="{kind}{8 * array.itemsize}" Name={quoteattr(name)}{width}'


def _head(kind: str) -> str:
    layout = 'version="1.0" byte_order="LittleEndian" header_type="UInt64"'
    return f'<?xml version="1.0"?>\n<VTKFile type="{kind}" {layout}>\n<{kind}>\n'


def _tail(kind: str) -> str:
    return f"</{kind}>\n</VTKFile>\n"
