"""Which scheme discretises a model, by method and kind of mesh."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from mixedflows.domain.domain import Domain
from mixedflows.exceptions import InputError, listing


@dataclass(frozen=True)
class Request:
    """What is asked of a model's scheme.

    Attributes:
        method: The user's, or None.
        degree: Likewise.
        goal: Whether the error of a goal is to be estimated.
        inner_flux: Whether that goal holds the flux through an inner part.
        guaranteed: Whether its bar is to be a proved bound.
        outgrown: Whether the default scheme has been found not to fit in memory.
    """

    method: str | None
    degree: int | None
    goal: bool = False
    inner_flux: bool = False
    guaranteed: bool = False
    outgrown: bool = False


@dataclass(frozen=True)
class Choice:
    """The `method` and `degree` to solve with, and what the user should be warned of."""

    method: str | None
    degree: int | None
    caution: str | None = None


type Rule = Callable[[Any, Domain, Request], Choice]

_rules: dict[type, Rule] = {}
_schemes: dict[type, dict[tuple[str | None, type], type]] = {}
_degrees: dict[type, int] = {}


def scheme[S: type](
    model: type, *methods: str | None, mesh: type = Domain, degree: int = 0
) -> Callable[[S], S]:
    """Register a class as the scheme of a model, and of the models derived from it.

    Args:
        model: The model's class.
        *methods: The values of `method` that select the scheme. By default None alone.
        mesh: The kind of mesh that it solves on.
        degree: Its default degree.
    """

    def register(kind: S) -> S:
        for method in methods or [None]:
            _schemes.setdefault(model, {})[method, mesh] = kind
        _degrees[kind] = degree
        return kind

    return register


def rule(model: type) -> Callable[[Rule], Rule]:
    """Register a function that chooses among the schemes of a model."""
    return lambda function: _rules.setdefault(model, function)


def choose(model: Any, domain: object, request: Request) -> Choice:
    """Apply a model's rule, if it has one. A bad request passes, to be refused by name later."""
    as_asked = Choice(request.method, request.degree)
    # A derived model with schemes of its own is not one that the rule was written for.
    base: Any = next((base for base in type(model).__mro__ if base in _schemes), None)
    if base not in _rules or type(model).discretize is not base.discretize:
        return as_asked
    known_method = request.method in [None, *methods_of(base)]
    known_degree = request.degree is None or isinstance(request.degree, Integral)
    if known_method and known_degree and isinstance(domain, Domain):
        return _rules[base](model, domain, request)
    return as_asked


def methods_of(model: type) -> tuple[str, ...]:
    """List the names under which a model has schemes."""
    return tuple(sorted({method for method, _ in _registered(model) if method is not None}))


def default_degree(model: type, method: str | None) -> int:
    """Return the degree of a scheme where the user names none."""
    found = (_degrees[kind] for (name, _), kind in _registered(model).items() if name == method)
    return next(found, 0)


def find_scheme(model: type, method: str | None, mesh: object) -> type:
    """Look up a scheme, or say what there is instead."""
    meshes = {kind: found for (name, kind), found in _registered(model).items() if name == method}
    if not meshes:
        raise unknown_method(model, method, methods_of(model))
    for kind, found in meshes.items():
        if isinstance(mesh, kind):
            return found
    variant = "" if method is None else f" with method={method!r}"
    raise InputError(
        f"{model.__name__}{variant} needs a {' or a '.join(kind.__name__ for kind in meshes)}, "
        f"not a {type(mesh).__name__}; Domain(mesh) wraps a DOLFINx mesh"
    )


def unknown_method(model: type, method: str | None, methods: tuple[str, ...]) -> InputError:
    """Make the error for a method that a model does not have."""
    if method is None:
        return InputError(f"{model.__name__} has no scheme: it must define discretize")
    return InputError(
        f"{model.__name__} has no method {method!r}; beside the default it has: {listing(methods)}"
    )


def _registered(model: type) -> dict[tuple[str | None, type], type]:
    """Gather the schemes along a model's bases. The nearest base wins."""
    return {key: s for base in reversed(model.__mro__) for key, s in _schemes.get(base, {}).items()}
