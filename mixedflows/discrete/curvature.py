"""Isoparametric cells: which schemes solve on them, of what order, and what they leave out."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from mixedflows.discrete.scheme import Scheme
from mixedflows.domain import faceting, geometry
from mixedflows.domain.domain import Domain, domain_of, record_of
from mixedflows.domain.protocol import Refinable
from mixedflows.exceptions import InputError
from mixedflows.models.base import Model
from mixedflows.models.registry import default_degree, find_scheme
from mixedflows.runtime.parallel import total


def can_curve(model: Model, domain: Refinable, degree: int | None, method: str | None) -> bool:
    """Tell whether `curved=True` works for these choices. Collective."""
    degree = default_degree(type(model), method) if degree is None else degree
    return _obstacle(model, domain, degree, method) is None


def is_wanted(model: Model, domain: Refinable, method: str | None, curved: bool | None) -> bool:
    """Settle a user's `curved`: None leaves it to the scheme."""
    if curved is None:
        return _scheme(model, domain, method)._curved_by_default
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
    return _scheme(model, domain, method)._geometry_order(model, domain, degree)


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


def polygon_warnings(domain: Refinable, curved: bool, counted: bool = False) -> Iterator[str]:
    """Say where a tolerance was met on a polygon that seems to stand for a curve. Collective.

    Args:
        domain: The first mesh.
        curved: Whether the cells followed its shapes.
        counted: Whether the bar holds the error of such walls already.
    """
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
    if counted:
        return
    gaps = faceting.gaps(record, record.mesh).distances
    gaps[~record.exterior & (record.parts.codes == 0)] = 0
    for wall in faceting.by_part(record, gaps):
        kind = "polygon" if domain.dim == 2 else "polyhedron"
        yield (
            f"the wall at {wall.place} looks like a {kind} that stands for a curved one. The "
            f"tolerance is met for the {kind}, whose flow may differ by far more. {wall.cure}"
        )


def _scheme(model: Model, domain: Refinable, method: str | None) -> type[Scheme]:
    """Find the class of the scheme. Of one that a model sets up itself, nothing is known."""
    if type(model).discretize is not Model.discretize:
        return Scheme
    return find_scheme(type(model), method, domain)


def _obstacle(model: Model, domain: Refinable, degree: int, method: str | None) -> str | None:
    scheme = _scheme(model, domain, method)
    if not isinstance(domain, Domain):
        return "the cells of a PolygonMesh have straight sides"
    return scheme._why_not_curved(model, domain, degree)
