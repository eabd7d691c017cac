"""VTK's XML formats: unstructured grids and polygonal data, whole or in pieces.

meshio's reader mixes up raw appended arrays, keeps one piece of several, and fails on strings,
voxels, LZ4 and version 2.
"""

import base64
import lzma
import re
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Literal
from urllib.parse import unquote
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from mixedflows.domain import limits
from mixedflows.exceptions import InputError
from mixedflows.readers import text, vtk_cells
from mixedflows.readers.contents import Contents, ElementBlock
from mixedflows.readers.labels import labelled, names_in
from mixedflows.readers.polyhedra import Polyhedra
from mixedflows.readers.tensors import in_vtk_order
from mixedflows.readers.vtk_cells import Cells

_POLYGONAL = {
    "Verts": vtk_cells.POLY_VERTEX,
    "Lines": vtk_cells.POLY_LINE,
    "Polys": vtk_cells.POLYGON,
    "Strips": vtk_cells.STRIP,
}
_NUMERIC = re.compile(r"U?Int(8|16|32|64)|Float(32|64)")


def read(path: Path, content: bytes) -> Contents:
    """Read all pieces as one mesh. Of a collection, the last time counts."""
    points: list[NDArray] = []
    blocks: list[ElementBlock] = []
    fields: dict[str, NDArray] = {}
    notes: tuple[str, ...] = ()
    for file in _files(path, _File(content)):
        fields |= file.arrays(file.root.findall(".//FieldData/*"))
        for piece in file.root.iterfind("*/Piece"):
            if count := int(piece.attrib["NumberOfPoints"]):
                x = file.array(piece.findall("Points/*")[0], count, "points")
                cells = file.cells(piece)
                data = file.arrays(piece.findall("CellData/*"), len(cells.types))
                found = cells.contents(x, data, file.polyhedra(piece, cells))
                shift = sum(map(len, points))
                for block in found.blocks:  # The padding of polygons stays -1.
                    nodes = np.where(block.nodes < 0, -1, block.nodes + shift)
                    blocks.append(replace(block, nodes=nodes))
                points.append(found.points)
                notes += found.notes
    x = np.concatenate(points) if points else np.empty((0, 3))
    return labelled(Contents(x, blocks, names_in(fields), notes, pieces=len(points)))


def _files(path: Path, file: "_File", nested: int = 0) -> Iterator["_File"]:
    """Yield the files with cells that a file stands for."""
    kind = file.root.get("type", "")
    if kind in {"UnstructuredGrid", "PolyData"}:
        yield file
        return
    if kind in {"PUnstructuredGrid", "PPolyData"} and nested < 2:
        names = [piece.attrib["Source"] for piece in file.root.iter("Piece")]
    elif kind == "Collection" and not nested:
        sets = list(file.root.iter("DataSet"))
        names = [s.attrib["file"] for s in sets if s.get("timestep") == sets[-1].get("timestep")]
    else:
        raise InputError(
            f"it is a VTK file of the type {kind!r}; convert it to an unstructured grid, "
            "as ParaView's Merge Blocks or Append Datasets do"
        )
    for name in names:
        other = text.locate(path, name)
        yield from _files(other, _File(text.load(other)), nested + 1)


class _File:
    """The XML of a file, and the data after it, which are no XML if they are raw."""

    def __init__(self, content: bytes) -> None:
        if content.rfind(b"</VTKFile") < 0:
            raise InputError("it is cut off: <VTKFile> is not closed")
        self._appended = memoryview(b"")
        self._raw = False
        if found := re.search(rb"<AppendedData([^>]*)>\s*_", content):
            self._appended = memoryview(content)[found.end() : content.rindex(b"</AppendedData")]
            self._raw = b"raw" in found[1]
            content = content[: found.start()] + b"</VTKFile>"
        self.root = text.xml(content)
        big = self.root.get("byte_order") == "BigEndian"
        self._order: Literal["<", ">"] = ">" if big else "<"
        self._offsets = {int(e.attrib["offset"]) for e in self.root.iterfind(".//*[@offset]")}

    def cells(self, piece: Element) -> Cells:
        """Read the cells of a piece, in the order that its cell data have."""
        lists = []
        for tag in "Cells", *_POLYGONAL:
            if count := int(piece.get(f"NumberOf{tag}", 0)):
                arrays = {array.get("Name"): array for array in piece.iterfind(f"{tag}/*")}
                ends = text.integers(self.array(arrays["offsets"], count, "cells")).ravel()
                nodes = text.integers(self.array(arrays["connectivity"])).ravel()
                if tag == "Cells":
                    types = text.integers(self.array(arrays["types"], count, "cells")).ravel()
                else:
                    types = np.full(count, _POLYGONAL[tag])
                lists.append(Cells(types, np.diff(ends, prepend=0), nodes))
        return Cells.joined(lists)

    def polyhedra(self, piece: Element, cells: Cells) -> Polyhedra | None:
        """Read the faces of a piece's polyhedra, in the layout before VTK 9.4 or in that since."""
        general = cells.types == vtk_cells.POLYHEDRON
        if not general.any():
            return None
        arrays = {array.get("Name"): array for array in piece.iterfind("Cells/*")}

        def numbers(name: str) -> NDArray:
            return text.integers(self.array(arrays[name])).ravel()

        if "faces" in arrays:
            lengths = np.diff(numbers("faceoffsets")[general], prepend=0)
            return Polyhedra.from_stream(numbers("faces"), lengths)
        counts = np.diff(numbers("polyhedron_offsets")[general], prepend=0)
        names = "polyhedron_to_faces", "face_offsets", "face_connectivity"
        return Polyhedra.from_faces(counts, *map(numbers, names))

    def arrays(self, elements: list[Element], count: int | None = None) -> dict[str, NDArray]:
        """Read the arrays that have a name and hold numbers."""
        return {
            name: self.array(element, count, f"values of {name!r}")
            for element in elements
            if (name := _name(element)) and _NUMERIC.fullmatch(element.get("type", ""))
        }

    def array(self, element: Element, count: int | None = None, what: str = "") -> NDArray:
        """Read an array as rows of its components, `count` of them if that is known."""
        dtype = np.dtype(element.attrib["type"].lower())
        form = element.get("format", "ascii")
        body = " ".join([element.text or "", *(child.tail or "" for child in element)]).encode()
        if form == "ascii":
            values = vtk_cells.typed(text.numbers(body), dtype)
            with np.errstate(over="ignore"):
                values = values.astype(dtype) if dtype.kind == "f" else values
        else:
            stored = self._stored(int(element.attrib["offset"])) if form == "appended" else None
            data = self._unpacked(_decoded(body) if stored is None else stored)
            values = np.frombuffer(data, dtype.newbyteorder(self._order)).astype(dtype)
        width = int(element.get("NumberOfComponents") or 1)
        if count is not None:
            text.check_count(count, len(values) // width, what)
            if len(values) > count * width:
                raise InputError(f"it has more {what} than the {count} that it announces")
        components = [element.get(f"ComponentName{i}", "") for i in range(6)]
        return in_vtk_order(values.reshape(-1, width), components)

    def _stored(self, offset: int) -> memoryview:
        """Return the appended bytes of an array."""
        end = min((other for other in self._offsets if other > offset), default=None)
        stored = self._appended[offset:end]
        return stored if self._raw else _decoded(bytes(stored))

    def _unpacked(self, stored: memoryview) -> bytes | memoryview:
        """Follow the header of an array: its length, or the lengths of its compressed blocks."""
        word = np.dtype(self.root.get("header_type", "UInt32").lower()).newbyteorder(self._order)

        def take(size: int) -> memoryview:
            nonlocal stored
            text.check_count(size, len(stored), "bytes")
            taken = stored[:size]
            stored = stored[size:]
            return taken

        def words(count: int) -> list[int]:
            return np.frombuffer(take(count * word.itemsize), word).tolist()

        if not (compressor := self.root.get("compressor")):
            return take(*words(1))
        count, size, last = words(3)
        packed = words(count)
        sizes = [size] * (count - 1) + [last or size] if count else []
        limits.check_memory(sum(sizes), "one of its arrays")
        blocks = zip(packed, sizes, strict=True)
        return b"".join(_decompressed(compressor, take(n), size) for n, size in blocks)


def _name(array: Element) -> str:
    """Return the name of an array. `PolygonMesh.write` quotes those that XML cannot hold."""
    return unquote(array.get("QuotedName", ""), errors="surrogatepass") or array.get("Name", "")


def _decoded(letters: bytes) -> memoryview:
    """Decode base 64. Writers may encode a header and its data apart, each with its padding."""
    runs = b"".join(letters.split()).split(b"=")
    return memoryview(b"".join(base64.b64decode(run + b"==") for run in runs if run))


def _decompressed(compressor: str, block: memoryview, size: int) -> bytes:
    if compressor == "vtkZLibDataCompressor":
        return zlib.decompressobj().decompress(block, size + 1)
    if compressor == "vtkLZMADataCompressor":
        return lzma.LZMADecompressor().decompress(block, size + 1)
    if compressor != "vtkLZ4DataCompressor":
        raise InputError(f"it is compressed by {compressor}; save it with zlib, LZ4 or LZMA")
    import lz4.block  # Few files need it.

    try:
        return lz4.block.decompress(block, size)
    except lz4.block.LZ4BlockError as error:
        raise ValueError(error) from None
