"""A number with its error bar."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Quantity:
    """A value and the estimate of its error. It prints to the digit that the error reaches.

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
            return f"{self.value:.15g} ± {self.error:g}"
        last = math.floor(math.log10(self.error))
        if self.error < 2 * 10.0**last:  # Rounding 1.1 up to 2 would lose too much.
            last -= 1
        error = math.ceil(self.error / 10.0**last - 1e-9) * 10.0**last
        first = math.floor(math.log10(max(abs(self.value), error)))
        if first >= -3 and last <= 0:
            return f"{self.value:.{-last}f} ± {error:.{-last}f}"
        scale, digits = 10.0**first, first - last
        return f"({self.value / scale:.{digits}f} ± {error / scale:.{digits}f})e{first:+03d}"
