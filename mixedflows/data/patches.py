"""The division of a domain's boundary into patches, on each of which one condition holds."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import ufl
from numpy.typing import NDArray

from mixedflows.conditions import VELOCITY, Boundary, Condition, Port, Prescribed, Slip
from mixedflows.data.sampler import Sampler
from mixedflows.data.values import Derived, is_zero
from mixedflows.domain import geometry
from mixedflows.domain.domain import Domain, record_of
from mixedflows.domain.tags import Key
from mixedflows.exceptions import InputError, listing
from mixedflows.fem import forms, jit
from mixedflows.fem.forms import Expr
from mixedflows.runtime.parallel import first_row, total, warn


@dataclass(frozen=True, eq=False)
class Patch:
    """The piece of a domain's boundary on which one condition holds.

    Attributes:
        condition: The condition. A dual problem keeps its kind, and has another `value`.
        facets: The owned facets.
        sides: The same as (cell, local facet) rows.
        ds: Their measure.
        homogeneous: Whether `value` is known to be zero.
        key: What the model's `boundary` calls it.
    """

    condition: Condition
    facets: NDArray[np.int32]
    sides: NDArray[np.int32]
    ds: ufl.Measure
    _sample: Callable[[], Expr]
    homogeneous: bool = False
    key: Key | tuple[Key, ...] = "*"

    @cached_property
    def value(self) -> Expr:
        """The condition's value, in UFL. That of a port is a constant, which solving sets."""
        return self._sample()

    @property
    def normal(self) -> Prescribed:
        """What the condition prescribes across the boundary."""
        return self.condition._normal

    @property
    def tangential(self) -> Prescribed:
        """What it prescribes along the boundary, in viscous flow."""
        return self.condition._tangential

    @property
    def is_dirichlet(self) -> bool:
        """Whether the whole velocity is given."""
        return self.normal is VELOCITY and self.tangential is VELOCITY

    @property
    def is_open(self) -> bool:
        """Whether fluid may cross at a rate that is not given at each point."""
        return self.normal is not VELOCITY

    @property
    def port(self) -> tuple[float, float, float] | None:
        """If it has one unknown pressure p and the outflow Q, the numbers of a Q - b p = c."""
        return self.condition._equation if isinstance(self.condition, Port) else None

    @property
    def fixes_level(self) -> bool:
        """Whether the condition changes if a constant is added to the pressure."""
        return self.is_open and (self.port is None or self.port[1] != 0)

    @property
    def slip_length(self) -> float:
        """Navier's, where a Robin condition holds along the boundary."""
        assert isinstance(self.condition, Slip)
        return self.condition.length

    @property
    def holds_momentum_flux(self) -> bool:
        """Whether the given stress includes -density u (x) u."""
        return self.condition._holds_momentum_flux

    def constrained(self, vector: Expr, n: Expr) -> Expr:
        """Project a vector onto the directions in which the velocity is given."""
        if self.normal is VELOCITY:
            return vector if self.tangential is VELOCITY else ufl.dot(vector, n) * n
        return forms.tangential(vector, n) if self.tangential is VELOCITY else 0 * vector

    def within(self, facets: NDArray) -> "Patch":
        """Return the part of the patch that lies on some facets."""
        chosen = np.isin(self.facets, facets)
        ds = self.ds(subdomain_data=jit.Entities(self.sides[chosen]))
        return Patch(
            self.condition,
            self.facets[chosen],
            self.sides[chosen],
            ds,
            lambda: self.value,
            self.homogeneous,
            key=self.key,
        )


def divide(data: Sampler, boundary: Boundary, inner: Iterable[Any] = ()) -> list[Patch]:
    """Give every boundary facet its one condition. The patches' measures are labelled from 1.

    Args:
        data: Samples the conditions' values.
        boundary: The conditions.
        inner: The inner parts for which the model has a law of its own.
    """
    domain = data.domain
    mesh = data.mesh
    keys = [key for key in boundary if key != "*" and _is_reached(domain, key, boundary[key])]
    size = geometry.owned(mesh, domain.dim - 1)
    record = record_of(domain)
    off_axis = ~record.on_axis[:size]  # The axis of a revolved domain takes no condition.
    exterior = record.exterior[:size] & off_axis
    owner = np.full(size, -1)
    for i, key in enumerate(keys):
        inside = record.parts.mask(key)[:size] & off_axis
        if not total(domain.comm, inside & exterior):
            raise InputError(
                f"part {key!r} lies inside the domain, where no condition applies; "
                f"domain.cut_along({key!r}) makes it a wall with two sides"
            )
        if total(domain.comm, inside & ~exterior):
            warn(
                domain.comm,
                f"the condition on {key!r} is not applied to its interior facets; "
                f"domain.cut_along({key!r}) makes them a wall with two sides",
            )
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
    if "*" in boundary:
        _warn_of_fins(domain, [*keys, *inner])

    patches = []
    for i, key in enumerate(keys):
        condition = boundary[key]
        facets = np.flatnonzero(owner == i).astype(np.int32)
        sides = geometry.sides(mesh, facets)
        name = f"the {type(condition).__name__} on {key!r}"
        sample = partial(data, name, condition.value, condition.rank, sides=sides)
        ds = data.coordinates.on_sides(sides, i + 1)
        homogeneous = is_zero(condition.value)
        if isinstance(condition, Port):  # Its first guess is the pressure at no flow, or zero.
            _, b, c = condition._equation
            sample = partial(forms.constant, mesh, -c / b if b else 0)
            homogeneous = False
        patches.append(Patch(condition, facets, sides, ds, sample, homogeneous, key))
    return patches


def on_curved_part(domain: Domain, boundary: Boundary, test: Callable[[Condition], bool]) -> bool:
    """Tell whether a condition that passes a test holds on a facet with a shape. Collective."""
    record = record_of(domain)
    curved = record.exterior & record.curved_facets
    return bool(total(domain.comm, _holding(domain, boundary, test) & curved))


def facing_radially(domain: Domain, boundary: Boundary, test: Callable[[Condition], bool]) -> bool:
    """Tell whether such a condition holds where a revolved boundary is no flat ring. Collective."""
    record = record_of(domain)
    if record.symmetry.axis is None:
        return False
    facets = np.flatnonzero(_holding(domain, boundary, test) & record.exterior & ~record.on_axis)
    radial = geometry.unit_normals(domain.mesh, facets)[:, 1 - record.symmetry.axis]
    return bool(total(domain.comm, np.abs(radial) > 1e-8))


def _holding(
    domain: Domain, boundary: Boundary, test: Callable[[Condition], bool]
) -> NDArray[np.bool_]:
    """Flag the local facets whose condition passes a test."""
    record = record_of(domain)
    masks = {key: record.parts.mask(key) for key in boundary if key != "*"}
    masks["*"] = ~np.any([~record.exterior, *masks.values()], axis=0)
    chosen = [masks[key] for key, condition in boundary.items() if test(condition)]
    return np.any([np.zeros_like(record.exterior), *chosen], axis=0)


def _is_reached(domain: Domain, key: Key | tuple[Key, ...], condition: Condition) -> bool:
    """Tell whether a part has any facet. A wall that has none is passed over in silence."""
    record = record_of(domain)
    kind = type(condition).__name__
    is_wall = condition._normal is VELOCITY and is_zero(condition.value)
    if record.parts.codes_of(key):
        if record.symmetry.axis is None or total(domain.comm, ~record.on_axis[domain.facets(key)]):
            return True
        if not (is_wall or isinstance(condition.value, Derived)):
            raise InputError(
                f"part {key!r} lies on the axis, which has no area and takes no {kind}. For a "
                "bore or a wire, let the mesh begin at its radius"
            )
    elif not is_wall:
        warn(domain.comm, f"no cell of the domain reaches {key!r}, so its {kind} has no effect")
    return False


def _warn_of_fins(domain: Domain, spoken_for: Iterable[Any]) -> None:
    """Warn of an inner part that looks like a baffle, which "*" does not make a wall."""
    parts = record_of(domain).parts
    others = ~parts.mask(tuple(key for key in spoken_for if key != "*"))
    if (code := first_row(domain.comm, parts.codes[record_of(domain).fins & others])) is not None:
        key = next(key for key in parts.keys if code in parts.codes_of(key))
        warn(
            domain.comm,
            f"part {key!r} lies inside the domain, so '*' does not cover it, and the fluid passes "
            f"through it. If it is a wall, solve on domain.cut_along({key!r}). If it is not, "
            "naming the parts that '*' stands for ends this warning",
        )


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
