"""Which scheme solves `Flow` where the user names none.

HDG is the more accurate on a given mesh, and Taylor-Hood takes a fortieth of its memory in 3D. So
HDG solves what is small, and what Taylor-Hood solves badly, for as long as it fits. The thresholds
are judgements.
"""

from collections.abc import Iterator, Mapping

import numpy as np
import ufl

from mixedflows.data.patches import divide
from mixedflows.data.sampler import Sampler
from mixedflows.data.values import is_literal
from mixedflows.domain import geometry, mapping
from mixedflows.domain.domain import Domain
from mixedflows.exceptions import TooLargeError
from mixedflows.fem import forms
from mixedflows.models.flow import Flow
from mixedflows.models.laws import laws_of, magnitude
from mixedflows.models.registry import Choice, Request, rule
from mixedflows.runtime import limits
from mixedflows.runtime.parallel import maximum, total
from mixedflows.schemes.hdg import scheme as hdg
from mixedflows.schemes.taylor_hood import scheme as taylor_hood
from mixedflows.schemes.taylor_hood.pinches import find_pinch

SMALL = 20_000
"""The most tetrahedra that HDG always takes. It needs a minute for them."""

USABLE = 0.7
"""The fraction of the memory that HDG's forecast may fill, since it is that of a linear solve."""

CONTRAST = 2
"""Two porous cells count as different if the drag of one is so many times that of the other."""


@rule(Flow)
def choose(model: Flow, domain: Domain, request: Request) -> Choice:
    """Apply the rule above, and refuse what fits in no way. Collective."""
    memory = limits.available_memory(domain.comm)
    degree = hdg.DEGREE if request.degree is None else request.degree
    if not 0 < degree <= limits.MAX_DEGREE[domain.dim]:  # The scheme refuses it.
        return Choice(request.method, degree)
    if request.method is not None or degree < 2 or request.guaranteed:
        _require_fit(model, domain, request.method or "hdg", degree, memory)
        return Choice(request.method, degree)

    def fits(degree: int) -> bool:
        compared = degree + (request.goal and (domain.dim == 2 or degree == 1))
        return hdg.bytes_needed(model, domain, compared) <= USABLE * memory

    if (domain.dim == 2 or domain.num_cells <= SMALL) and fits(degree) and not request.outgrown:
        return Choice(None, degree)
    _require_fit(model, domain, "taylor-hood", degree, memory)
    degrees = [degree, 1] if request.degree is None else [degree]
    fitting = [] if request.outgrown else list(filter(fits, degrees))
    causes = list(_weaknesses(model, domain, request))
    if fitting and (causes or _is_fast(model, domain) or find_pinch(domain)):
        return Choice(None, fitting[0])
    caution = (
        f"HDG would not fit in memory, so Taylor-Hood elements ran, though {' and '.join(causes)}. "
        "They can then be off by several percent: let adapt bound the error of a goal, or use more "
        "machines"
    )
    return Choice("taylor-hood", degree, caution if causes else None)


def _require_fit(model: Flow, domain: Domain, method: str, degree: int, memory: float) -> None:
    """Refuse a scheme that needs more memory than there is, and name those that would do."""
    forecasts = {"hdg": hdg.bytes_needed, "taylor-hood": taylor_hood.bytes_needed}
    if method not in forecasts or (needed := forecasts[method](model, domain, degree)) <= memory:
        return
    cures = []
    for name, lowest in ("taylor-hood", 2), ("hdg", 1):
        degrees = range(max(degree, lowest), lowest - 1, -1)
        fitting = (k for k in degrees if forecasts[name](model, domain, k) <= USABLE * memory)
        if (k := next(fitting, None)) is not None:
            cures.append(f'method="{name}" at degree {k}')
    cure = f"{' or '.join(cures)} would fit" if cures else "Use a coarser mesh or more machines"
    raise TooLargeError(
        f'the problem is too large: on {domain.num_cells:,} cells, method="{method}" at degree '
        f"{degree} needs about {needed / 1e9:,.1f} GB of memory, and this run has "
        f"{memory / 1e9:,.1f} GB. {cure}"
    )


def _weaknesses(model: Flow, domain: Domain, request: Request) -> Iterator[str]:
    """Name what Taylor-Hood does badly here, since its velocity does not conserve mass by cells."""
    forces = model.force.values() if isinstance(model.force, Mapping) else [model.force]
    if not all(map(is_literal, forces)) or len({str(np.float64(f)) for f in forces}) > 1:
        yield "the force varies in space"
    if not is_literal(model.permeability) and _porous_cells_differ(model, domain):
        yield "porous regions of different permeability touch"
    if request.inner_flux:
        yield "the goal is a flux through an inner part"


def _porous_cells_differ(model: Flow, domain: Domain) -> bool:
    data = Sampler(domain, 1)
    darcy = laws_of(model, data).darcy
    if darcy is None:
        return False
    coefficient = forms.isotropic(darcy(ufl.zero(domain.dim)))
    drag = forms.cell_values(forms.interpolate(data.cellwise, coefficient))[:, 0, 0]
    facets = np.arange(geometry.owned(domain.mesh, domain.dim - 1))
    lower, higher = np.sort(drag[geometry.facet_cells(domain.mesh, facets)], axis=1).T
    return bool(total(domain.comm, (lower > 0) & (higher > CONTRAST * lower)))


def _is_fast(model: Flow, domain: Domain) -> bool:
    """Tell whether the given velocities are too fast for the cells at them.

    What happens inside is known only after the solve, which then warns.
    """
    if not model.density:
        return False
    data = Sampler(domain, 2)
    laws = laws_of(model, data)
    size = forms.cell_diameter(domain.mesh)
    for patch in divide(data, model.boundary):
        speed = None
        if patch.is_dirichlet and not patch.homogeneous:
            speed = magnitude(patch.value)
        elif patch.port and not patch.fixes_level:
            axis = data.coordinates.axis
            areas = mapping.measures(domain.mesh, domain.dim - 1, patch.facets, axis)
            area = total(domain.comm, areas)
            speed = forms.constant(domain.mesh, abs(patch.port[2]) / area)
        if speed is not None:
            viscosity = laws.viscosity(speed / size * ufl.Identity(domain.dim))
            reynolds = laws.density * speed * size / viscosity
            values, _ = forms.on_quadrature_points(domain.mesh, reynolds, patch.sides, 1)
            if maximum(domain.comm, values) > taylor_hood.CELL_REYNOLDS:
                return True
    return False
