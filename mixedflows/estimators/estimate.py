"""The result of an estimator, and the register of estimators."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from mixedflows.exceptions import InputError, listing
from mixedflows.limits import require_communicators
from mixedflows.parallel import total
from mixedflows.schemes import rasters
from mixedflows.schemes.base import Scheme
from mixedflows.solution import Solution, scheme_of


@dataclass(frozen=True, eq=False)
class Estimate:
    """An estimate of a solution's error.

    Attributes:
        total: The estimate for the whole domain.
        indicators: The share of each cell that this rank owns. The squares sum to total^2.
        terms: The estimator's terms, by name. Where the mesh does not follow a `Grid`, "raster"
            is the error of taking one value for each cell. With a goal, that term is added to the
            bar, and is no part of the total.
        apart: With that term, the indicators without it, and its own.
    """

    total: float
    indicators: NDArray[np.float64]
    terms: Mapping[str, float]
    _norm: Callable[[], float] = field(repr=False)
    apart: tuple[NDArray[np.float64], NDArray[np.float64]] | None = field(default=None, repr=False)

    @classmethod
    def from_squares(cls, scheme: Scheme, squares: Mapping[str, NDArray]) -> Self:
        """Sum terms, each given by its square in every owned cell."""
        terms = {name: total(scheme.mesh.comm, cells) ** 0.5 for name, cells in squares.items()}
        indicators = np.sqrt(np.sum(list(squares.values()), axis=0))
        return cls(float(np.linalg.norm(list(terms.values()))), indicators, terms, scheme.energy)

    @cached_property
    def relative(self) -> float:
        """The total over the solution's own energy norm. Collective when first asked for."""
        norm = self._norm()
        return self.total / norm if norm else (np.inf if self.total else 0.0)


type Estimator = Callable[[Any], Estimate]

_estimators: dict[type, dict[str, Estimator]] = {}


def estimator(kind: type, name: str) -> Callable[[Estimator], Estimator]:
    """Register a function as an estimator of a scheme, and of the schemes derived from it."""

    def register(function: Estimator) -> Estimator:
        _estimators.setdefault(kind, {})[name] = function
        return function

    return register


def find_estimator(scheme: Scheme, name: str) -> Estimator:
    """Look up an estimator that a user named, or say which there are."""
    known: dict[str, Estimator] = {}
    for kind in reversed(type(scheme).__mro__):
        known.update(_estimators.get(kind, {}))
    if name not in known:
        model = type(scheme.model).__name__
        raise InputError(f"{model} has no estimator {name!r}; it has: {listing(known)}")
    return known[name]


def estimate(solution: Solution, *, estimator: str = "scaled") -> Estimate:
    """Estimate a solution's error, from the solution and the data alone.

    Args:
        solution: What `solve` returned.
        estimator: "scaled" estimates the error in the energy norm, in any units. "paper" is the
            estimator of the model's paper, and "balanced" a variant of it for `BrinkmanDarcy`.
            "guaranteed" is an upper bound, for linear Darcy flow and for the pseudostress scheme of
            Stokes and Brinkman flow.
    """
    scheme = scheme_of(solution)
    require_communicators(scheme.mesh.comm)
    result = find_estimator(scheme, estimator)(scheme)
    if not np.isfinite(result.total):
        scheme.data.find_undefined()
        terms = listing(name for name, value in result.terms.items() if not np.isfinite(value))
        raise InputError(f"the terms {terms} are not finite: the data must be differentiable")
    if missed := rasters.missed(scheme):
        result = replace(
            result,
            total=float(np.hypot(result.total, missed.total)),
            indicators=np.sqrt(result.indicators**2 + missed.squares),
            terms={**result.terms, "raster": missed.total},
            apart=(
                scheme.by_marked_cell(result.indicators),
                scheme.by_marked_cell(np.sqrt(missed.squares)),
            ),
        )
    return replace(result, indicators=scheme.by_marked_cell(result.indicators))
