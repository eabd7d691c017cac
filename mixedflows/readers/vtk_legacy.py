"""VTK's legacy format, as text or binary, up to version 5.1.

meshio's reader fails on polygonal data, strings and voxels, and trusts every count.
"""

import math
import re
from dataclasses import replace
from urllib.parse import unquote_to_bytes

import numpy as np
from numpy.typing import NDArray

from mixedflows.exceptions import InputError
from mixedflows.readers import text, vtk_cells
from mixedflows.readers.contents import Contents
from mixedflows.readers.labels import labelled, names_in
from mixedflows.readers.vtk_cells import Cells

_TYPES = {
    **{"char": "i1", "signed_char": "i1", "short": "i2", "int": "i4", "long": "i8"},
    **{"unsigned_char": "u1", "unsigned_short": "u2", "unsigned_int": "u4", "unsigned_long": "u8"},
    **{f"vtktype{u}int{8 * n}": f"{u or 'i'}{n}" for u in ("", "u") for n in (1, 2, 4, 8)},
    **{"vtkidtype": "i4", "bit": "u1", "float": "f4", "double": "f8"},
}
_CELL_LISTS = {
    "cells": 0,
    "vertices": vtk_cells.POLY_VERTEX,
    "lines": vtk_cells.POLY_LINE,
    "polygons": vtk_cells.POLYGON,
    "triangle_strips": vtk_cells.STRIP,
}
"""The type of the cells under each keyword, in the order that cell data have."""

_WIDTHS = {
    **{"vectors": 3, "normals": 3, "tensors": 9, "tensors6": 6},
    **{"global_ids": 1, "pedigree_ids": 1, "edge_flags": 1},
}
_LINE = re.compile(rb"\s*([^\n]*)\n?")


def read(content: bytes) -> Contents:
    """Read a data set of any kind, with its cell data."""
    stream = _Stream(content)
    geometry: dict[str, NDArray] = {}
    lists: dict[str, tuple[NDArray, NDArray]] = {}
    fields: dict[str, NDArray] = {}
    data: dict[str, NDArray] = {}
    arrays = fields
    count = 0
    key = ""
    while words := stream.line():
        key = words[0].lower()
        rest = words[1:]
        if key == "points":
            geometry[key] = stream.array(rest[1], int(rest[0]), 3, "points")
        elif key in {"x_coordinates", "y_coordinates", "z_coordinates"}:
            geometry[key] = stream.array(rest[1], int(rest[0]), 1, "coordinates").ravel()
        elif key in {"dimensions", "origin", "spacing", "aspect_ratio", "direction"}:
            geometry[key.replace("aspect_ratio", "spacing")] = text.numbers(" ".join(rest).encode())
        elif key in _CELL_LISTS:
            lists[key] = _cell_list(stream, int(rest[0]), int(rest[1]))
        elif key == "cell_types":
            geometry[key] = stream.array("int", int(rest[0]), 1, "cells").ravel()
        elif key in {"cell_data", "point_data"}:
            arrays = data if key == "cell_data" else {}
            count = int(rest[0])
        elif key != "dataset":
            arrays |= _attribute(stream, key, rest, count)
    points, cells = _mesh(geometry, lists)
    found = cells.contents(points, data)
    notes = found.notes + (() if stream.binary else text.open_end_notes(content))
    if key == "cell_data":
        notes += ("its CELL_DATA have no arrays, so it may be cut off",)
    return labelled(replace(found, names=names_in(fields), notes=notes))


def _mesh(
    geometry: dict[str, NDArray], lists: dict[str, tuple[NDArray, NDArray]]
) -> tuple[NDArray, Cells]:
    """Put the points and the cells together. A structured grid leaves out either or both."""
    if "dimensions" not in geometry:
        if "points" not in geometry or ("cells" in lists and "cell_types" not in geometry):
            raise InputError("it has no POINTS, or no CELL_TYPES: is it cut off?")
        cells = [
            Cells(
                np.full(len(lists[key][0]), code) if code else geometry["cell_types"], *lists[key]
            )
            for key, code in _CELL_LISTS.items()
            if key in lists
        ]
        return geometry["points"], Cells.joined(cells)
    shape = text.integers(geometry["dimensions"]).tolist()
    lattice = Cells.lattice(shape)
    if not len(lattice.types):
        return np.empty((0, 3)), lattice
    if "points" in geometry:
        points = geometry["points"]
    elif "spacing" in geometry:
        points = vtk_cells.lattice_points([np.arange(n) for n in shape]) * geometry["spacing"]
        rotation = geometry.get("direction", np.eye(3)).reshape(3, 3)
        points = points @ rotation.T + geometry.get("origin", 0)
    else:
        axes = [geometry[f"{x}_coordinates"] for x in "xyz"]
        if [*map(len, axes)] != shape:
            raise InputError(f"its coordinates do not fit its dimensions {shape}")
        points = vtk_cells.lattice_points(axes)
    if len(points) != math.prod(shape):
        raise InputError(f"its {len(points)} points do not fit its dimensions {shape}")
    return points, lattice


def _cell_list(stream: "_Stream", count: int, size: int) -> tuple[NDArray, NDArray]:
    """Read the sizes and the nodes of cells: from offsets, or each cell's size before its nodes."""
    if header := stream.optional("offsets"):
        offsets = stream.array(header[1], count, 1, "cells").ravel()
        nodes = stream.array(stream.line()[1], size, 1, "nodes").ravel()
        return np.diff(text.integers(offsets)), text.integers(nodes)
    values = text.integers(stream.array("int", size, 1, "nodes")).ravel()
    text.check_count(count, size, "cells")
    listed = values.tolist()
    starts = list[int]()
    position = 0
    while 0 <= position < size and len(starts) < count:
        starts.append(position)
        position += 1 + listed[position]
    if (len(starts), position) != (count, size):
        raise InputError(f"its {count} cells do not take the {size} numbers that it announces")
    return values[starts], np.delete(values, starts)


def _attribute(stream: "_Stream", key: str, rest: list[str], count: int) -> dict[str, NDArray]:
    """Read the named arrays that a keyword begins."""
    if key == "field":
        arrays = {}
        for _ in range(int(rest[1])):
            if (words := stream.line()) != ["NULL_ARRAY"]:
                name, width, rows, kind = words
                arrays[name] = stream.array(kind, int(rows), int(width))
    elif key == "scalars":
        stream.optional("lookup_table")
        arrays = {rest[0]: stream.array(rest[1], count, int(rest[2]) if rest[2:] else 1)}
    elif key in _WIDTHS:
        arrays = {rest[0]: stream.array(rest[1], count, _WIDTHS[key])}
    elif key == "texture_coordinates":
        arrays = {rest[0]: stream.array(rest[2], count, int(rest[1]))}
    elif key == "color_scalars":  # VTK stores any scalars of one byte so.
        arrays = {rest[0]: stream.colours(count, int(rest[1]))}
    elif key == "lookup_table":
        stream.colours(int(rest[1]), 4)
        return {}
    else:
        raise InputError(f"it has {key[:30]!r} where a keyword should be: is a count wrong?")
    return {
        text.name(unquote_to_bytes(name.encode("latin-1"))): values
        for name, values in arrays.items()
        if values.size
    }


class _Stream:
    """Lines of keywords, and the arrays between them, taken from the front."""

    def __init__(self, content: bytes) -> None:
        header = re.search(rb"(?i)[\r\n]\s*(ascii|binary)\s+(?=dataset|field)", content[:4096])
        if header is None:
            raise InputError("its header does not say ASCII or BINARY, and then DATASET")
        self.binary = header[1].lower() == b"binary"
        self._content = content[header.end() :]
        self._position = 0
        if not self.binary:
            self._content = text.unix_lines(self._content)
            blank = np.frombuffer(self._content + b" ", dtype=np.uint8) <= ord(" ")
            self._word_ends = 1 + np.flatnonzero(~blank[:-1] & blank[1:])

    def line(self) -> list[str]:
        """Take the words of the next line that has any, or none at the end."""
        found = _LINE.match(self._content, self._position)
        assert found
        self._position = found.end()
        return [word.decode("latin-1") for word in found[1].split()]

    def optional(self, keyword: str) -> list[str] | None:
        """Take the next line if it begins with a keyword."""
        pattern = re.compile(rb"(?i)\s*%b\b" % keyword.encode())
        return self.line() if pattern.match(self._content, self._position) else None

    def array(self, kind: str, count: int, width: int, what: str = "values") -> NDArray:
        """Take `count` rows of `width` numbers. Strings are passed over, and give no rows."""
        kind = kind.lower()
        size = count * width
        if kind in {"string", "utf8_string", "variant"}:
            text.check_count(size, len(self._content) - self._position, "strings")
            for _ in range(size):
                self._skip_string(self.binary and kind != "variant")
            values: NDArray = np.empty(0)
        elif kind not in _TYPES:
            raise InputError(f"it has an array of the unknown type {kind[:30]!r}")
        elif not self.binary:
            first = int(np.searchsorted(self._word_ends, self._position, side="right"))
            text.check_count(count, (len(self._word_ends) - first) // width, what)
            length = self._word_ends[first + size - 1] - self._position if size else 0
            values = vtk_cells.typed(text.numbers(self._take(length)), np.dtype(_TYPES[kind]))
        elif kind == "bit":
            values = np.unpackbits(np.frombuffer(self._take(-(-size // 8)), np.uint8))[:size]
        else:
            dtype = np.dtype(_TYPES[kind])
            room = (len(self._content) - self._position) // (dtype.itemsize * width)
            text.check_count(count, room, what)
            stored = self._take(size * dtype.itemsize)
            values = np.frombuffer(stored, dtype.newbyteorder(">")).astype(dtype)
        if self.optional("metadata"):
            self._skip_metadata(width)
        return values.reshape(-1, width)

    def colours(self, count: int, width: int) -> NDArray:
        """Take rows of bytes, which text holds as fractions of 255."""
        if self.binary:
            return self.array("unsigned_char", count, width)
        return text.integers(np.rint(255 * self.array("float", count, width)))

    def _take(self, size: int) -> bytes:
        text.check_count(size, len(self._content) - self._position, "bytes")
        self._position += size
        return self._content[self._position - size : self._position]

    def _rest_of_line(self) -> bytes:
        end = self._content.find(b"\n", self._position) + 1 or len(self._content)
        return self._take(end - self._position).strip()

    def _skip_string(self, binary: bool) -> None:
        if not binary:
            self._rest_of_line()
            return
        (first,) = self._take(1)  # Its two highest bits tell how many bytes the length has.
        rest = self._take((8 >> (first >> 6)) - 1)
        self._take(int.from_bytes(bytes([first & 63]) + rest))

    def _skip_metadata(self, width: int) -> None:
        """Pass over the lines up to a blank one. The names of components may be blank too."""
        while line := self._rest_of_line():
            if line.upper() == b"COMPONENT_NAMES":
                for _ in range(width):
                    self._rest_of_line()
