"""A number with its error bar."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Quantity:
    """A value and the estimate of its error.

    It prints to the digit that the error reaches, but a wide error bar does not hide the value.

    Attributes:
        value: The number.
        error: How far from it the exact value is expected to lie, at most.
    """

    value: float
    error: float

    def __float__(self) -> float:
        return self.value

    def __str__(self) -> str:
        if not (0 < self.error < math.inf and math.isfinite(self.value)):
            return f"{self.value:.{3 if self.error else 15}g} ± {self.error:g}"
        last = _exponent(self.error)  # That of the last digit shown.
        if self.error < 2 * 10.0**last:  # Rounding 1.1 up to 2 would lose too much.
            last -= 1
        error = math.ceil(self.error / 10.0**last - 1e-9) * 10.0**last
        value = round(self.value, -last)
        if not value or _exponent(value) <= last:  # Less than two digits would be left.
            return f"{self.value + 0:.3g} ± {error:g}"
        first = _exponent(value)
        if first >= -3 and last <= 0:
            return f"{value:.{-last}f} ± {error:.{-last}f}"
        scale = 10.0**first
        digits = first - last
        return f"({value / scale:.{digits}f} ± {error / scale:.{digits}f})e{first:+03d}"


def relative_error(quantity: Quantity) -> float:
    """Return the error over the magnitude of the value."""
    if quantity.value:
        return quantity.error / abs(quantity.value)
    return math.inf if quantity.error else 0.0


def _exponent(number: float) -> int:
    """Return the power of ten of the leading digit."""
    return int(f"{number:.15e}".partition("e")[2])
