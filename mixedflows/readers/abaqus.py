"""Abaqus input files, flat or with parts and instances.

meshio's reader keeps only the last *NODE block, puts sets on the wrong elements, and knows neither
surfaces nor the plane elements of heat transfer and pore pressure.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import reduce
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from mixedflows.exceptions import InputError
from mixedflows.readers import text
from mixedflows.readers.abaqus_cards import Card, read_cards, read_elements, read_nodes
from mixedflows.readers.contents import Contents, ElementBlock, Index
from mixedflows.readers.groups import Groups

_GENERATORS = {"ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "system"}

_STRIDE = 10**10
"""Each instance numbers from 1. Its numbers are kept apart by a multiple of this."""

_WHOLE = 9
"""A surface lists side s of the element in row r as 10 r + s. This side is the element itself."""

_COMBINATIONS: dict[str, Callable[[NDArray, NDArray], NDArray]] = {
    "union": np.union1d,
    "intersection": np.intersect1d,
    "difference": np.setdiff1d,
}


@dataclass
class _Set:
    """Elements, nodes or sides, by their numbers. Abaqus names its own sets, which are hidden."""

    name: str
    instance: str
    hidden: bool
    members: list[NDArray] = field(default_factory=list)


def read(path: Path, content: bytes) -> Contents:
    """Read the nodes and elements, with their sets and surfaces as named groups."""
    parts: dict[str, list[Card]] = {}
    instances: list[tuple[Card, list[Card]]] = []
    outside: list[Card] = []
    current = outside
    for card in read_cards(path, content):
        if card.keyword == "part":
            current = parts[card.name("name").lower()] = []
        elif card.keyword == "instance":
            if (part := card.name("part").lower()) not in parts:
                raise InputError(f"it has an instance of the part {part!r}, which it lacks")
            current = list(parts[part])
            instances.append((card, current))
        elif card.keyword in {"endpart", "endinstance"}:
            current = outside
        else:
            current.append(card)
    if current is not outside:
        raise InputError("it is cut off: a part or an instance has no end")
    keywords = {card.keyword for card in outside}
    if "assembly" in keywords and "endassembly" not in keywords:
        raise InputError("it is cut off: *Assembly has no *End Assembly")
    notes = () if "assembly" in keywords else text.open_end_notes(content)
    if parts and not instances:
        notes = ("it has parts but no instance of them, so it may be cut off",)
    instances = instances or [
        (Card("instance", {"name": name.encode()}, b""), cards) for name, cards in parts.items()
    ]
    model = _Model([card.name("name") for card, _ in instances])
    for card, cards in instances:
        model.add(cards, card.name("name"), text.numbers(card.numbers))
    model.add(outside, "", np.empty(0))
    return replace(model.contents(), notes=(*notes, *model.notes))


class _Model:
    """The nodes, elements and sets of all instances."""

    def __init__(self, instances: list[str]) -> None:
        self._shifts = {name.lower(): i * _STRIDE for i, name in enumerate(["", *instances])}
        self._numbers: dict[str, list[NDArray]] = {"nset": [], "elset": []}
        self._points: list[NDArray] = []
        self._elements: list[tuple[str, NDArray]] = []
        self._sets: dict[tuple[str, str, str], _Set] = {}
        self._surfaces: list[tuple[Card, str]] = []
        self._node_surfaces: set[tuple[str, str, str]] = set()
        self.notes: list[str] = []

    def add(self, cards: list[Card], instance: str, placement: NDArray) -> None:
        """Take in the cards of an instance, or with no name those outside all instances."""
        shift = self._shifts[instance.lower()]
        for card in cards:
            if card.keyword == "node":
                if card.name("system").upper() not in {"", "R"}:
                    raise InputError("its nodes are not Cartesian; convert them to x, y and z")
                numbers, points = read_nodes(card)
                self._points.append(_placed(points, placement))
                self._define("nset", card, instance, numbers + shift)
            elif card.keyword == "element":
                kind, rows = read_elements(card)
                self._elements.append((kind, rows[:, 1:] + shift))
                self._define("elset", card, instance, rows[:, 0] + shift)
            elif card.keyword in {"nset", "elset"}:
                if card.name(card.keyword) == "gmsh:bounding_entities":
                    continue  # meshio writes this as a set, though it lists no elements.
                members = self._members(card, card.name("instance") or instance)
                self._set(card.keyword, card, card.keyword, instance).members += members
            elif card.keyword == "surface":
                self._take_surface(card, instance)
            elif card.keyword in _GENERATORS and card.body.strip():
                raise InputError(
                    f"it builds its mesh with *{card.keyword.upper()}; convert it to a file that "
                    "lists all nodes and elements, as Abaqus/CAE writes it"
                )

    def contents(self) -> Contents:
        """Turn the numbers of nodes and elements into rows, and the sets into groups."""
        nodes = Index(_joined(self._numbers["nset"]), "node", lambda n: n % _STRIDE)
        elements = Index(_joined(self._numbers["elset"]), "element", lambda n: n % _STRIDE)
        points = np.concatenate([np.empty((0, 3)), *self._points])
        blocks = [ElementBlock(kind, nodes.require(rows)) for kind, rows in self._elements]
        groups = Groups(points, [_ends_first(points, block) for block in blocks])
        for card, instance in self._surfaces:
            faces = self._faces(card, instance, elements, groups)
            self._set("surface", card, "name", instance).members += faces
        for wanted in "elset", "surface", "nset":
            for (kind, _, _), found in self._sets.items():
                if kind == wanted and found.members and not found.hidden:
                    name = self._shown(found)
                    members = np.concatenate(found.members)
                    user = f"its set {name!r}"
                    if kind == "elset":
                        groups.add_elements(name, elements.require(members, user))
                    elif kind == "nset":
                        groups.add_points(name, nodes.require(members, user))
                    else:
                        rows, sides = np.divmod(members, 10)
                        groups.add_elements(name, rows[sides == _WHOLE])
                        groups.add_sides(name, rows[sides != _WHOLE], sides[sides != _WHOLE])
        return groups.contents

    def _shown(self, found: _Set) -> str:
        """Name a set of a part after its instance too, if it could be taken for another."""
        namesakes = ((kind, "", found.name.lower()) for kind in ("elset", "surface", "nset"))
        if found.instance and (len(self._shifts) > 2 or self._sets.keys() & namesakes):
            return f"{found.instance}.{found.name}"
        return found.name

    def _define(self, kind: str, card: Card, instance: str, numbers: NDArray) -> None:
        self._numbers[kind].append(numbers)
        if kind in card.options:
            self._set(kind, card, kind, instance).members.append(numbers)

    def _set(self, kind: str, card: Card, option: str, instance: str) -> _Set:
        """Return the set that a card adds to. Names are the same in upper and lower case."""
        name = card.name(option)
        key = kind, instance.lower(), name.lower()
        return self._sets.setdefault(key, _Set(name, instance, "internal" in card.options))

    def _members(self, card: Card, instance: str) -> list[NDArray]:
        """Read the members of a set: ranges, numbers, or the names of other sets."""
        if instance.lower() not in self._shifts:
            raise InputError(f"it refers to the instance {instance!r}, which it lacks")
        shift = self._shifts[instance.lower()]
        if card.keyword == "nset" and "elset" in card.options:
            chosen = self._find("elset", card.options["elset"], instance)
            blocks = zip(self._numbers["elset"], self._elements, strict=True)
            return [nodes[np.isin(numbers, chosen)].ravel() for numbers, (_, nodes) in blocks]
        if "generate" in card.options:
            known = _joined(self._numbers[card.keyword]) - shift
            members = []
            for row in card.rows:
                first, last, step = [*map(int, row), 1][:3]
                in_step = (known - first) % max(step, 1) == 0
                members.append(known[(known >= first) & (known <= last) & in_step] + shift)
            return members
        if not re.search(rb"[^\d\s,]", card.body):
            return [text.integers(text.numbers(card.body.replace(b",", b" "))) + shift]
        return [self._find(card.keyword, word, instance) for row in card.rows for word in row]

    def _take_surface(self, card: Card, instance: str) -> None:
        """Take a surface of nodes as a set. One of faces waits until all elements are known."""
        kind = card.name("type").lower() or "element"
        if "crop" in card.options or kind not in {"node", "element"}:
            self.notes.append(f"its surface {card.name('name')!r} lists no faces, and was left out")
            return
        if "combine" in card.options:
            of_nodes = self._key("nset", card.rows[0][0], instance) in self._node_surfaces
        else:
            of_nodes = kind == "node"
        if not of_nodes:
            self._surfaces.append((card, instance))
            return
        if "combine" in card.options:
            members = self._combined("nset", card, instance)
        else:
            members = [self._find("nset", row[0], instance) for row in card.rows]
        self._set("nset", card, "name", instance).members += members
        self._node_surfaces.add(("nset", instance.lower(), card.name("name").lower()))

    def _faces(self, card: Card, instance: str, elements: Index, groups: Groups) -> list[NDArray]:
        """Read rows of elements and their face. With no face, cells give those that are exposed."""
        if "combine" in card.options:
            return self._combined("surface", card, instance)
        faces = []
        for word, *rest in card.rows:
            numbers = self._find("elset", word, instance)
            rows = elements.require(numbers, f"its set {card.name('name')!r}")
            face = b"".join(rest).upper()
            if side := re.fullmatch(rb"[SE]([1-9])", face):
                faces.append(10 * rows + int(side[1]) - 1)
                continue
            if face in {b"", b"EDGE"}:
                cells, sides = groups.exposed_sides(rows)
                faces.append(10 * cells + sides)
                rows = rows[~groups.are_cells(rows)]
            faces.append(10 * rows + _WHOLE)
        return faces

    def _combined(self, kind: str, card: Card, instance: str) -> list[NDArray]:
        """Read the union, the intersection or the difference of surfaces."""
        operands = (self._find(kind, word, instance) for row in card.rows for word in row)
        return [reduce(_COMBINATIONS[card.name("combine").lower()], operands)]

    def _key(self, kind: str, word: bytes, instance: str) -> tuple[str, str, str]:
        """Return the key of a set, whose name may begin with that of its instance."""
        name = text.name(word).lower()
        prefix, _, rest = name.partition(".")
        if rest and (prefix := prefix.strip('"')) in self._shifts:
            return kind, prefix, rest.strip('"')
        return kind, instance.lower(), name

    def _find(self, kind: str, word: bytes, instance: str) -> NDArray:
        """Return the numbers that a number or a set's name stands for."""
        _, instance, name = key = self._key(kind, word, instance)
        if name.isdecimal() and kind != "surface":
            return np.array([int(name) + self._shifts[instance]])
        if key not in self._sets:
            raise InputError(f"it refers to the set {text.name(word)!r}, which it lacks")
        return _joined(self._sets[key].members)


def _joined(numbers: list[NDArray]) -> NDArray:
    return np.concatenate([np.empty(0, dtype=np.int64), *numbers])


def _placed(points: NDArray, placement: NDArray) -> NDArray:
    """Move the points of an instance: by a vector, then by degrees about an axis of two points."""
    points = points + np.append(placement, np.zeros(3))[:3]
    if len(placement) <= 3:
        return points
    start, end, (angle,) = np.split(placement[3:], [3, 6])
    axis = (end - start) / np.linalg.norm(end - start)
    rotation = Rotation.from_rotvec(axis * angle, degrees=True)
    return start + rotation.apply(points - start)


def _ends_first(points: NDArray, block: ElementBlock) -> ElementBlock:
    """Put the middle node of curved lines last. Abaqus has it second, but not all writers do."""
    if block.kind != "line" or block.nodes.shape[1] != 3:
        return block
    a, b, c = points[block.nodes.T]
    second = np.linalg.norm(c - a, axis=1) > np.linalg.norm(b - a, axis=1)
    return ElementBlock("line", np.where(second[:, None], block.nodes[:, [0, 2, 1]], block.nodes))
