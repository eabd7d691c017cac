"""Abaqus input files, flat or with parts and instances.

meshio's reader keeps only the last *NODE block, puts sets on the wrong elements, and knows neither
surfaces nor the plane elements of heat transfer and pore pressure.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from mixedflows.exceptions import InputError
from mixedflows.readers import text
from mixedflows.readers.contents import Block, Contents, Index
from mixedflows.readers.groups import Groups

_FAMILIES = {
    r"(?:[A-Z]*C3D|COH3D|SC)(\d+)": {
        **{4: "tetra", 10: "tetra", 5: "pyramid", 6: "wedge", 15: "wedge"},
        **{8: "hexahedron", 20: "hexahedron", 27: "hexahedron"},
    },
    r"(?:CPEG?|CPS|[A-Z]*CG?AX|[A-Z]*C2D|COH2D|COHAX|(?:SF)?M3D|R3D|STRI|D?S)(\d)": {
        **{3: "triangle", 6: "triangle"},
        **{4: "quad", 8: "quad", 9: "quad"},
    },
}
"""Patterns that find the number of nodes in the type of an element, and the kind of each number."""

_LINES = re.compile(r"(?:T[23]D|R2D|RAX|[A-Z]*C1D|B[23]|PIPE[23])\d")
_CURVED_LINES = re.compile(r"(?:T[23]D|[A-Z]*C1D)3|(?:B|PIPE)[23]2")
_DEVICES = re.compile(r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|DCOUP|GAP|JOINT")
_GENERATORS = {"ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "system"}
_INCLUDE = re.compile(rb"(?im)^[ \t]*\*include\s*,\s*input\s*=([^,\n]*).*")
_KEYWORD = re.compile(rb"\n[ \t]*\*((?:.*,[ \t]*\n(?=[^*\n]*=))*.*)")

_STRIDE = 10**10
"""Each instance numbers from 1. Its numbers are kept apart by a multiple of this."""


@dataclass(frozen=True)
class _Card:
    """A keyword, its parameters, and the lines of data below it."""

    keyword: str
    options: dict[str, bytes]
    body: bytes

    def name(self, option: str) -> str:
        return text.name(self.options.get(option, b""))

    @property
    def numbers(self) -> bytes:
        """The data with blanks for commas, and 0 for a field that is left empty."""
        return re.sub(rb",(?=[ \t]*,[ \t,]*[^\s,])", b",0", self.body).replace(b",", b" ")

    @property
    def rows(self) -> list[list[bytes]]:
        lines = (re.findall(rb'(?:"[^"]*"|[^,"])+', line) for line in self.body.splitlines())
        rows = ([word.strip() for word in line if word.strip()] for line in lines)
        return [row for row in rows if row]


@dataclass
class _Set:
    """Elements, nodes or sides, by their numbers. Abaqus names its own sets, which are hidden."""

    name: str
    instance: str
    hidden: bool
    members: list[NDArray] = field(default_factory=list)


def read(path: Path, content: bytes) -> Contents:
    """Read the nodes and elements, with their sets and surfaces as named groups."""
    parts: dict[str, list[_Card]] = {}
    instances: list[tuple[_Card, list[_Card]]] = []
    current = outside = list[_Card]()
    for card in _cards(path, content):
        if card.keyword == "part":
            current = parts[card.name("name").lower()] = []
        elif card.keyword == "instance":
            if (part := card.name("part").lower()) not in parts:
                raise InputError(f"it has an instance of the part {part!r}, which it lacks")
            instances.append((card, current := list(parts[part])))
        elif card.keyword in {"endpart", "endinstance"}:
            current = outside
        else:
            current.append(card)
    if current is not outside:
        raise InputError("it is cut off: a part or an instance has no end")
    instances = instances or [
        (_Card("instance", {"name": name.encode()}, b""), cards) for name, cards in parts.items()
    ]
    model = _Model([card.name("name") for card, _ in instances])
    for card, cards in instances:
        model.add(cards, card.name("name"), text.numbers(card.numbers))
    model.add(outside, "", np.empty(0))
    return model.contents()


def _cards(path: Path, content: bytes) -> Iterator[_Card]:
    content = re.sub(rb"\n[ \t]*\*\*.*", b"", b"\n" + text.with_includes(path, content, _INCLUDE))
    _, *pieces = _KEYWORD.split(content)
    for line, body in zip(pieces[::2], pieces[1::2], strict=True):
        pairs = (word.partition(b"=") for word in re.findall(rb'(?:"[^"]*"|[^,"])+', line))
        options = {b"".join(k.split()).lower().decode("latin-1"): v for k, _, v in pairs}
        keyword = next(iter(options), "")
        if "input" in options and keyword in {"node", "element"}:
            body = text.unix_lines(text.load(text.locate(path, text.name(options["input"]))))
        yield _Card(keyword, options, body)


class _Model:
    """The nodes, elements and sets of all instances."""

    def __init__(self, instances: list[str]) -> None:
        self._shifts = {name.lower(): i * _STRIDE for i, name in enumerate(["", *instances])}
        self._numbers: dict[str, list[NDArray]] = {"nset": [], "elset": []}
        self._points: list[NDArray] = []
        self._elements: list[tuple[str, NDArray]] = []
        self._sets: dict[tuple[str, str, str], _Set] = {}

    def add(self, cards: list[_Card], instance: str, placement: NDArray) -> None:
        """Take in the cards of an instance, or with no name those outside all instances."""
        shift = self._shifts[instance.lower()]
        for card in cards:
            if card.keyword == "node":
                if card.name("system").upper() not in {"", "R"}:
                    raise InputError("its nodes are not Cartesian; convert them to x, y and z")
                numbers, points = _nodes(card)
                self._points.append(_placed(points, placement))
                self._define("nset", card, instance, numbers + shift)
            elif card.keyword == "element":
                kind, rows = _elements(card)
                self._elements.append((kind, rows[:, 1:] + shift))
                self._define("elset", card, instance, rows[:, 0] + shift)
            elif card.keyword in {"nset", "elset"}:
                if card.name(card.keyword) == "gmsh:bounding_entities":
                    continue  # meshio writes this as a set, though it lists no elements.
                members = self._members(card, card.name("instance") or instance)
                self._set(card.keyword, card, card.keyword, instance).members += members
            elif card.keyword == "surface":
                self._surface(card, instance)
            elif card.keyword in _GENERATORS and card.body.strip():
                raise InputError(
                    f"it builds its mesh with *{card.keyword.upper()}; convert it to a file that "
                    "lists all nodes and elements, as Abaqus/CAE writes it"
                )

    def contents(self) -> Contents:
        """Resolve the numbers."""
        nodes = Index(_joined(self._numbers["nset"]), "node", lambda n: n % _STRIDE)
        elements = Index(_joined(self._numbers["elset"]), "element", lambda n: n % _STRIDE)
        points = np.concatenate([np.empty((0, 3)), *self._points])
        blocks = [Block(kind, nodes.require(rows)) for kind, rows in self._elements]
        groups = Groups(points, [_ends_first(points, block) for block in blocks])
        for wanted in "elset", "surface", "nset":
            for (kind, _, _), found in self._sets.items():
                if kind == wanted and found.members and not found.hidden:
                    name = self._shown(found)
                    members, user = np.concatenate(found.members), f"its set {name!r}"
                    if kind == "elset":
                        groups.add_elements(name, elements.require(members, user))
                    elif kind == "nset":
                        groups.add_points(name, nodes.require(members, user))
                    else:
                        rows, sides = elements.require(members[:, 0], user), members[:, 1]
                        groups.add_elements(name, rows[sides < 0])
                        groups.add_sides(name, rows[sides >= 0], sides[sides >= 0])
        return groups.contents

    def _shown(self, found: _Set) -> str:
        """Name a set of a part after its instance too, if it could be taken for another."""
        namesakes = ((kind, "", found.name.lower()) for kind in ("elset", "surface", "nset"))
        if found.instance and (len(self._shifts) > 2 or self._sets.keys() & namesakes):
            return f"{found.instance}.{found.name}"
        return found.name

    def _define(self, kind: str, card: _Card, instance: str, numbers: NDArray) -> None:
        self._numbers[kind].append(numbers)
        if kind in card.options:
            self._set(kind, card, kind, instance).members.append(numbers)

    def _set(self, kind: str, card: _Card, option: str, instance: str) -> _Set:
        """Return the set that a card adds to. Names are the same in upper and lower case."""
        name = card.name(option)
        key = kind, instance.lower(), name.lower()
        return self._sets.setdefault(key, _Set(name, instance, "internal" in card.options))

    def _members(self, card: _Card, instance: str) -> list[NDArray]:
        if instance.lower() not in self._shifts:
            raise InputError(f"it refers to the instance {instance!r}, which it lacks")
        shift = self._shifts[instance.lower()]
        if "generate" in card.options:
            known = _joined(self._numbers[card.keyword]) - shift
            ranges = ([*map(int, row), 1][:3] for row in card.rows)
            chosen = (
                (known >= a) & (known <= b) & ((known - a) % max(n, 1) == 0) for a, b, n in ranges
            )
            return [known[flags] + shift for flags in chosen]
        if not re.search(rb"[^\d\s,]", card.body):
            return [text.integers(text.numbers(card.body.replace(b",", b" "))) + shift]
        return [self._find(card.keyword, word, instance) for row in card.rows for word in row]

    def _surface(self, card: _Card, instance: str) -> None:
        """Take rows of elements and their face. Those with no face count whole, as side -1."""
        kind = card.name("type").lower() or "element"
        if kind == "node":
            members = [self._find("nset", row[0], instance) for row in card.rows]
            self._set("nset", card, "name", instance).members += members
        elif kind == "element" and not {"combine", "crop"} & card.options.keys():
            for word, *face in card.rows:
                numbers = self._find("elset", word, instance)
                side = re.fullmatch(rb"[SE](\d)", b"".join(face).upper())
                sides = np.full(len(numbers), int(side[1]) - 1 if side else -1)
                found = self._set("surface", card, "name", instance)
                found.members.append(np.column_stack([numbers, sides]))

    def _find(self, kind: str, word: bytes, instance: str) -> NDArray:
        """Return the numbers that a number or a set's name stands for, perhaps after a prefix."""
        name = text.name(word).lower()
        prefix, _, rest = name.partition(".")
        if rest and (prefix := prefix.strip('"')) in self._shifts:
            instance, name = prefix, rest.strip('"')
        if name.isdecimal():
            return np.array([int(name) + self._shifts[instance.lower()]])
        if (key := (kind, instance.lower(), name)) not in self._sets:
            raise InputError(f"it refers to the set {text.name(word)!r}, which it lacks")
        return _joined(self._sets[key].members)


def _joined(numbers: list[NDArray]) -> NDArray:
    return np.concatenate([np.empty(0, dtype=np.int64), *numbers])


def _nodes(card: _Card) -> tuple[NDArray, NDArray]:
    """Read rows of a number and up to three coordinates, which a normal may follow."""
    lines = text.Lines(card.numbers)
    starts, lengths = lines.ragged(len(lines), "nodes")
    lines.require((lengths <= 4) | (lengths == 7), starts, lengths, "nodes")
    rows = lines.values.take(starts[:, None] + np.arange(4), mode="clip")
    rows[np.arange(4) >= lengths[:, None]] = 0
    return text.integers(rows[:, 0]), rows[:, 1:]


def _placed(points: NDArray, placement: NDArray) -> NDArray:
    """Move the points of an instance: by a vector, then by degrees about an axis of two points."""
    points = points + np.append(placement, np.zeros(3))[:3]
    if len(placement) <= 3:
        return points
    start, end, (angle,) = np.split(placement[3:], [3, 6])
    turn = Rotation.from_rotvec((end - start) / np.linalg.norm(end - start) * angle, degrees=True)
    return start + turn.apply(points - start)


def _elements(card: _Card) -> tuple[str, NDArray]:
    """Read rows of a number and the nodes. A long row goes on in the next line."""
    name = card.name("type").upper()
    if _DEVICES.match(name):
        numbers = [int(row[0]) for row in card.rows]
        return "vertex", np.array(numbers, dtype=np.int64).reshape(-1, 1)
    lines = text.Lines(card.numbers)
    if _LINES.match(name):  # A beam may have one more node, which orients it.
        rows = text.integers(lines.table(len(lines), max(lines.width, 3), "elements"))
        return "line", rows[:, : 4 if _CURVED_LINES.match(name) else 3]
    for pattern, kinds in _FAMILIES.items():
        if (found := re.match(pattern, name)) and (size := int(found[1])) in kinds:
            starts, lengths = lines.ragged(len(lines), "elements")
            whole = starts % (1 + size) + lengths <= 1 + size
            whole[-1:] &= len(lines.values) % (1 + size) == 0
            lines.require(whole, starts, lengths, f"{name} elements")
            return kinds[size], text.integers(lines.values).reshape(-1, 1 + size)
    raise InputError(f"it has elements of the type {name!r}, which cannot be converted")


def _ends_first(points: NDArray, block: Block) -> Block:
    """Put the middle node of curved lines last. Abaqus has it second, but not all writers do."""
    if block.kind != "line" or block.nodes.shape[1] != 3:
        return block
    a, b, c = points[block.nodes.T]
    second = np.linalg.norm(c - a, axis=1) > np.linalg.norm(b - a, axis=1)
    return Block("line", np.where(second[:, None], block.nodes[:, [0, 2, 1]], block.nodes))
