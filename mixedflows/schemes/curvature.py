"""Which schemes solve on curved cells, and of what order."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from mixedflows.conditions import Slip, on_curved_part
from mixedflows.domain import geometry
from mixedflows.domain.domain import Domain, domain_of, record_of
from mixedflows.domain.faceting import find_polygon
from mixedflows.domain.protocol import Refinable
from mixedflows.exceptions import InputError
from mixedflows.models.base import Model
from mixedflows.models.flow import Flow
from mixedflows.models.registry import default_degree, find_scheme
from mixedflows.parallel import total
from mixedflows.schemes.base import Scheme
from mixedflows.schemes.hdg.scheme import HDGScheme
from mixedflows.schemes.porous.darcy import DarcyScheme, MultiplierScheme
from mixedflows.schemes.pseudostress.base import Pseudostress


def can_curve(model: Model, domain: Refinable, degree: int | None, method: str | None) -> bool:
    """Tell whether `curved=True` works for these choices. Collective."""
    degree = default_degree(type(model), method) if degree is None else degree
    return _obstacle(model, domain, degree, method) is None


def is_wanted(model: Model, domain: Refinable, method: str | None, curved: bool | None) -> bool:
    """Settle a user's `curved`: None means yes for the HDG scheme alone."""
    if curved is None:
        return issubclass(_scheme(model, domain, method), HDGScheme)
    if curved not in (True, False):
        raise InputError(f"curved must be True, False or None, not {curved!r}")
    return bool(curved)


def lifted(model: Model, domain: Refinable, degree: int, method: str | None) -> Domain:
    """Return a domain with its cells curved as a scheme needs them, or say why not. Collective."""
    if why := _obstacle(model, domain, degree, method):
        raise InputError(f"curved=True cannot work: {why}")
    assert isinstance(domain, Domain)
    record = record_of(domain).lifted(order(model, domain, degree, method))
    return domain if record is record_of(domain) else domain_of(record)


def order(model: Model, domain: Domain, degree: int, method: str | None) -> int:
    """Return the degree of the curved cells' maps. Collective."""
    if issubclass(_scheme(model, domain, method), Pseudostress):
        # sigma = I must stay in the space, and its pull-back has degree (d - 1) (order - 1).
        return degree // (domain.dim - 1) + 1
    if not isinstance(model, Flow) and on_curved_part(domain, model.boundary, Slip):
        return degree + 3  # The wall's curvature enters, and is two orders less accurate.
    return degree + 1


def straightened(scheme: Scheme) -> NDArray[np.intp]:
    """Return the owned cells that follow their shape only in part, since they would fold."""
    flags = record_of(scheme.domain).straightened
    return np.flatnonzero([] if flags is None else flags[: geometry.owned(scheme.mesh, scheme.dim)])


def fold_warnings(scheme: Scheme) -> Iterator[str]:
    """Say where cells were left straighter, if any were. Collective."""
    cells = straightened(scheme)
    if count := int(total(scheme.mesh.comm, np.array(len(cells)))):
        yield (
            f"{count} of the curved cells would fold, as at "
            f"{geometry.describe_first(scheme.mesh, scheme.dim, cells)}, and were left straighter. "
            "No estimate sees the error of the wall there; use smaller or better shaped cells"
        )


def polygon_warnings(domain: Refinable, curved: bool) -> Iterator[str]:
    """Say where a tolerance was met on a polygon that seems to stand for a curve. Collective."""
    if not isinstance(domain, Domain):
        return
    record = record_of(domain)
    if not curved and record.shifts is not None:  # Unlike a shape, these move no new vertex.
        unseen = record.curved_facets & ~record.parts.mask(tuple(record.shapes))
        unseen &= record.exterior | (record.parts.codes > 0)
        if place := geometry.describe_first(domain.mesh, domain.dim - 1, np.flatnonzero(unseen)):
            yield (
                f"the mesh file has curved cells, as at {place}, but the tolerance is met for "
                "their polygon, whose flow may differ by far more. Pass curved=True"
            )
    found = find_polygon(record, ~record.curved_facets)
    if place := geometry.describe_first(domain.mesh, domain.dim - 1, np.flatnonzero(found)):
        parts = [key for key in domain.parts if total(domain.comm, record.parts.mask(key) & found)]
        part, naming = (repr(parts[0]), "") if parts else ("part", "name it by with_boundary, ")
        ready = "mf.sphere(centre, radius)" + (" or mf.cylinder(...)" if domain.dim == 3 else "")
        kind = "polygon" if domain.dim == 2 else "polyhedron"
        yield (
            f"the wall at {place} looks like a {kind} that stands for a curved one. The tolerance "
            f"is met for the {kind}, whose flow may differ by far more. If the wall is curved, "
            f"{naming}give its shape by domain.with_shape({part}, shape), with a shape such as "
            f"{ready}, or read a mesh of second order; and pass curved=True"
        )


def _scheme(model: Model, domain: Refinable, method: str | None) -> type:
    """Find the class of the scheme. Of one that a model sets up itself, nothing is known."""
    if type(model).discretize is not Model.discretize:
        return object
    return find_scheme(type(model), method, domain)


def _obstacle(model: Model, domain: Refinable, degree: int, method: str | None) -> str | None:
    scheme = _scheme(model, domain, method)
    if not isinstance(domain, Domain):
        return "the cells of a PolygonMesh have straight sides"
    if issubclass(scheme, MultiplierScheme):
        return "the multiplier lives on straight facets; use the default method"
    if not issubclass(scheme, HDGScheme | DarcyScheme | Pseudostress):
        return (
            f"the scheme of {type(model).__name__} is written for straight cells. Flow takes "
            "curved ones, in free fluid and in porous regions"
        )
    if issubclass(scheme, Pseudostress):
        if domain.dim == 3 and degree == 1:
            return (
                "on curved tetrahedra a pseudostress of degree 1 cannot hold a constant pressure; "
                'use degree 2, or method="hdg"'
            )
        if on_curved_part(domain, model.boundary, Slip):
            return (
                "Slip on a curved wall needs the wall's curvature, which the cells of a "
                'pseudostress scheme are of too low an order to give; use method="hdg"'
            )
    return None
