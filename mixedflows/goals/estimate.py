"""The estimate of a goal's error, and weighted sums of such estimates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from mixedflows.estimators.blind_spots import BlindSpot
from mixedflows.estimators.estimate import Estimate


@dataclass(frozen=True, eq=False)
class GoalEstimate(Estimate):
    """An estimate whose terms, and whose cells' errors, add up as they are and not in squares.

    Attributes:
        saturation: What one degree more would multiply each owned cell's error by, if refinement
            can be planned by that.
        degree: In that case, the degree whose error it is.
        blind_spots: The errors that the bar holds beside the total, or None if none were sought.
    """

    saturation: NDArray[np.float64] | None = field(default=None, repr=False)
    degree: int = field(default=0, repr=False)
    blind_spots: tuple[BlindSpot, ...] | None = field(default=None, repr=False)

    @classmethod
    def from_errors(cls, value: float, terms: Mapping[str, float], fractions: NDArray) -> Self:
        """Sum a goal's terms, given the fraction of the sum that lies in each owned cell."""
        total = sum(terms.values())
        return cls(total, total * np.sqrt(fractions), terms, lambda: abs(value))

    @property
    def errors(self) -> NDArray[np.float64]:
        """The owned cells' contributions to the total."""
        return self.indicators**2 / (self.total or 1)

    def unseen(self, *, refinable: bool) -> float:
        """Sum the blind spots that refinement lowers, or those that it does not."""
        return sum(spot.total for spot in self.blind_spots or () if spot.refinable == refinable)

    def including(self, spots: Sequence[BlindSpot]) -> Self:
        """Record blind spots. No degree lowers them, so they stay out of the total."""
        terms = {**self.terms, **{spot.term: spot.total for spot in spots}}
        result = replace(self, terms=terms, blind_spots=tuple(spots))
        if refinable := result.unseen(refinable=True):
            errors = np.sum([spot.contributions for spot in spots if spot.refinable], axis=0)
            return replace(result, split_indicators=(self.indicators, np.sqrt(refinable * errors)))
        return result


def weighted_sum(value: float, summands: Sequence[tuple[float, GoalEstimate]]) -> GoalEstimate:
    """Add estimates on one mesh, each with a positive weight, to that of a number."""
    terms: dict[str, float] = {}
    spots: dict[str, list[BlindSpot]] = {}
    for weight, estimate in summands:
        unseen = {spot.term: _scaled(spot, weight) for spot in estimate.blind_spots or ()}
        for name, size in estimate.terms.items():
            if name in unseen:
                spots.setdefault(name, []).append(unseen[name])
            else:
                terms[name] = terms.get(name, 0) + weight * size

    each = np.array([weight * estimate.errors for weight, estimate in summands])
    errors = each.sum(axis=0)
    result = GoalEstimate.from_errors(value, terms, errors / (sum(terms.values()) or 1))
    constants = [estimate.saturation for _, estimate in summands if estimate.saturation is not None]
    if len(constants) == len(summands):
        mean = (each * constants).sum(axis=0) / np.where(errors > 0, errors, 1)
        result = replace(result, saturation=mean, degree=summands[0][1].degree)
    if any(estimate.blind_spots is None for _, estimate in summands):
        return result
    return result.including([_merged(alike) for alike in spots.values()])


def _scaled(spot: BlindSpot, weight: float) -> BlindSpot:
    return replace(spot, contributions=weight * spot.contributions, total=weight * spot.total)


def _merged(spots: Sequence[BlindSpot]) -> BlindSpot:
    """Add blind spots of one kind. The largest gives the advice."""
    return replace(
        max(spots, key=lambda spot: spot.total),
        contributions=np.sum([spot.contributions for spot in spots], axis=0),
        total=sum(spot.total for spot in spots),
    )
