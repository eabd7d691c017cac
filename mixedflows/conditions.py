"""Boundary conditions, and their division of a domain's boundary."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import ClassVar

import numpy as np
import ufl
from numpy.typing import NDArray

from mixedflows.data.sampler import Sampler
from mixedflows.data.values import Data, Range, check, detach, is_zero
from mixedflows.domain import geometry
from mixedflows.domain.domain import Domain, record_of
from mixedflows.domain.tags import Key
from mixedflows.exceptions import InputError, listing
from mixedflows.fem import forms
from mixedflows.fem.forms import Expr
from mixedflows.parallel import first_row, total, warn


@dataclass(frozen=True)
class Condition:
    """A boundary condition. Its value is a datum of any form, and zero by default."""

    value: Data = 0
    rank: ClassVar[int] = 0
    """0 if the value is a scalar, 1 if it is a vector."""

    def __post_init__(self) -> None:
        detach(self)
        check(f"the value of {type(self).__name__}", self.value)


class Velocity(Condition):
    """The velocity is given: u = value. Without a value, a no-slip wall."""

    rank = 1


class Outlet(Condition):
    """An open boundary: (viscosity grad u - p I) n = value. Without a value, "do nothing"."""

    rank = 1


class PseudoTraction(Condition):
    """The pseudostress is given: sigma n = value.

    With convection sigma holds -u (x) u too, so this is no outflow condition; `Outlet` is.
    """

    rank = 1


class Slip(Condition):
    """A symmetry plane or a frictionless wall: u.n = 0, and there is no shear stress."""

    rank = 1

    def __init__(self) -> None:
        super().__init__()


class Flux(Condition):
    """The outward normal velocity is given: u.n = value. Without a value, a sealed wall.

    In viscous flow, the tangential velocity is zero.
    """


class Pressure(Condition):
    """The pressure is given: p = value.

    In viscous flow, the normal stress is -value and the tangential velocity is zero.
    """


@dataclass(frozen=True)
class Leaky(Condition):
    """A thin resistant layer, such as a river's bed: u.n = conductance (p - pressure).

    Attributes:
        conductance: The layer's permeability, over the viscosity and its thickness.
        pressure: The pressure beyond the layer.
    """

    value: Data = field(init=False, repr=False)
    conductance: Data
    pressure: Data = 0

    def __post_init__(self) -> None:
        detach(self)
        object.__setattr__(self, "value", self.pressure)
        check("the pressure of Leaky", self.pressure)
        check("the conductance of Leaky", self.conductance, Range.POSITIVE_OR_INFINITE)


type Boundary = Mapping[Key | tuple[Key, ...], Condition]
"""The condition on each part, tuple of parts, or "*" for all that is left."""


@dataclass(frozen=True, eq=False)
class Patch:
    """The piece of a domain's boundary on which one condition holds.

    Attributes:
        condition: The condition. A dual problem keeps its kind, and has another `value`.
        facets: The owned facets.
        sides: The same as (cell, local facet) rows.
        ds: Their measure.
        homogeneous: Whether `value` is known to be zero.
    """

    condition: Condition
    facets: NDArray[np.int32]
    sides: NDArray[np.int32]
    ds: ufl.Measure
    _sample: Callable[[], Expr]
    homogeneous: bool = False

    @cached_property
    def value(self) -> Expr:
        """The condition's value, in UFL."""
        return self._sample()

    def within(self, facets: NDArray) -> "Patch":
        """Return the share of the patch that lies on some facets."""
        chosen = np.isin(self.facets, facets)
        ds = forms.on_sides(self.ds.ufl_domain(), self.ds.subdomain_id(), self.sides[chosen])
        return Patch(
            self.condition, self.facets[chosen], self.sides[chosen], ds, lambda: self.value
        )


def divide(data: Sampler, boundary: Boundary) -> list[Patch]:
    """Give every boundary facet its one condition. The patches' measures are labelled from 1."""
    domain, mesh = data.domain, data.mesh
    keys = [key for key in boundary if key != "*"]
    size = geometry.owned(mesh, domain.dim - 1)
    record = record_of(domain)
    exterior = record.exterior[:size]
    owner = np.full(size, -1)
    for i, key in enumerate(keys):
        inside = record.parts.mask(key)[:size]
        if not total(domain.comm, inside & exterior):
            raise InputError(f"part {key!r} lies inside the domain, where no condition applies")
        if total(domain.comm, inside & ~exterior):
            warn(domain.comm, f"the condition on {key!r} is not applied to its interior facets")
        if (other := first_row(domain.comm, owner[inside & (owner >= 0)])) is not None:
            raise InputError(
                f"the boundary is covered twice: {keys[int(other)]!r} and {key!r} overlap; "
                "give one of them as '*', which stands for all that is left"
            )
        owner[inside & exterior] = i
    if total(domain.comm, left := exterior & (owner < 0)):
        if "*" not in boundary:
            raise InputError(_uncovered(domain, np.flatnonzero(left)))
        owner[left] = len(keys)
        keys.append("*")

    patches = []
    for i, key in enumerate(keys):
        condition, facets = boundary[key], np.flatnonzero(owner == i).astype(np.int32)
        sides = geometry.sides(mesh, facets)
        name = f"the {type(condition).__name__} on {key!r}"
        sample = partial(data, name, condition.value, condition.rank, sides=sides)
        ds = forms.on_sides(mesh, i + 1, sides)
        patches.append(Patch(condition, facets, sides, ds, sample, is_zero(condition.value)))
    return patches


def on_curved_part(domain: Domain, boundary: Boundary, *kinds: type[Condition]) -> bool:
    """Tell whether some kinds of condition hold on any facet that has a shape. Collective."""
    record = record_of(domain)
    masks = {key: record.parts.mask(key) for key in boundary if key != "*"}
    masks["*"] = ~np.any([~record.exterior, *masks.values()], axis=0)
    curved = record.exterior & record.curved_facets
    chosen = [masks[key] for key, condition in boundary.items() if isinstance(condition, kinds)]
    return any(total(domain.comm, mask & curved) for mask in chosen)


def _uncovered(domain: Domain, facets: NDArray) -> str:
    tags = record_of(domain).parts
    parts = [key for key in domain.parts if total(domain.comm, tags.mask(key)[facets])]
    untagged = facets[tags.codes[facets] == 0]
    where = [listing(parts)] if parts else []
    if place := geometry.describe_first(domain.mesh, domain.dim - 1, untagged):
        where.append(f"facets in no part, as at {place}")
    return (
        f"the boundary is not covered: no condition on {' and on '.join(where)}; "
        "the key '*' stands for all that is left"
    )
