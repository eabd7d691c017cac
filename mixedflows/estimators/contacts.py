"""Point contacts: permeable bodies that touch at a vertex (in 3D along an edge), in a tight matrix.

The coefficient is not quasi-monotone there, and the pressure has Kellogg's singularity, whose
exponent falls like the inverse square root of the contrast. The contact conducts as the geometric
mean of the two mobilities (Keller, Dykhne), but nearly all of its resistance lies at scales that no
mesh reaches: a scheme finds little more than the matrix's own mobility. A conductance G that is
missed moves a goal by at most G times the drops of the pressure and of its adjoint across it.
"""

import basix
import numpy as np
from numpy.typing import NDArray

from mixedflows.conditions import STRESS
from mixedflows.discrete.scheme import Scheme
from mixedflows.domain import geometry
from mixedflows.runtime.parallel import maximum, synchronize

LEAST_CONTRAST = 999
"""From about 1000 the exponent is below 0.04, and thirty bisections gain a factor of six."""

VISCOUS_GAIN = 30
"""In viscous flow, the most that a contact conducts over the matrix: shear cuts the scales off."""


def has_contrast(scheme: Scheme, mobility: NDArray) -> bool:
    """Tell whether the mobilities of the owned cells differ enough for a contact. Collective."""
    comm = scheme.mesh.comm
    return maximum(comm, mobility) > -LEAST_CONTRAST * maximum(comm, -mobility)


def errors(scheme: Scheme, mobility: NDArray, pressures: NDArray) -> NDArray[np.float64]:
    """Estimate what the contacts at each owned cell add to a goal's error. Collective.

    Args:
        scheme: The solved scheme.
        mobility: The permeability over the viscosity, in each owned cell.
        pressures: The means there of the pressure and of its adjoint, as two columns.
    """
    comm = scheme.mesh.comm
    ridges, cells, sectors = _sectors(scheme, mobility)
    rows = comm.allgather(np.column_stack([ridges, pressures[cells], sectors]))
    start = sum(map(len, rows[: comm.rank]))
    rows = np.concatenate(rows)
    if not len(rows):
        return np.zeros(len(mobility))
    ridge, drops, values, edges, offsets = np.split(rows, [1, 3, 4, 7], axis=1)

    order, starts = _round_ridges(ridge[:, 0], edges, offsets)
    found = np.zeros(len(rows))
    sizes = np.diff(starts, append=len(order))
    for size in np.unique(sizes):  # Rings of one size make a table, with a row for each.
        rings = order[starts[sizes == size, None] + np.arange(size)]
        rings, second, tight = _two_peaks(rings, values[:, 0])
        first = rings[:, 0]
        conductance = np.sqrt(values[second, 0] * tight)
        if scheme._shear_resists:
            conductance = np.minimum(conductance, VISCOUS_GAIN * tight)
        # An open facet has its cell's pressures, which are about half way to those of the body.
        factor = np.where(np.isinf(values[first, 0]), 4, 1)
        error = factor * conductance * np.abs(np.prod(drops[first] - drops[second], axis=1))
        found[rings] = (error * np.linalg.norm(edges[first], axis=1) / size)[:, None]
    # Round an axis, a contact is a circle.
    lengths = scheme._coordinates.weight_at(geometry.midpoints(scheme.mesh, scheme.dim, cells))
    own = lengths * found[start : start + len(cells)]
    return np.bincount(cells, own, len(mobility)).astype(float)


def _sectors(scheme: Scheme, mobility: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """List what lies round the ridges at which the mobility has a high contrast.

    A facet of the boundary counts as a sector too: of infinite mobility if open, or else of none.

    Returns:
        For each sector the global number of its ridge, its cell, and a row that holds its
        mobility, the ridge as a vector, and the way from the ridge to the sector's middle.
    """
    mesh = scheme.mesh
    d = scheme.dim
    mesh.topology.create_connectivity(d, d - 2)
    layout = mesh.topology.index_map(d - 2)
    ends = np.array(basix.topology(mesh.basix_cell())[d - 2])
    ridges = mesh.topology.connectivity(d, d - 2).array.reshape(-1, len(ends))[: len(mobility)]

    # Sums go across ranks more easily than extremes, and the variance bounds the range.
    logs = np.log(mobility).repeat(len(ends))
    size = geometry.local(mesh, d - 2)
    count, first, second = (
        synchronize(layout, np.bincount(ridges.ravel(), logs**n, size).astype(float), add=True)
        for n in range(3)
    )
    steep = second - first**2 / np.maximum(count, 1) > np.log(LEAST_CONTRAST) ** 2 / 2

    cells, local = np.nonzero(steep[ridges])
    rows = [(cells, local, mobility[cells], np.ones((len(cells), d + 1)))]
    for patch in scheme.patches:
        cells, facets = patch.sides.T
        on_facet = (ends != facets[:, None, None]).all(axis=2)
        side, local = np.nonzero(steep[ridges[cells]] & on_facet)
        value = np.inf if patch.normal is STRESS and not scheme._shear_resists else 0
        rows.append(
            (cells[side], local, np.full(len(side), value), 1 - np.eye(d + 1)[facets[side]])
        )
    cells, local, values, weights = map(np.concatenate, zip(*rows, strict=True))

    corners = np.pad(geometry.corners(mesh, d, cells), ((0, 0), (0, 0), (0, 3 - d)))
    on_ridge = corners[np.arange(len(cells))[:, None], ends[local]]
    edges = on_ridge[:, 1] - on_ridge[:, 0] if d == 3 else np.tile([0, 0, 1], (len(cells), 1))
    offsets = np.einsum("sv,svi->si", weights, corners - on_ridge[:, :1])
    numbers = layout.local_to_global(ridges[cells, local])
    return numbers, cells, np.column_stack([values, edges, offsets])


def _round_ridges(ridges: NDArray, edges: NDArray, offsets: NDArray) -> tuple[NDArray, NDArray]:
    """Order sectors by their ridge and their angle round it. Return also where each ring starts."""
    _, leader, ring = np.unique(ridges, return_index=True, return_inverse=True)
    axis = edges[leader] / np.linalg.norm(edges[leader], axis=1, keepdims=True)
    across = np.cross(axis, offsets[leader])
    along = np.cross(across, axis)
    angles = np.arctan2(np.vecdot(offsets, across[ring]), np.vecdot(offsets, along[ring]))
    order = np.lexsort([angles, ring])
    return order, np.flatnonzero(np.diff(ring[order], prepend=-1))


def _two_peaks(rings: NDArray, values: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Find the rings that have a contact.

    Returns:
        Those rings, each from its most mobile sector on; the sector that this touches; and the
        mobility between the two.
    """
    size = rings.shape[1]
    top = values[rings].argmax(axis=1)
    rings = np.take_along_axis(rings, (top[:, None] + np.arange(size)) % size, axis=1)
    mobility = values[rings]
    # Each way round from the top has a tightest sector. Fluid takes the better of the two ways.
    forward = np.minimum.accumulate(mobility, axis=1)
    backward = np.minimum.accumulate(mobility[:, ::-1], axis=1)[:, ::-1]
    tight = np.maximum(forward, backward)
    is_peak = (mobility > LEAST_CONTRAST * tight) & np.isfinite(mobility) & (tight > 0)
    rows = np.flatnonzero(is_peak.any(axis=1))
    peak = (np.where(is_peak, mobility, 0) * np.where(is_peak, tight, 0))[rows].argmax(axis=1)
    return rings[rows], rings[rows, peak], tight[rows, peak]
