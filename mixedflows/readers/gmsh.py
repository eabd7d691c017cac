"""Gmsh's formats 2.2 and 4.1, as text or binary.

meshio's reader fails on a partly tagged mesh, keeps only the first of an entity's groups, and
ignores the numbers by which element data refer to elements.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from meshio.gmsh import gmsh_to_meshio_type
from numpy.typing import DTypeLike, NDArray

from mixedflows.domain.tags import UNLABELLED
from mixedflows.exceptions import InputError
from mixedflows.readers import text
from mixedflows.readers.contents import KINDS, Contents, ElementBlock, Index
from mixedflows.readers.labels import LOST_GROUPS

_INT = "<i4"
_SIZE = "<i8"
_REAL = "<f8"


@dataclass(frozen=True)
class _Elements:
    """Elements of one kind, with the file's own numbers. A label of 0 stands for none."""

    kind: str
    numbers: NDArray
    nodes: NDArray
    physical: NDArray | int
    elementary: NDArray | int


class _Stream:
    """The numbers of a section, taken from the front, whether they are text or binary."""

    def __init__(self, body: bytes, binary: bool) -> None:
        self._binary = binary
        self._rest = np.frombuffer(body, dtype=np.uint8) if binary else text.numbers(body)

    def take(self, dtype: DTypeLike, count: int, width: int = 1, what: str = "entries") -> NDArray:
        """Take `count` rows of `width` numbers."""
        size = width * (np.dtype(dtype).itemsize if self._binary else 1)
        text.check_count(count, len(self._rest) // size, what)
        taken, self._rest = np.split(self._rest, [count * size])
        rows = (taken.view(dtype) if self._binary else taken).reshape(count, width)
        return rows if dtype == _REAL else text.integers(rows)

    def next(self, dtype: DTypeLike, count: int = 1) -> list:
        """Take a few numbers."""
        return self.take(dtype, count).ravel().tolist()

    def numbered(self, count: int, width: int, what: str) -> tuple[NDArray, NDArray]:
        """Take rows of an integer and `width` reals."""
        if not self._binary:
            rows = self.take(_REAL, count, 1 + width, what)
            return text.integers(rows[:, 0]), rows[:, 1:]
        words = self.take(_INT, count, 1 + 2 * width, what)
        return words[:, 0], words[:, 1:].astype(_INT).view(_REAL)

    def finish(self, what: str) -> None:
        """Refuse numbers that no count has announced."""
        if self._rest.tobytes().strip() if self._binary else len(self._rest):
            raise InputError(f"it has more {what} than its counts announce")


def read(content: bytes) -> Contents:
    """Read a file. Elementary labels stand in where there is no physical group at all."""
    header = re.search(rb"\$MeshFormat\s+(\S+)\s+([01])\s+(\d+)\s+", content)
    if header is None:
        raise InputError("its $MeshFormat section is cut off or damaged")
    version = header[1].decode()
    binary = header[2] == b"1"
    if version != "4.1" and not version.startswith("2"):
        raise InputError(f"it is in Gmsh's format {version}; save it in format 4.1 or 2.2")
    if binary and (header[3] != b"8" or not content.startswith(b"\1\0\0\0", header.end())):
        raise InputError("it is binary from a 32-bit or big-endian machine; save it as text")
    listed = list(_sections(content if binary else content.replace(b"\r", b"\n")))
    sections = dict(listed)
    if "PartitionedEntities" in sections:
        raise InputError("it is partitioned; save it whole, and it is divided as it is read")
    for name in "Nodes", "Elements":
        if (count := sum(name == found for found, _ in listed)) != 1:
            raise InputError(f"it needs one ${name} section and has {count}: is it cut off?")

    if version == "4.1":
        groups = _groups(_Stream(sections["Entities"], binary)) if "Entities" in sections else {}
        numbers, points = _nodes_4(_Stream(sections["Nodes"], binary))
        elements = list(_elements_4(_Stream(sections["Elements"], binary), groups))
    else:
        count, body = _counted(sections["Nodes"])
        stream = _Stream(body, binary)
        numbers, points = stream.numbered(count, 3, "nodes")
        stream.finish("nodes")
        elements = list((_binary_2 if binary else _text_2)(*_counted(sections["Elements"])))

    nodes = Index(numbers, "node")
    physical = any(np.any(e.physical) for e in elements)
    data = dict(_element_data(body, binary) for name, body in listed if name == "ElementData")
    blocks = []
    for e in elements:
        labels = np.abs(e.physical if physical else e.elementary)
        rows = nodes.require(e.nodes)
        if e.kind == "tetra" and rows.shape[1] == 10:
            rows = rows[:, [*range(8), 9, 8]]  # VTK's order.
        values = {name: table[index.find(e.numbers)] for name, (index, table) in data.items()}
        blocks.append(ElementBlock(e.kind, rows, np.where(labels, labels, UNLABELLED), values))
    names = _names(sections.get("PhysicalNames", b"0"))
    if names and not physical:
        return Contents(points, blocks, notes=(LOST_GROUPS,))
    return Contents(points, blocks, names)


def _sections(content: bytes) -> Iterator[tuple[str, bytes]]:
    opening = re.compile(rb"\$(\w+)[ \t\r]*\n")
    position = 0
    while found := opening.search(content, position):
        name = found[1].decode()
        end = content.find(b"$End" + found[1], found.end())
        if end < 0:
            raise InputError(f"it is cut off: ${name} has no $End{name}")
        yield name, content[found.end() : end]
        position = end + len("$End")
    if content.find(b"$", position) >= 0:
        raise InputError("it is cut off in the name of a section")


def _counted(body: bytes) -> tuple[int, bytes]:
    """Split off the line that counts a section's entries."""
    count, _, rest = body.lstrip().partition(b"\n")
    return int(count), rest


def _kind(code: int) -> tuple[str, int]:
    """Return the kind of an element type, and its number of nodes."""
    if code not in gmsh_to_meshio_type:
        raise InputError(f"it has elements of the unknown type {code}")
    name = gmsh_to_meshio_type[code]
    kind = name.rstrip("0123456789")
    return kind, int(name.removeprefix(kind) or KINDS[kind][1])


def _names(body: bytes) -> dict[tuple[int, int], str]:
    lines = (line.split(maxsplit=2) for line in _counted(body)[1].splitlines() if line.strip())
    return {(int(dim), abs(int(label))): text.name(b"".join(name)) for dim, label, *name in lines}


def _element_data(body: bytes, binary: bool) -> tuple[str, tuple[Index, NDArray]]:
    """Read a named table of values. It gets a last row of NaN, for elements that it omits."""
    tags = []
    for _ in "string", "real", "integer":
        count, body = _counted(body)
        lines = []
        for _ in range(min(count, body.count(b"\n"))):
            line, _, body = body.lstrip().partition(b"\n")
            lines.append(line)
        tags.append(lines)
    width, count = map(int, tags[2][1:3])
    stream = _Stream(body, binary)
    numbers, values = stream.numbered(count, width, "element values")
    stream.finish("element values")
    table = np.vstack([values, np.full(width, np.nan)])
    return text.name(tags[0][0]), (Index(numbers, "the value of element"), table)


def _groups(stream: _Stream) -> dict[tuple[int, int], list[int]]:
    """Read the physical groups of each entity."""
    groups = {}
    for dim, count in enumerate(stream.next(_SIZE, 4)):
        for _ in range(count):
            (entity,) = stream.next(_INT)
            stream.next(_REAL, 6 if dim else 3)  # Its bounding box.
            groups[dim, entity] = stream.next(_INT, *stream.next(_SIZE))
            if dim:
                stream.next(_INT, *stream.next(_SIZE))  # Its boundary.
    stream.finish("entities")
    return groups


def _nodes_4(stream: _Stream) -> tuple[NDArray, NDArray]:
    blocks, announced, _, _ = stream.next(_SIZE, 4)
    numbers = [np.empty(0, dtype=int)]
    points = [np.empty((0, 3))]
    for _ in range(blocks):
        dim, _, parametric = stream.next(_INT, 3)
        (count,) = stream.next(_SIZE)
        numbers.append(stream.take(_SIZE, count, 1, "nodes").ravel())
        points.append(stream.take(_REAL, count, 3 + dim * parametric, "nodes")[:, :3])
    text.check_count(announced, sum(map(len, numbers)), "nodes")
    stream.finish("nodes")
    return np.concatenate(numbers), np.concatenate(points)


def _elements_4(stream: _Stream, groups: Mapping[tuple[int, int], list]) -> Iterator[_Elements]:
    blocks, announced, _, _ = stream.next(_SIZE, 4)
    found = 0
    for _ in range(blocks):
        dim, entity, code = stream.next(_INT, 3)
        (count,) = stream.next(_SIZE)
        kind, size = _kind(code)
        rows = stream.take(_SIZE, count, 1 + size, "elements")
        found += count
        for label in groups.get((dim, entity)) or [0]:
            yield _Elements(kind, rows[:, 0], rows[:, 1:], label, entity)
    text.check_count(announced, found, "elements")
    stream.finish("elements")


def _text_2(count: int, body: bytes) -> Iterator[_Elements]:
    """Read lines of a number, a type, a count of tags, the tags and the nodes."""
    lines = text.Lines(body)
    starts, lengths = lines.ragged(count, "elements")
    lines.finish()
    lines.require(lengths > 3, starts, lengths, "elements")
    values = text.integers(lines.values)
    for code in np.unique(values[starts + 1]).tolist():
        kind, size = _kind(code)
        of_type = values[starts + 1] == code
        at = starts[of_type]
        tags = values[at + 2]
        complete = (tags >= 0) & (lengths[of_type] == 3 + tags + size)
        lines.require(complete, at, lengths[of_type], "elements")
        nodes = values[(at + 3 + tags)[:, None] + np.arange(size)]
        # The first tag is the physical group and the second the entity. Either may be absent.
        labels = (np.where(tags > i, values.take(at + 3 + i, mode="clip"), 0) for i in (0, 1))
        yield _Elements(kind, values[at], nodes, *labels)


def _binary_2(count: int, body: bytes) -> Iterator[_Elements]:
    """Read runs of elements, each headed by their type, their count and their count of tags."""
    words = np.frombuffer(body, dtype=_INT, count=len(body) // 4)
    found = 0
    while len(words) >= 3:
        code, length, tags = words[:3].tolist()
        kind, size = _kind(code)
        text.check_count(tags, len(words), "tags")
        text.check_count(length, (len(words) - 3) // (1 + tags + size), "elements")
        # Gmsh heads every element on its own, so runs with equal heads are taken together.
        stride = 3 + length * (1 + tags + size)
        runs = words[: stride * min(len(words) // stride, 4096)].reshape(-1, stride)
        same_head = (runs[:, :3] == words[:3]).all(axis=1)
        runs = runs[np.logical_and.accumulate(same_head)]  # Up to the first other head.
        rows = runs[:, 3:].reshape(-1, 1 + tags + size)
        labels = (rows[:, 1 + i] if tags > i else 0 for i in (0, 1))
        yield _Elements(kind, rows[:, 0], rows[:, 1 + tags :], *labels)
        words = words[runs.size :]
        found = found + len(rows)
    text.check_count(count, found, "elements")
