"""Faceted walls that seem to stand for smooth ones, and the gap between the two.

A *side* is a set of facets that join without a kink, and a *hinge* is the vertex (in 3D the edge)
between two facets. If the sides are chords of a smooth curve, one of width w that turns by an angle
t at each end lies w t / 12 from the curve, in the mean. If they are parabolic arcs through points
of it, the interpolation error makes them meet at a small angle t, and they lie w t / 60 from it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from mixedflows.domain import geometry, mapping
from mixedflows.domain.pieces import components
from mixedflows.domain.raw import row_keys
from mixedflows.domain.record import Record
from mixedflows.runtime.parallel import maximum, synchronize, total

LEAST_TURN = 1e-3
"""Flat facets that turn by less than this angle are one side."""

LEAST_KINK = 1e-6
"""Likewise for curved facets."""

GENTLE_TURN = np.radians(41)
"""Flat sides that turn by less than this may stand for a curve."""

COARSE_TURN = np.radians(65)
"""So may those that turn by up to this, as a hexagon's do, if they are about equally wide."""

LARGEST_KINK = np.radians(25)
"""Arcs that meet at a larger angle make a true corner."""

KINK_OVER_BEND = 4
"""A kink beyond this multiple of the variance of the arcs' normals is a crease of the true wall."""

LEAST_SIDES = 4
"""So many flat sides, joined by turns in one sense, make a curve. A ramp has fewer."""

WIDTH_RATIO = 3
"""A side that is this much wider than its neighbour is truly flat, as beside a fillet."""


class Gaps(NamedTuple):
    """How each local facet differs from the smooth wall. Both are zero where there is none.

    Attributes:
        distances: The mean distance between the two.
        stretches: That times the wall's curvature, which is the relative change of area.
    """

    distances: NDArray[np.float64]
    stretches: NDArray[np.float64]


class Wall(NamedTuple):
    """A part that seems to stand for a curved one.

    Attributes:
        name: What a message calls it.
        place: Where its amount is largest.
        amount: The sum of some amount over its facets.
        cure: What its user can do.
    """

    name: str
    place: str
    amount: float
    cure: str


def gaps(record: Record, mesh: Mesh) -> Gaps:
    """Estimate how each local facet differs from the wall that it stands for. Collective.

    Args:
        record: The straight mesh. Its boundary is searched, and the interfaces of its regions.
        mesh: The same cells as they are solved on, straight or curved.
    """
    d = mesh.topology.dim
    comm = mesh.comm
    result = np.zeros((len(record.exterior), 2))
    if "*" in record.exact:
        return Gaps(*result.T)
    known = record.parts.mask((*record.shapes, *record.exact))
    if not mapping.is_curved(mesh):
        known = known | record.curved_facets
    facets = np.flatnonzero(~known[: geometry.owned(mesh, d - 1)])
    first, second = geometry.facet_cells(mesh, facets).T
    rise = record.regions.codes[second] - record.regions.codes[first]
    kept = record.exterior[facets] | (rise != 0)
    facets = facets[kept]
    sides = geometry.sides(mesh, facets, np.where(rise < 0, second, first)[kept])

    straight = record.mesh.geometry
    nodes = geometry.simplex_facets(straight.dofmaps[0][sides[:, 0]])
    nodes = nodes[np.arange(len(sides)), sides[:, 1]]
    vertices = straight.index_map().local_to_global(nodes.ravel()).reshape(-1, d)
    mine = (
        vertices,
        straight.x[nodes, :d],
        _hinge_normals(mesh, sides),
        record.curved_facets[facets],
    )
    pieces = None
    if (everyone := comm.gather(mine)) is not None:
        found = _gaps(*map(np.concatenate, zip(*everyone, strict=True)))
        pieces = np.split(found, np.cumsum([len(rows[0]) for rows in everyone[:-1]], dtype=int))
    result[facets] = comm.scatter(pieces)
    return Gaps(*(synchronize(mesh.topology.index_map(d - 1), x) for x in result.T))


def by_part(record: Record, amounts: NDArray) -> Iterator[Wall]:
    """Sum an amount on each local facet part by part, and yield those that have any. Collective."""
    mesh = record.mesh
    d = mesh.topology.dim
    left = amounts[: geometry.owned(mesh, d - 1)].copy()
    if not total(mesh.comm, left):
        return
    for key in [*record.parts.keys, None]:
        own = left if key is None else left * record.parts.mask(key)[: len(left)]
        if not (amount := total(mesh.comm, own)):
            continue
        largest = np.flatnonzero(own == maximum(mesh.comm, own))
        place = str(geometry.describe_first(mesh, d - 1, largest))
        left = left - own
        part = "part" if key is None else repr(key)
        naming = "name it by with_boundary or with_interface, " if key is None else ""
        ready = "mf.sphere(centre, radius)" + (" or mf.cylinder(...)" if d == 3 else "")
        remedy = "read a mesh of second order"
        if total(mesh.comm, record.curved_facets[largest]):
            remedy = "mesh it more finely"
        cure = (
            f"If the wall is curved, {naming}give its shape by domain.with_shape({part}, shape), "
            f"with a shape such as {ready}, or {remedy}; and pass curved=True. If its facets are "
            f"the true wall, say so by domain.with_shape({'*' if key is None else key!r}, 'exact')"
        )
        yield Wall("the wall" if key is None else f"the wall {key!r}", place, amount, cure)


def _hinge_normals(mesh: Mesh, sides: NDArray) -> NDArray[np.float64]:
    """Return each side's unit normal at the middle of each of its hinges: (sides, hinges, d)."""
    d = mesh.topology.dim
    normals = np.empty((len(sides), d, d))
    vertices = np.eye(d + 1)[:, 1:]
    for i, outward in enumerate([np.ones(d), *-np.eye(d)]):
        middles = geometry.simplex_facets(np.delete(vertices, i, axis=0)[None])[0].mean(axis=1)
        jacobians = mapping.jacobians(mesh, sides[sides[:, 1] == i, 0], middles)
        normals[sides[:, 1] == i] = outward @ np.linalg.inv(jacobians)  # Normals map by J^-T.
    return normals / np.linalg.norm(normals, axis=2, keepdims=True)


def _gaps(vertices: NDArray, corners: NDArray, normals: NDArray, curved: NDArray) -> NDArray:
    """Do as `gaps`, given all facets: their vertices' numbers and places, and which are curved."""
    count, d = vertices.shape
    if not count:
        return np.zeros((0, 2))
    # Hinge j of facet i has the number d i + j. Sorting brings those that coincide together.
    keys = row_keys(np.sort(geometry.simplex_facets(vertices), axis=2).reshape(-1, d - 1))
    order = np.argsort(keys)
    twice = np.flatnonzero(np.diff(keys[order]) == 0)
    hinges = np.array([order[twice], order[twice + 1]])
    pairs = hinges // d
    turn = np.diff(normals.reshape(-1, d)[hinges], axis=0)[0]
    angle = 2 * np.arcsin(np.minimum(np.linalg.norm(turn, axis=1) / 2, 1))
    of_arcs = curved[pairs].any(axis=0)
    smooth = angle < np.where(of_arcs, LEAST_KINK, LEAST_TURN)

    sides, side = components(pairs.T[smooth], count)
    areas = geometry.volumes(corners)
    side_areas = np.bincount(side, areas)
    middles = corners.mean(axis=1)
    centroids = np.transpose([np.bincount(side, areas * x) / side_areas for x in middles.T])
    ends = geometry.simplex_facets(corners).reshape(-1, d - 1, d)[hinges[0]]
    offsets = centroids[side[pairs]] - ends[:, 0]
    if d == 2:
        lengths = np.ones(len(ends))
        widths = 2 * np.linalg.norm(offsets, axis=2)
    else:  # A triangle's centroid is at a third of its height.
        edges = ends[:, 1] - ends[:, 0]
        lengths = np.linalg.norm(edges, axis=1)
        widths = 3 * np.linalg.norm(np.cross(offsets, edges), axis=2) / lengths
    narrow = widths <= WIDTH_RATIO * widths[::-1]

    alike = widths.max(axis=0) < 2 * widths.min(axis=0)
    gentle = ~smooth & ~of_arcs & (angle < np.where(alike, COARSE_TURN, GENTLE_TURN))
    convex = np.vecdot(turn, middles[pairs[1]] - middles[pairs[0]]) > 0
    of_chords = np.zeros_like(gentle)
    for sense in gentle & convex, gentle & ~convex:
        _, run = components(side[pairs].T[sense], sides)
        of_chords |= sense & (np.bincount(run)[run[side[pairs[0]]]] >= LEAST_SIDES)

    # Each of a side's two ends accounts for half of its gap.
    kinked = of_arcs & ~smooth & (angle < LARGEST_KINK)
    bends = _bends(normals, areas, side)[side[pairs]]
    kink = np.minimum(angle, KINK_OVER_BEND * bends.max(axis=0))
    factors = (of_chords & narrow) * angle / 24 + (kinked & curved[pairs]) * kink / 120
    volumes = factors * lengths * widths**2
    # Over its width, the wall turns as a chord does at a hinge, or as an arc's own normal does.
    stretches = factors * lengths * widths * np.where(of_arcs, np.sqrt(12 * bends), angle)
    sums = [np.bincount(side[pairs].ravel(), x.ravel(), sides) for x in (volumes, stretches)]
    return (sums / side_areas).T[side]


def _bends(normals: NDArray, areas: NDArray, side: NDArray) -> NDArray[np.float64]:
    """Return the variance of the normal over each side."""
    means = [np.bincount(side, areas * x) for x in normals.mean(axis=1).T] / np.bincount(
        side, areas
    )
    return np.maximum(1 - np.sum(means**2, axis=0), 0)
