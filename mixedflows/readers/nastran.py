"""Nastran bulk data, in small, large or free fields.

meshio's reader takes the angle of a shell for a node, ignores INCLUDE, and hangs on a cut file.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from mixedflows.domain.tags import UNLABELLED
from mixedflows.exceptions import InputError
from mixedflows.readers import text
from mixedflows.readers.contents import KINDS, Contents, ElementBlock, Index

_CARDS = {
    ("line", 2): "CBAR CBEAM CROD CTUBE",
    ("triangle", 3): "CTRIA3 CTRIAR CTRAX3 CPLSTN3 CPLSTS3",
    ("triangle", 6): "CTRIA6 CTRAX6 CPLSTN6 CPLSTS6",
    ("quad", 4): "CQUAD4 CQUADR CSHEAR CQUADX4 CPLSTN4 CPLSTS4",
    ("quad", 8): "CQUAD CQUAD8 CQUAD9 CQUADX CQUADX8 CPLSTN8 CPLSTS8",
    ("tetra", 10): "CTETRA",
    ("pyramid", 13): "CPYRA CPYRAM",
    ("wedge", 15): "CPENTA",
    ("hexahedron", 20): "CHEXA",
}
_ELEMENTS = {card.encode(): shape for shape, cards in _CARDS.items() for card in cards.split()}
"""The kind of each element, and the most nodes that it has."""

_OTHER_CELLS = re.compile(rb"C(TRI|TRA|QUAD|QD|I?HEX|TET|PENT|PYR|WEDGE|FLUID|AXIF|GEN)")
_INCLUDE = re.compile(rb"(?im)^[ \t]*include[ \t]+['\"]?([^'\"\n]*).*")
_BARE_EXPONENT = re.compile(rb"(?<=[\d.])(?=[-+]\d)")
_DIGITS = re.compile(rb"[^.]*\.?(\d*)[ED]?([-+]?\d+)?")
"""Finds the decimals and the exponent of a real."""

_NAMES = (
    re.compile(rb'(?m)^\$HMNAME PROP\s+(\d+)\s*"([^"\n]*)"'),
    re.compile(rb"(?m)^\$ANSA_NAME_COMMENT;(\d+);P\w+;([^;\n]*);"),
    re.compile(rb"(?m)^\$ Femap.* Property (\d+) : (.*)"),
)
"""The comments in which HyperMesh, ANSA and Femap name a property."""


def read(path: Path, content: bytes) -> Contents:
    """Read the grid points and the elements, whose properties are their labels."""
    content = text.with_includes(path, content, _INCLUDE)
    begin = re.search(rb"(?im)^[ \t]*begin\s+bulk.*", content)
    end = re.search(rb"(?im)^[ \t]*enddata", content)
    numbers = []
    coordinates = []
    systems = set()
    defined = set[int]()
    elements = defaultdict(list)
    for card, fields in _cards(content[begin.end() if begin else 0 : end and end.start()]):
        if card == b"GRID":
            numbers.append(_integer(fields[0]))
            systems.add(fields[1])
            coordinates += [*fields[2:5], b"", b""][:3]
        elif card in _ELEMENTS:
            kind, most = _ELEMENTS[card]
            nodes = [_integer(node) for node in fields[2 : 2 + most]]
            corners = KINDS[kind][1]
            if len(nodes) < corners or not all(nodes[:corners]):
                raise InputError(f"its element {_integer(fields[0])} lacks a corner")
            # Any node on an edge may be left out, as 0.
            nodes = nodes + [0] * (most - len(nodes)) if any(nodes[corners:]) else nodes[:corners]
            elements[kind, len(nodes)].append([_integer(fields[1]) or UNLABELLED, *nodes])
        elif card == b"GRDSET":
            systems.add(fields[1])
        elif card.startswith(b"CORD"):  # A CORD1 card has room for a second system.
            defined.update(map(_integer, fields[:5:4] if b"CORD1" in card else fields[:1]))
        elif card.startswith(b"="):
            raise InputError("it repeats cards with '='; save it with every card written out")
        elif _OTHER_CELLS.match(card) or card.startswith((b"GRID ", b"BEGIN")):
            shown = card.decode(errors="replace")
            raise InputError(f"it has the card {shown!r}, which cannot be converted")
    notes = [] if end else ["it has no ENDDATA, so it may be cut off"]
    notes += _system_notes(set(map(_integer, systems)) - {0}, defined)
    index = Index(np.array(numbers, dtype=np.int64), "grid point")
    blocks = []
    for (kind, _), listed in elements.items():
        rows = np.array(listed, dtype=np.int64)
        given = rows[:, 1:] != 0
        found = np.full(given.shape, -1)
        found[given] = index.require(rows[:, 1:][given])
        blocks.append(ElementBlock(kind, found, rows[:, 0]))
    if partial := sum((block.nodes < 0).any(axis=1).sum() for block in blocks):
        notes.append(f"{partial} elements have nodes on some edges only: the others are straight")
    points = text.numbers(_BARE_EXPONENT.sub(b"e", b" ".join(x or b"0" for x in coordinates)))
    if len(points) != len(coordinates):
        raise InputError("a coordinate has a blank in it: are its fields 8 or 16 columns wide?")
    names = {
        (dim, int(label)): text.name(name)
        for pattern in _NAMES
        for label, name in pattern.findall(content)
        for dim in (1, 2, 3)
    }
    curved = any(block.nodes.shape != block.corners.shape for block in blocks)
    rounding = (_last_digits(coordinates) * (points != 0)).reshape(-1, 3) if curved else None
    points = points.reshape(-1, 3)
    return Contents(points, blocks, _unambiguous(names), tuple(notes), rounding=rounding)


def _system_notes(named: set[int], defined: set[int]) -> Iterator[str]:
    """Refuse points in local coordinates. Some writers put a label where the system belongs."""
    if local := named & defined:
        raise InputError(f"it has points in coordinate system {min(local)}; convert them to basic")
    if named:
        yield (
            f"its points name the coordinate system {min(named)}, which it lacks, and were taken "
            "as x, y and z"
        )


def _last_digits(reals: list[bytes]) -> NDArray[np.float64]:
    """Return the value of the last digit of each real that fills its field, but for a sign."""
    width = 8 if max(map(len, reals)) <= 8 else 16
    powers = np.full(len(reals), -np.inf)
    for i, real in enumerate(reals):
        if len(real) >= width - 1 and (found := _DIGITS.match(real)):
            powers[i] = int(found[2] or 0) - len(found[1])
    return 10.0**powers


def _cards(bulk: bytes) -> Iterator[tuple[bytes, list[bytes]]]:
    """Yield the name and the fields of each card, with those of the lines that continue it."""
    card = b""
    fields = list[bytes]()
    for line in re.sub(rb"(?m)\$.*|^(//|#).*", b"", bulk).upper().splitlines():
        if not line.strip():
            continue
        if free := b"," in line:
            head, *rest = line.split(b",")
        else:
            line = line.expandtabs(8)
            head = line[:8]
        head = head.strip()
        count = 4 if b"*" in head else 8
        if not free:
            rest = [line[i : i + 64 // count] for i in range(8, 72, 64 // count)]
        elif len(rest) == count + 1 and not rest[-1].strip()[:1].isdigit():
            rest.pop()  # The mark of a continuation.
        if head and head[:1] not in b"+*":
            if card:
                yield card, fields
            card = head.rstrip(b"* ")
            fields = []
        fields += [field.strip() for field in rest] + [b""] * (count - len(rest))
    if card:
        yield card, fields


def _integer(field: bytes) -> int:
    try:
        return int(field or 0)
    except ValueError:
        shown = field[:30].decode(errors="replace")
        raise InputError(f"it has {shown!r} where a whole number should be") from None


def _unambiguous(names: dict[tuple[int, int], str]) -> dict[tuple[int, int], str]:
    """Drop the names that several properties have, as defaults do."""
    counts = Counter((dim, name) for (dim, _), name in names.items())
    return {key: name for key, name in names.items() if counts[key[0], name] == 1}
