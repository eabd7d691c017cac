"""How a mesh stands for a larger body: repeated by translations, or turned about an axis.

Pickles name this module, so a release that knows no symmetry cannot read such a domain as plain.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from mixedflows.domain.tags import Key
from mixedflows.exceptions import InputError


@dataclass(frozen=True)
class Period:
    """Two parts of the boundary that are one, and the translation from the first to the second."""

    first: Key
    second: Key
    translation: tuple[float, ...]

    @property
    def pair(self) -> tuple[Key, Key]:
        """The two parts."""
        return self.first, self.second


@dataclass(frozen=True)
class Symmetry:
    """What makes a mesh more than itself. It is false if nothing does.

    Attributes:
        periods: The translations that repeat the mesh.
        axis: The coordinate axis, 0 or 1, about which a plane mesh is revolved.
    """

    periods: tuple[Period, ...] = ()
    axis: int | None = None

    def __bool__(self) -> bool:
        return self != Symmetry()

    def __str__(self) -> str:
        words = [f"periodic from {p.first!r} to {p.second!r}" for p in self.periods]
        if self.axis is not None:
            words.append(f"revolved about {'xy'[self.axis]}")
        return ", ".join(words)

    @property
    def periodic_parts(self) -> tuple[Key, ...]:
        """Both parts of every period."""
        return tuple(key for period in self.periods for key in period.pair)

    def lattice(self) -> NDArray[np.float64]:
        """Return, as rows, the shortest of the translations that are independent."""
        basis: list[NDArray] = []
        for period in sorted(self.periods, key=lambda period: np.hypot.reduce(period.translation)):
            rows = np.array([*basis, period.translation])
            directions = rows / np.linalg.norm(rows, axis=1, keepdims=True)
            if np.linalg.matrix_rank(directions, tol=1e-5) > len(basis):
                basis.append(rows[-1])
        return np.array(basis)

    def check(self) -> None:
        """Refuse periods that do not fit each other, or the axis."""
        for period in self.periods:
            name = f"the period from {period.first!r} to {period.second!r}"
            steps = period.translation @ np.linalg.pinv(self.lattice())
            if not np.allclose(steps, steps.round(), rtol=0, atol=1e-5):
                raise InputError(f"{name} is no sum of the others, so the cell cannot repeat")
            if self.axis is not None and period.translation[1 - self.axis]:
                raise InputError(f"{name} must lie along the axis of a revolved domain")

    def scaled(self, factor: float) -> Self:
        """Return that of the mesh with every coordinate multiplied."""
        periods = (
            replace(period, translation=tuple(factor * t for t in period.translation))
            for period in self.periods
        )
        return replace(self, periods=tuple(periods))

    def to_plain(self) -> dict[str, Any]:
        """Express it in what JSON can hold."""
        return asdict(self)

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Self:
        """Undo `to_plain`."""
        periods = (
            Period(period["first"], period["second"], tuple(period["translation"]))
            for period in plain["periods"]
        )
        return cls(tuple(periods), plain["axis"])
