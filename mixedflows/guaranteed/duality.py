"""Bounds on a linear functional by the parallelogram identity, for viscous and for porous flow.

A linear goal is the load of a dual problem. With m and m* the mismatches of the two conforming
fits, and M and M* their norms, the exact value lies within M M* / 2 of one that is computed.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from mixedflows.conditions import Condition
from mixedflows.data.patches import Patch
from mixedflows.discrete import quantities, reconstruction
from mixedflows.discrete.scheme import Scheme
from mixedflows.domain import geometry
from mixedflows.exceptions import InputError
from mixedflows.fem import forms
from mixedflows.fem.forms import Expr
from mixedflows.goals.terms import MeanOf, Term, ValueAt, component_index
from mixedflows.runtime.parallel import norm, total

LEAST_RADIUS = 1e-14
"""The least half width of a bracket, over the size of the terms that its centre sums."""


class Fitted(Protocol):
    """A solved problem with its conforming fit.

    Attributes:
        distances: The norm of the mismatch in each owned cell.
        data_errors: The bound in each owned cell on the data oscillation.
        remainder: An allowance for errors that belong to no cell.
    """

    distances: NDArray
    data_errors: NDArray
    remainder: float


@dataclass(frozen=True, eq=False)
class Bracket:
    """An interval that holds a goal's exact value.

    Attributes:
        centre: Its midpoint.
        terms: The parts of its half width, by name.
        contributions: What each owned cell adds to that, up to a factor.
    """

    centre: float
    terms: Mapping[str, float]
    contributions: NDArray

    @property
    def radius(self) -> float:
        """The half width."""
        return sum(self.terms.values())

    @classmethod
    def of(
        cls, s: Scheme, cells: NDArray, primal: Fitted, dual: Fitted, work: float, size: float
    ) -> Self:
        """Put an interval round a sum.

        Args:
            s: The scheme.
            cells: Each owned cell's contribution to the centre.
            primal: The user's problem.
            dual: That of the goal.
            work: A bound on what the centre leaves out of the work of the missed loads.
            size: That of terms which cancel within a cell.
        """
        comm = s.mesh.comm
        both = (primal, dual)
        m, m_dual = (norm(comm, fit.distances) for fit in both)
        missed, missed_dual = (norm(comm, fit.data_errors) + fit.remainder for fit in both)
        terms = {
            "mismatch": m * m_dual / 2,
            "data": m_dual * missed + m * missed_dual + missed * missed_dual + work,
            "round-off": LEAST_RADIUS * (total(comm, np.abs(cells)) + size),
        }
        squares = ((fit.distances + fit.data_errors) ** 2 for fit in both)
        contributions = np.sum([x / (total(comm, x) or 1) for x in squares], axis=0)
        return cls(total(comm, cells), terms, contributions)


def unbounded(what: str, advice: str) -> InputError:
    """Make the refusal of a goal that a flow of little energy can change by any amount."""
    return InputError(
        f"{what} has no guaranteed bounds, since the energy does not limit it. {advice}"
    )


def unknown_term(term: Term) -> InputError:
    """Make the refusal of a kind of goal for which no dual problem is set up."""
    if isinstance(term, ValueAt):
        return unbounded(term.name, "Take the mean over a small region")
    return InputError(f"{term.name} has no guaranteed bounds; fluxes, forces and means have")


def with_value(patch: Patch, condition: Condition, value: Expr) -> Patch:
    """Return a patch with another condition, whose value is in UFL already."""
    return Patch(condition, patch.facets, patch.sides, patch.ds, lambda: value)


def unit_lift(s: Scheme, sides: NDArray) -> fem.Function:
    """Return a broken Raviart-Thomas field with psi.n = 1 on some sides, and 0 on all others."""
    _, *lifts = reconstruction.normal_lifts(s, sides, [forms.constant(s.mesh, 1)])
    return lifts[0]


def area(s: Scheme, sides: NDArray) -> float:
    """Measure some sides. Collective."""
    facets = geometry.cell_facets(s.mesh)[*sides.T]
    return total(s.mesh.comm, geometry.volumes(geometry.corners(s.mesh, s.dim - 1, facets)))


def selector(s: Scheme, term: MeanOf) -> NDArray:
    """Return the array whose product with a field is the component that a mean asks for."""
    field = s._expression(term.field.removeprefix("postprocessed_"))
    unit = np.zeros(field.ufl_shape)
    unit.flat[component_index(term.field, field, term.component)] = 1
    return unit


def mean_weights(s: Scheme, where: quantities.Where | None) -> NDArray | None:
    """Return the density in each owned cell of the mean over a region; for a part, None."""
    if where is not None and not quantities.is_region(s, where):
        return None
    owned = geometry.owned(s.mesh, s.dim)
    inside = np.ones(owned) if where is None else np.isin(np.arange(owned), s.domain.cells(where))
    volumes = geometry.volumes(geometry.corners(s.mesh, s.dim, slice(owned)))
    return inside / total(s.mesh.comm, inside * volumes)


def by_cell(s: Scheme, terms: list[tuple[Expr, ufl.Measure]]) -> NDArray:
    """Integrate a sum of terms in each owned cell."""
    return forms.integrate_by_cell(s.data.cellwise, lambda z: sum(f * z * dm for f, dm in terms))[0]
