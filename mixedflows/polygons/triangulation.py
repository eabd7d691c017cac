"""Polygons cut into the triangles of a DOLFINx mesh, with each polygon whole on one rank.

The cells are triangulated by ear clipping, and partitioned by recursive coordinate bisection.
"""

from dataclasses import dataclass, replace
from typing import Self

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import graph
from dolfinx.mesh import Mesh, create_mesh
from numpy.typing import NDArray

from mixedflows.domain import geometry
from mixedflows.domain.domain import Domain, domain_of, record_of
from mixedflows.domain.record import Record
from mixedflows.domain.tags import Tags
from mixedflows.polygons.half_edges import Polygons, cross, dot


@dataclass(frozen=True, eq=False)
class Triangulation:
    """The triangles of polygons. They add no points, so each edge of a polygon is one facet.

    Attributes:
        polygons: The whole mesh, which every rank holds.
        owner: The rank of each polygon.
        domain: The triangles, which carry the regions and parts.
        parent: The polygon of each local triangle.
        half_edges: The half-edge at each facet of each local triangle, or -1 inside a polygon.
    """

    polygons: Polygons
    owner: NDArray[np.int32]
    domain: Domain
    parent: NDArray[np.int64]
    half_edges: NDArray[np.int64]

    @classmethod
    def of(cls, comm: MPI.Comm, polygons: Polygons, regions: Tags, parts: Tags) -> Self:
        """Cut polygons, given with the tags of all cells and of all half-edges."""
        corners = cut(polygons)
        # Facet i of a triangle is opposite its corner i. It is a half-edge if its ends follow each
        # other in the polygon.
        begins = np.roll(corners, -1, axis=1)
        ends = np.roll(corners, -2, axis=1)
        half_edges = np.where(polygons.following[begins] == ends, begins, -1)
        parent = polygons.cell[corners[:, 0]]
        owner = _partition(polygons.centroids, comm.size)
        across = np.where(half_edges < 0, parent[:, None], polygons.cell[polygons.twin[half_edges]])
        ranks = owner[np.column_stack([parent, across])]

        local = np.array_split(np.arange(len(corners)), comm.size)[comm.rank]
        mesh = _create_mesh(comm, polygons.points, polygons.vertices[corners[local]], ranks[local])
        on_edges = np.maximum(parts.codes, parts.codes[polygons.twin])
        on_facets = np.append(on_edges, 0)[half_edges]  # A diagonal, at -1, is in no part.
        codes = np.column_stack([regions.codes[parent], on_facets]).astype(np.int32)
        domain = domain_of(Record.from_codes(mesh, codes[local], regions, parts))
        here = mesh.topology.original_cell_index
        return cls(polygons, owner, domain, parent[here], half_edges[here])

    @property
    def owned(self) -> NDArray[np.bool_]:
        """Flags the polygons of this rank."""
        return self.owner == self.domain.comm.rank

    def tags(self) -> tuple[Tags, Tags]:
        """Gather the regions of all cells and the parts of all half-edges. Collective."""
        record = record_of(self.domain)
        polygons = self.polygons
        regions = np.zeros(len(polygons), dtype=np.int32)
        parts = np.zeros(len(polygons.vertices) + 1, dtype=np.int32)
        regions[self.parent] = record.regions.codes
        parts[self.half_edges] = record.parts.codes[geometry.cell_facets(record.mesh)]
        for codes in regions, parts:
            record.mesh.comm.Allreduce(MPI.IN_PLACE, codes, op=MPI.MAX)
        return replace(record.regions, codes=regions), replace(record.parts, codes=parts[:-1])


def cut(polygons: Polygons) -> NDArray[np.int64]:
    """Triangulate the cells by ear clipping. Return each triangle's places in `vertices`."""
    triangles = np.empty((len(polygons.vertices) - 2 * len(polygons), 3), dtype=np.int64)
    for cells, left in polygons.batches():
        first = polygons.offsets[cells] - 2 * cells  # A cell of n vertices has n - 2 triangles.
        rows = np.arange(len(cells))[:, None]
        for i, n in enumerate(range(left.shape[1], 2, -1)):
            tip = _best_ear(polygons.points[polygons.vertices[left]])[:, None]
            triangles[first + i] = left[rows, (tip + np.arange(-1, 2)) % n]
            left = left[np.arange(n) != tip].reshape(-1, n - 1)
    return triangles


def _best_ear(x: NDArray) -> NDArray[np.intp]:
    """Choose in each polygon the corner whose triangle is fat, and clear of all other vertices."""
    n = x.shape[1]
    if n == 3:
        return np.ones(len(x), dtype=np.intp)
    # For each candidate tip, all vertices from the one before it: the first three are the ear.
    ring = x[:, (np.arange(n)[:, None] + np.arange(-1, n - 1)) % n]
    corners = ring[:, :, :3, None]
    others = ring[:, :, None, 3:]
    sides = np.roll(corners, -1, axis=2) - corners
    size = dot(sides, sides).sum(axis=(2, 3))
    area = cross(sides[:, :, 0, 0], sides[:, :, 1, 0])
    # Positive if every other vertex lies outside some side of the ear.
    clearance = cross(others - corners, sides).max(axis=2).min(axis=2)
    score = np.minimum(area, clearance) / size
    # The first of the nearly best, so that round-off does not decide.
    return np.argmax(score >= (1 - 1e-6) * score.max(axis=1, keepdims=True), axis=1)


def _partition(points: NDArray, count: int) -> NDArray[np.int32]:
    """Number points by `count` groups of one size, by cutting across the longer direction."""
    group = np.zeros(len(points), dtype=np.int32)
    if count > 1 and len(points):
        order = np.argsort(points[:, np.ptp(points, axis=0).argmax()], stable=True)
        few = count // 2
        low, high = np.split(order, [len(points) * few // count])
        group[low] = _partition(points[low], few)
        group[high] = few + _partition(points[high], count - few)
    return group


def _create_mesh(comm: MPI.Comm, points: NDArray, cells: NDArray, ranks: NDArray) -> Mesh:
    """Send each of this rank's triangles to the first rank in its row, and ghosts to the others."""
    # Flag the first time that a rank stands in its row.
    new = ~np.tril(ranks[:, :, None] == ranks[:, None], -1).any(axis=2)
    offsets = np.concatenate([[0], np.cumsum(new.sum(axis=1))]).astype(np.int32)
    destinations = graph.adjacencylist(ranks[new], offsets)._cpp_object
    element = basix.ufl.element("P", "triangle", 1, shape=(2,))
    local_points = np.array_split(points, comm.size)[comm.rank]
    return create_mesh(comm, cells, element, local_points, lambda *_: destinations)
