"""Marking strategies: the bulk criterion of Dörfler (1996), and the maximum strategy."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Real
from typing import override

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from mixedflows.exceptions import InputError
from mixedflows.runtime.parallel import maximum, total

TIE = 1 - 1e-8
"""Indicators this close count as equal, so that round-off does not break a symmetry."""


class Marking(ABC):
    """A rule that picks cells by their indicators, whichever ranks they are on."""

    @abstractmethod
    def __call__(self, indicators: NDArray, comm: MPI.Comm = MPI.COMM_WORLD) -> NDArray[np.bool_]:
        """Flag the cells to refine, given the indicators of those that this rank owns."""


@dataclass(frozen=True)
class _Fractional(Marking):
    fraction: float = 0.5

    def __post_init__(self) -> None:
        if not (isinstance(self.fraction, Real) and 0 < self.fraction <= 1):
            name = type(self).__name__
            raise InputError(f"the fraction of {name} must be in (0, 1], not {self.fraction!r}")


class Doerfler(_Fractional):
    """Mark the fewest cells M, ties aside, with sum_M eta_T^2 >= fraction * sum eta_T^2."""

    @override
    def __call__(self, indicators: NDArray, comm: MPI.Comm = MPI.COMM_WORLD) -> NDArray[np.bool_]:
        squares = (indicators / (maximum(comm, indicators) or 1)) ** 2
        return largest(comm, indicators, squares, self.fraction)


class Maximum(_Fractional):
    """Mark the cells with eta_T >= fraction * max eta_T."""

    @override
    def __call__(self, indicators: NDArray, comm: MPI.Comm = MPI.COMM_WORLD) -> NDArray[np.bool_]:
        return indicators >= TIE * self.fraction * maximum(comm, indicators)


@dataclass(frozen=True)
class Uniform(Marking):
    """Mark every cell."""

    @override
    def __call__(self, indicators: NDArray, comm: MPI.Comm = MPI.COMM_WORLD) -> NDArray[np.bool_]:
        return np.ones(len(indicators), dtype=bool)


DEFAULT = Doerfler(0.5)
"""The marking of a run that was given none."""


def largest(
    comm: MPI.Comm, values: NDArray, weights: NDArray, fraction: float
) -> NDArray[np.bool_]:
    """Flag the largest values until their weights reach a fraction of all.

    The threshold is found by bisection, so that no rank needs another's values.
    """
    order = np.argsort(values)
    ascending = values[order]
    # above[i] is the weight of the local values from ascending[i] on.
    above = np.append(np.cumsum(weights[order][::-1])[::-1], 0)
    wanted = fraction * total(comm, above[0])
    low = 0.0
    high = 2 * maximum(comm, values)
    for _ in range(80):
        middle = (low + high) / 2
        if total(comm, above[np.searchsorted(ascending, middle)]) >= wanted:
            low = middle
        else:
            high = middle
    return values >= TIE * low
