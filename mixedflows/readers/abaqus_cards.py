"""The cards of an Abaqus input file, and the nodes and elements that they list."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from mixedflows.exceptions import InputError
from mixedflows.readers import text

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
_INCLUDE = re.compile(rb"(?im)^[ \t]*\*include\s*,\s*input\s*=([^,\n]*).*")
_KEYWORD = re.compile(rb"\n[ \t]*\*((?:.*,[ \t]*\n(?=[^*\n]*=))*.*)")


@dataclass(frozen=True)
class Card:
    """A keyword, its parameters, and the lines of data below it."""

    keyword: str
    options: dict[str, bytes]
    body: bytes

    def name(self, option: str) -> str:
        """Return the value of a parameter, which is empty if it is not given."""
        return text.name(self.options.get(option, b""))

    @property
    def numbers(self) -> bytes:
        """The data with blanks for commas, and 0 for a field that is left empty."""
        return re.sub(rb",(?=[ \t]*,[ \t,]*[^\s,])", b",0", self.body).replace(b",", b" ")

    @property
    def rows(self) -> list[list[bytes]]:
        """The words of each line of data."""
        lines = (re.findall(rb'(?:"[^"]*"|[^,"])+', line) for line in self.body.splitlines())
        rows = ([word.strip() for word in line if word.strip()] for line in lines)
        return [row for row in rows if row]


def read_cards(path: Path, content: bytes) -> Iterator[Card]:
    """Split a file, with those that it includes, at its keywords."""
    content = b"\n" + text.with_includes(path, content, _INCLUDE)
    content = re.sub(rb"\n[ \t]*\*\*.*", b"", content)  # Comments.
    _, *pieces = _KEYWORD.split(content)
    for line, body in zip(pieces[::2], pieces[1::2], strict=True):
        pairs = (word.partition(b"=") for word in re.findall(rb'(?:"[^"]*"|[^,"])+', line))
        options = {b"".join(k.split()).lower().decode("latin-1"): v for k, _, v in pairs}
        keyword = next(iter(options), "")
        if "input" in options and keyword in {"node", "element"}:
            body = text.unix_lines(text.load(text.locate(path, text.name(options["input"]))))
        yield Card(keyword, options, body)


def read_nodes(card: Card) -> tuple[NDArray, NDArray]:
    """Read rows of a number and up to three coordinates, which a normal may follow."""
    lines = text.Lines(card.numbers)
    starts, lengths = lines.ragged(len(lines), "nodes")
    lines.require((lengths <= 4) | (lengths == 7), starts, lengths, "nodes")
    # Take four values from the start of each line, and zero those that belong to the next.
    rows = lines.values.take(starts[:, None] + np.arange(4), mode="clip")
    rows[np.arange(4) >= lengths[:, None]] = 0
    return text.integers(rows[:, 0]), rows[:, 1:]


def read_elements(card: Card) -> tuple[str, NDArray]:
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
            # No line may run from one element into the next, and the last must end its element.
            whole = starts % (1 + size) + lengths <= 1 + size
            whole[-1:] &= len(lines.values) % (1 + size) == 0
            lines.require(whole, starts, lengths, f"{name} elements")
            return kinds[size], text.integers(lines.values).reshape(-1, 1 + size)
    raise InputError(f"it has elements of the type {name!r}, which cannot be converted")
