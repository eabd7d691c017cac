"""Numbers and names from text, as editors and other systems save it."""

import codecs
import re
import unicodedata
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from mixedflows.exceptions import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DEEPEST_INCLUDE = 10
_NOT_A_NUMBER = re.compile(rb"(?<!\S)(?![-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?!\S))\S+")


def as_utf8(content: bytes) -> bytes:
    """Drop a byte-order mark, and recode the text that it marks."""
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return content.decode(encoding).encode()
    return content.removeprefix(codecs.BOM_UTF8)


def load(path: Path) -> bytes:
    """Return the content of a file, recoded by `as_utf8`."""
    return as_utf8(path.read_bytes())


def locate(path: Path, name: str) -> Path:
    """Find a file that another refers to."""
    other = path.parent / name.replace("\\", "/")
    if not other.is_file():
        raise InputError(f"its data file {name!r} is missing")
    return other


def with_includes(path: Path, text: bytes, include: re.Pattern[bytes], depth: int = 0) -> bytes:
    """Return `unix_lines`, with each match of a pattern replaced by the file that it names."""

    def included(match: re.Match[bytes]) -> bytes:
        if depth == _DEEPEST_INCLUDE:
            raise InputError(f"{path.name} includes itself")
        other = locate(path, name(match[1]))
        return with_includes(other, load(other), include, depth + 1)

    return include.sub(included, unix_lines(text))


def unix_lines(text: bytes) -> bytes:
    """Drop the end-of-file mark of DOS, and end every line in a line feed."""
    return text.rstrip(b"\x1a").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def open_end_notes(text: bytes) -> tuple[str, ...]:
    """Note a last line without its end: the one sign of a cut in a format with no end mark."""
    last = text[max(text.rfind(b"\n"), text.rfind(b"\r")) + 1 :]
    return ("its last line has no end, so it may be cut off",) if last.strip(b" \t\x1a") else ()


def plain(text: bytes) -> bytes:
    """Return `unix_lines` without the comments that # begins."""
    return re.sub(rb"#.*", b"", unix_lines(text))


def xml(text: bytes) -> ElementTree.Element:
    """Parse XML that has been through `as_utf8`, which makes a declared UTF-16 untrue."""
    text = text.rstrip(b"\x1a").lstrip()
    if declared := re.match(rb"<\?xml[^>]*encoding=.(?i:utf-?(16|32))[^>]*>", text):
        text = text[declared.end() :]
    try:
        return ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        line = b"".join(text.splitlines()[error.position[0] - 1 : error.position[0]])
        if "\ufffd" in line.decode(errors="replace"):
            raise InputError(f"its line {error.position[0]} is not in UTF-8; save it so") from None
        raise


def name(word: bytes) -> str:
    """Decode the name of a group or an array, which may be in quotes."""
    try:
        decoded = word.decode().strip()
    except UnicodeDecodeError:
        shown = word.decode(errors="replace").strip()
        raise InputError(f"its name {shown} is not in UTF-8; save the file as UTF-8") from None
    return unicodedata.normalize("NFC", decoded.removeprefix('"').removesuffix('"'))


def numbers(text: bytes) -> NDArray[np.float64]:
    """Read numbers that are separated by white space."""
    if not text or text.isspace():
        return np.empty(0)
    text = re.sub(rb"(?<=[\d.])[dD]", b"e", text) if b"D" in text or b"d" in text else text
    try:
        return np.fromstring(text, sep=" ")
    except ValueError:
        word = _NOT_A_NUMBER.search(text)
        shown = (word[0] if word else text)[:30].decode(errors="replace")
        raise InputError(f"it has {shown!r} where a number should be") from None


def integers(values: NDArray) -> NDArray[np.int64]:
    """Convert counts, labels or node numbers, and refuse fractions among them."""
    if values.dtype.kind == "f":
        bad = ~(np.abs(values) < 2**53) | (values != np.rint(values))
        if bad.any():
            raise InputError(f"it has {values[bad][0]} where a whole number should be")
    return values.astype(np.int64, copy=False)


def check_count(count: int, available: int, what: str) -> None:
    """Refuse a count that the file does not bear out, before anything is allocated for it."""
    if not 0 <= count <= available:
        raise InputError(
            f"it announces {count} {what} but has room for {available}: "
            "it is cut off, or the count is wrong"
        )


class Lines:
    """Lines of numbers, taken from the top. Blank lines do not count."""

    def __init__(self, text: bytes) -> None:
        self.values = numbers(text)
        characters = np.frombuffer(b"\n" + text + b"\n", dtype=np.uint8)
        blank = characters <= ord(" ")
        words = np.flatnonzero(blank[:-1] & ~blank[1:])
        # The count of words before a line feed is where the next line starts in `values`. A blank
        # line repeats the count.
        before = np.searchsorted(words, np.flatnonzero(characters == ord("\n")))
        self._starts = before[np.diff(before, prepend=-1) > 0]

    def __len__(self) -> int:
        return len(self._starts) - 1

    @property
    def width(self) -> int:
        """How many numbers the next line has."""
        return int(self._starts[1] - self._starts[0]) if len(self) else 0

    def ragged(self, count: int, what: str) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """Take lines of any lengths: return where each starts in `values`, and its length."""
        check_count(count, len(self), what)
        taken = self._starts[: count + 1]
        self._starts = self._starts[count:]
        return taken[:-1], np.diff(taken)

    def table(self, count: int, width: int, what: str) -> NDArray[np.float64]:
        """Take lines of one length."""
        first = self._starts[0]
        starts, lengths = self.ragged(count, what)
        self.require(lengths == width, starts, lengths, what)
        return self.values[first : first + count * width].reshape(count, width)

    def require(self, good: NDArray, starts: NDArray, lengths: NDArray, what: str) -> None:
        """Refuse the first line that is not flagged as good, and quote it."""
        if not good.all():
            i = np.argmin(good)
            line = " ".join(f"{v:.12g}" for v in self.values[starts[i] :][: min(lengths[i], 12)])
            raise InputError(
                f"the line {line!r} among its {what} has the wrong number of entries: "
                "it is cut off or damaged, or a count is wrong"
            )

    def finish(self) -> None:
        """Refuse lines that no count has announced."""
        if len(self):
            raise InputError(f"it has {len(self)} more lines than its counts announce")
