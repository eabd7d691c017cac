"""The result of an a posteriori error estimator, and the register of estimators."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from mixedflows.discrete import rasters
from mixedflows.discrete.by_scheme import ByScheme
from mixedflows.discrete.scheme import Scheme
from mixedflows.exceptions import InputError, listing
from mixedflows.runtime.limits import require_communicators
from mixedflows.runtime.parallel import total
from mixedflows.solution import Solution, scheme_of


@dataclass(frozen=True, eq=False)
class Estimate:
    """An estimate of a solution's error.

    Attributes:
        total: The estimate for the whole domain.
        indicators: The contribution of each cell that this rank owns. The squares sum to total^2.
        terms: The estimator's terms, by name. Where the mesh does not follow a `Grid`, "raster"
            is the error of taking one value for each cell. With a goal, that term is added to the
            bar, and is no part of the total.
        split_indicators: With that term, the indicators without it, and its own.
    """

    total: float
    indicators: NDArray[np.float64] = field(repr=False)
    terms: Mapping[str, float]
    _norm: Callable[[], float] = field(repr=False)
    split_indicators: tuple[NDArray, NDArray] | None = field(default=None, repr=False)

    @property
    def apart(self) -> tuple[NDArray, NDArray] | None:
        """Another name of `split_indicators`."""
        return self.split_indicators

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

_estimators = ByScheme[Estimator]()


def estimator(kind: type, name: str) -> Callable[[Estimator], Estimator]:
    """Register a function as an estimator of a scheme, and of the schemes derived from it."""
    return _estimators.register(kind, name)


def find_estimator(scheme: Scheme, name: str) -> Estimator:
    """Look up an estimator that a user named, or say which there are."""
    known = _estimators.of(scheme)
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
    if sampling_error := rasters.missed(scheme):
        result = replace(
            result,
            total=float(np.hypot(result.total, sampling_error.total)),
            indicators=np.sqrt(result.indicators**2 + sampling_error.contributions),
            terms={**result.terms, "raster": sampling_error.total},
            split_indicators=(
                scheme.by_marked_cell(result.indicators),
                scheme.by_marked_cell(np.sqrt(sampling_error.contributions)),
            ),
        )
    return replace(result, indicators=scheme.by_marked_cell(result.indicators))
