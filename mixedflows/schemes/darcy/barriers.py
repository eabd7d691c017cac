"""Thin walls inside a porous medium, as a Robin condition on inner facets.

Across a barrier, u.n = conductance times the drop of pressure. In the mixed form that adds
<u.n / conductance, v.n> and needs no cut in the mesh, since the pressure is discontinuous anyway
(after Martin, Jaffré and Roberts, 2005, with no flow along the wall).
"""

from dataclasses import dataclass

import numpy as np
import ufl
from numpy.typing import NDArray

from mixedflows.data.sampler import Sampler
from mixedflows.data.values import Range, is_zero
from mixedflows.domain import geometry
from mixedflows.domain.domain import record_of
from mixedflows.exceptions import InputError
from mixedflows.fem.forms import Expr
from mixedflows.models.darcy import Barriers
from mixedflows.runtime.parallel import total


@dataclass(frozen=True, eq=False)
class Barrier:
    """One inner part, as two half walls. Each belongs to its cell, which hybridisation needs.

    Attributes:
        facets: The local facets, ghosts included.
        sides: Both sides of each, as (cell, local facet) rows, as far as the cell is owned.
        ds: Their measure.
        resistance: That of half the wall, 1 / (2 conductance). None if the wall is sealed.
    """

    facets: NDArray[np.int32]
    sides: NDArray[np.int32]
    ds: ufl.Measure
    resistance: Expr | None


def place(data: Sampler, barriers: Barriers) -> list[Barrier]:
    """Find a model's barriers on a mesh. Collective."""
    mesh = data.mesh
    exterior = record_of(data.domain).exterior
    taken = np.zeros(len(exterior), dtype=bool)
    found = []
    for key, conductance in barriers.items():
        facets = data.domain.facets(key)
        if total(mesh.comm, exterior[facets]):
            raise InputError(
                f"the barrier {key!r} lies on the boundary, where Leaky(conductance, pressure) "
                "stands for a thin wall; with_interface names an inner part"
            )
        if total(mesh.comm, taken[facets]):
            raise InputError(f"the barrier {key!r} overlaps another")
        taken[facets] = True
        cells = geometry.facet_cells(mesh, facets).ravel()
        owned = cells < geometry.owned(mesh, data.domain.dim)
        sides = geometry.sides(mesh, np.repeat(facets, 2)[owned], cells[owned])
        resistance = None
        if not is_zero(conductance):
            name = f"the conductance of the barrier {key!r}"
            resistance = 0.5 / data(name, conductance, 0, Range.POSITIVE_OR_INFINITE, sides=sides)
        found.append(Barrier(facets, sides, data.coordinates.on_sides(sides), resistance))
    return found
