"""The formats that are plain tables of numbers: FreeFem's, Medit's and OFF."""

import re
from typing import Literal

import numpy as np
from numpy.typing import DTypeLike

from mixedflows.exceptions import InputError
from mixedflows.readers import text
from mixedflows.readers.contents import KINDS, Contents, ElementBlock

_MEDIT_KINDS = {
    "edges": "line",
    "triangles": "triangle",
    "quadrilaterals": "quad",
    "tetrahedra": "tetra",
    "pyramids": "pyramid",
    "prisms": "wedge",
    "hexahedra": "hexahedron",
    "hexaedra": "hexahedron",
}
_MESHB_KINDS = {
    **{5: "line", 6: "triangle", 7: "quad"},
    **{8: "tetra", 9: "wedge", 10: "hexahedron", 49: "pyramid"},
}
_MESHB_DIMENSION = 3
_MESHB_VERTICES = 4
_MESHB_END = 54
_MESHB_HIGHER_ORDER = {24, 27, 30, 33}


def read_freefem(content: bytes) -> Contents:
    """Read three counts, then points, cells and facets. Each has a label; points count from 1."""
    lines = text.Lines(text.plain(content))
    num_points, *counts = text.integers(lines.table(1, 3, "counts"))[0].tolist()
    d = 3 if lines.width == 4 else 2
    points = lines.table(num_points, d + 1, "points")[:, :d]
    kinds = ("tetra", "triangle") if d == 3 and lines.width != 4 else ("triangle", "line")
    blocks = []
    for kind, count, what in zip(kinds, counts, ("cells", "facets"), strict=True):
        rows = lines.table(count, KINDS[kind][1] + 1, what)
        blocks.append(ElementBlock(kind, rows[:, :-1] - 1, rows[:, -1]))
    lines.finish()
    return Contents(points, blocks, notes=text.open_end_notes(content))


def read_medit(content: bytes) -> Contents:
    """Read keywords, each followed by a count and its rows.

    meshio's reader rounds the coordinates of version 1 to single precision, whatever their digits.
    """
    _, *pieces = re.split(rb"\n[ \t]*([A-Za-z]\w+)", b"\n" + text.plain(content))
    sections = [(k.decode().lower(), v) for k, v in zip(pieces[::2], pieces[1::2], strict=True)]
    bodies = dict(sections)
    for keyword in "Dimension", "Vertices":
        if keyword.lower() not in bodies:
            raise InputError(f"it has no {keyword}: is it cut off?")

    def rows(body: bytes, width: int, what: str) -> np.ndarray:
        values = text.numbers(body)
        count = int(text.integers(values[:1])[0])
        text.check_count(count, (len(values) - 1) // width, what)
        if len(values) > 1 + count * width:
            raise InputError(f"it has more {what} than the {count} that it announces")
        return values[1:].reshape(count, width)

    points = rows(bodies["vertices"], int(bodies["dimension"]) + 1, "vertices")[:, :-1]
    blocks = []
    for keyword, body in sections:
        if kind := _MEDIT_KINDS.get(keyword):
            table = rows(body, KINDS[kind][1] + 1, keyword)
            blocks.append(ElementBlock(kind, table[:, :-1] - 1, table[:, -1]))
        elif keyword[:-2] in _MEDIT_KINDS:
            raise InputError(f"it has {keyword}, of higher order; save it with first-order cells")
    notes = () if "end" in bodies else ("it has no End, so it may be cut off",)
    return Contents(points, blocks, notes=notes)


def read_meshb(content: bytes) -> Contents:
    """Read binary Medit: the code of each keyword, where the next begins, a count and the rows."""
    order: Literal["<", ">"] = "<" if content[0] else ">"
    position = 4

    def take(dtype: DTypeLike, count: int = 1, what: str = "entries") -> np.ndarray:
        nonlocal position
        size = np.dtype(dtype).itemsize
        text.check_count(count, (len(content) - position) // size, what)
        position += count * size
        start = position - count * size
        return np.frombuffer(content, np.dtype(dtype).newbyteorder(order), count, start)

    version = take("i4").item()
    real = "f4" if version == 1 else "f8"
    pointer = "i8" if version >= 3 else "i4"
    whole = "i8" if version == 4 else "i4"
    points = np.empty((0, 3))
    blocks = []
    d = 3
    while (code := take("i4").item()) != _MESHB_END:
        following = take(pointer).item()
        if code == _MESHB_DIMENSION:
            if (d := take("i4").item()) not in {2, 3}:
                raise InputError(f"its points have {d} coordinates")
        elif code == _MESHB_VERTICES:
            row = np.dtype([("x", real, d), ("reference", whole)])
            points = take(row, take(whole).item(), "vertices")["x"]
        elif kind := _MESHB_KINDS.get(code):
            table = take((whole, KINDS[kind][1] + 1), take(whole).item(), "elements")
            blocks.append(ElementBlock(kind, table[:, :-1] - 1, table[:, -1]))
        elif code in _MESHB_HIGHER_ORDER:
            raise InputError("it has cells of higher order; save it with first-order cells")
        else:
            take("u1", following - position, "bytes")
    return Contents(points, blocks)


def read_off(content: bytes) -> Contents:
    """Read the counts, the points, and each face as its size and its points, counted from 0.

    Colours and normals at the end of a line are passed over.
    """
    lines = text.Lines(text.plain(content).partition(b"OFF")[2])
    counts = lines.table(1, 2 if lines.width == 2 else 3, "counts")
    num_points, num_faces = text.integers(counts)[0, :2].tolist()
    points = lines.table(num_points, max(lines.width, 2), "points")[:, :3]
    starts, lengths = lines.ragged(num_faces, "faces")
    lines.finish()
    sizes = text.integers(lines.values[starts])
    extra = lengths - 1 - sizes
    lines.require((sizes >= 3) & np.isin(extra, (0, 1, 3, 4)), starts, lengths, "faces")
    # Take as many values from every line as the largest face has, and pad the others with -1.
    columns = np.arange(sizes.max(initial=0))
    inside = columns < sizes[:, None]
    nodes = lines.values.take(starts[:, None] + 1 + columns, mode="clip")
    if (nodes[inside] < 0).any():
        raise InputError("a face refers to a point with a negative number")
    faces = ElementBlock("polygon", np.where(inside, nodes, -1))
    return Contents(points, [faces], notes=text.open_end_notes(content))
