"""What every model has: a force and boundary conditions, and no mesh."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

from mixedflows.conditions import Boundary, Condition
from mixedflows.data.values import Data, Derived, check, detach
from mixedflows.exceptions import InputError
from mixedflows.models.registry import find_scheme, methods_of


@dataclass(frozen=True)
class Exact:
    """A known solution, to measure errors against and to manufacture problems from.

    Attributes:
        velocity: A datum of any form; a function of x in UFL is differentiated exactly.
        pressure: Likewise.
    """

    velocity: Data
    pressure: Data

    def __post_init__(self) -> None:
        detach(self)
        check("the exact velocity", self.velocity)
        check("the exact pressure", self.pressure)


class _RegisteredMethods:
    """The default of `Model.methods`, which a subclass may replace by a tuple."""

    def __get__(self, instance: object, model: type) -> tuple[str, ...]:
        return methods_of(model)


@dataclass(frozen=True, kw_only=True)
class Model:
    """A flow problem, free of any mesh. It keeps copies of the dicts, lists and arrays given.

    Attributes:
        force: The body force.
        boundary: The condition on each part, tuple of parts, or "*" for all that is left. By
            default the whole boundary is a wall.
    """

    force: Data = 0
    boundary: Boundary = field(default=None)  # type: ignore[arg-type]

    conditions: ClassVar[tuple[type[Condition], ...]]
    """The conditions that the model takes. The first, with a zero value, is a wall."""

    methods: ClassVar[Any] = _RegisteredMethods()
    """The names of its schemes, beside the default."""

    loads: ClassVar[tuple[str, ...]] = ("force",)
    """The attributes that `manufactured` replaces."""

    def __post_init__(self) -> None:
        detach(self)
        check("force", self.force)
        boundary = {"*": self.conditions[0]()} if self.boundary is None else self.boundary
        if not isinstance(boundary, Mapping):
            raise InputError(f"boundary must be a dict from parts to conditions, not {boundary!r}")
        for part, condition in boundary.items():
            if not isinstance(condition, self.conditions):
                taken = ", ".join(f"{kind.__name__}(...)" for kind in self.conditions)
                raise InputError(
                    f"{type(self).__name__} does not take {condition!r} on {part!r}; "
                    f"it takes {taken}"
                )
        object.__setattr__(self, "boundary", dict(boundary))

    def discretize(self, domain: object, degree: int, method: str | None) -> Any:
        """Set up a scheme on a domain. By default, the one that is registered for the method."""
        return find_scheme(type(self), method, domain)(self, domain, degree, method)

    def manufactured(self, exact: Exact) -> Self:
        """Return the model with the loads and boundary values that make `exact` its solution.

        Each part keeps its kind of condition.
        """
        if not isinstance(exact, Exact):
            raise InputError(f"manufactured takes an Exact(velocity, pressure), not {exact!r}")

        boundary = {
            part: condition._manufactured(Derived(exact, type(condition)))
            for part, condition in self.boundary.items()
        }
        loads = {name: Derived(exact, name) for name in self.loads}
        return replace(self, boundary=boundary, **loads)
