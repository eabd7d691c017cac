"""Which problems can be solved on a periodic domain, and how their schemes are set up."""

from mixedflows.discrete.scheme import Scheme
from mixedflows.domain import periodic
from mixedflows.domain.domain import Domain, domain_of, record_of
from mixedflows.domain.protocol import Refinable
from mixedflows.exceptions import InputError
from mixedflows.models.base import Model
from mixedflows.models.registry import find_scheme


def discretize(model: Model, domain: Refinable, degree: int, method: str | None) -> Scheme:
    """Set up a model's scheme; if the domain is periodic, on its glued cells. Collective."""
    if not (isinstance(domain, Domain) and record_of(domain).symmetry.periods):
        return model.discretize(domain, degree, method)
    _require_free_seams(model, domain)
    if type(model).discretize is Model.discretize:  # Otherwise its class is not known yet.
        _require_support(find_scheme(type(model), method, domain), model, method)
    scheme = model.discretize(domain_of(periodic.glued(record_of(domain))), degree, method)
    _require_support(type(scheme), model, method)
    scheme.marked_mesh = domain
    return scheme


def _require_free_seams(model: Model, domain: Domain) -> None:
    record = record_of(domain)
    seams = record.parts.codes_of(record.symmetry.periodic_parts)
    for key in model.boundary:
        for part in key if isinstance(key, tuple) else (key,):
            if part != "*" and set() < record.parts.codes_of(part) <= seams:
                raise InputError(
                    f"part {part!r} is periodic, and takes no condition. To drive a flow across "
                    "it, give the model a force: minus the mean gradient of the pressure"
                )


def _require_support(scheme: type[Scheme], model: Model, method: str | None) -> None:
    if not scheme.supports_periodic:
        name = f"method={method!r}" if method else "the scheme"
        cure = "Leave out method" if method else "If it can, it must set supports_periodic = True"
        raise InputError(
            f"{name} of {type(model).__name__} does not solve on a periodic domain. {cure}"
        )
