"""How flat the cells of a mesh are, which decides how multigrid fares on them.

A cell's *aspect* over a facet is its longest edge divided by its height over that facet. A
Laplacian couples the facets of large aspect strongly: the top and the bottom of a flat cell.
"""

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from mixedflows.domain import geometry
from mixedflows.runtime.parallel import total

STRONG = 5
"""The aspect from which a facet is strongly coupled. A cube's tetrahedra have at most 2.5."""

FLAT = 7
"""The aspect from which a cell is flat."""

LAYERED_FRACTION = 0.01
"""The fraction of flat cells from which they slow a pointwise smoother."""

WEAK_FACETS = 0.7
"""In layers, a flat cell has on average at least so many facets that are not strongly coupled.

Those cut from flat bricks have two, and from long bricks one. In an unstructured mesh that has been
flattened as a whole, there are 0.4.
"""

SAMPLE = 30_000
"""Of more cells than this, a rank looks only at some."""


def aspects(simplices: NDArray) -> NDArray[np.float64]:
    """Return the aspects of cells, given by their corners, as (cells, facets)."""
    d = simplices.shape[2]
    facets = geometry.simplex_facets(simplices).reshape(-1, d, d)
    areas = geometry.volumes(facets).reshape(-1, d + 1)
    heights = d * geometry.volumes(simplices)[:, None] / areas
    return geometry.diameters(simplices)[:, None] / heights


def flat_fraction(mesh: Mesh) -> float:
    """Estimate the fraction of the cells that are flat. Collective."""
    flat = _sample(mesh).max(axis=1) > FLAT
    return total(mesh.comm, flat) / mesh.comm.allreduce(len(flat))


def is_layered(mesh: Mesh) -> bool:
    """Tell whether there are flat cells, and they lie stacked in lines or planes. Collective."""
    comm = mesh.comm
    sample = _sample(mesh)
    flat = sample[sample.max(axis=1) > FLAT]
    count = comm.allreduce(len(flat))
    if count <= LAYERED_FRACTION * comm.allreduce(len(sample)):
        return False
    return total(comm, flat < STRONG) >= WEAK_FACETS * count


def is_extruded(mesh: Mesh) -> bool:
    """Tell whether cells couple only a top and a bottom strongly, as in cut prisms. Collective.

    Local refinement leaves cells with more such facets, and with angles near 180 degrees.
    """
    return not total(mesh.comm, (_sample(mesh) >= STRONG).sum(axis=1) > 2)


def _sample(mesh: Mesh) -> NDArray[np.float64]:
    """Return the aspects of every so many cells. The stride shares no factor with a brick's six."""
    d = mesh.topology.dim
    count = geometry.owned(mesh, d)
    return aspects(geometry.corners(mesh, d, slice(0, count, 1 + 6 * (count // SAMPLE))))
