"""The errors that mixedflows raises, always on every rank."""

import numbers
from collections.abc import Iterable


class InputError(ValueError):
    """A mesh, model or option cannot be used as given."""


class TooLargeError(InputError):
    """A mesh or a problem is refused beforehand, since it cannot fit in memory."""


class ConvergenceError(RuntimeError):
    """A linear or nonlinear solve failed."""


class OutOfMemoryError(ConvergenceError, MemoryError):
    """A solve failed for lack of memory. It may be caught as either of its bases."""


def listing(items: Iterable[object]) -> str:
    """Join the choices that an error message offers."""
    return ", ".join(map(repr, items)) or "none"


def percent(share: float) -> str:
    """Write a share for a message, to three digits, or to the unit from 100%."""
    return f"{100 * share:.3g}%" if share < 1 else f"{share:,.0%}"


def check_integer(name: str, value: object, minimum: int) -> None:
    """Refuse a value that is not an integer of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise InputError(f"{name} must be an integer of at least {minimum}, not {value!r}")
