"""The seams of a periodic mesh: pairs of boundary facets, one of which is the other translated.

Seams are small beside the mesh, so every rank knows all of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from scipy.spatial import KDTree

from mixedflows.domain import geometry
from mixedflows.domain.pieces import components
from mixedflows.domain.symmetry import Period, Symmetry
from mixedflows.domain.tags import Tags
from mixedflows.exceptions import InputError

MATCH = 1e-3
"""Two vertices are partners if they miss by less than this fraction of a facet's shortest edge."""


class Face(NamedTuple):
    """The facets of a part of the boundary, from all ranks. Each array has a row for each.

    Attributes:
        cells: The global number of its cell.
        nodes: Those of its vertices.
        corners: Their places.
        normals: Its outward area vector.
    """

    cells: NDArray[np.int64]
    nodes: NDArray[np.int64]
    corners: NDArray[np.float64]
    normals: NDArray[np.float64]

    @classmethod
    def of(cls, mesh: Mesh, members: NDArray[np.bool_]) -> Self:
        """Collect the flagged facets of a straight mesh. Collective."""
        d = mesh.topology.dim
        facets = np.flatnonzero(members[: geometry.owned(mesh, d - 1)])
        cells, position = geometry.sides(mesh, facets).T.copy()
        nodes = geometry.simplex_facets(geometry.cell_nodes(mesh)[cells])
        nodes = nodes[np.arange(len(cells)), position]
        mine = (
            mesh.topology.index_map(d).local_to_global(cells),
            mesh.geometry.index_map().local_to_global(nodes.ravel()).reshape(-1, d),
            mesh.geometry.x[nodes, :d],
            geometry.outward_area_vectors(mesh, facets, cells),
        )
        return cls(*map(np.concatenate, zip(*mesh.comm.allgather(mine), strict=True)))


@dataclass(frozen=True, eq=False)
class Seams:
    """The matched facets of all periods. Each array has a row for each pair.

    Attributes:
        cells: The global numbers of the cell on the first part, and of that on the second.
        translations: What takes the first facet to the second.
        nodes: The global numbers of the vertices, shaped (pairs, 2, d), with partners aligned.
        corners: Their places, shaped (pairs, 2, d, d).
    """

    cells: NDArray[np.int64]
    translations: NDArray[np.float64]
    nodes: NDArray[np.int64]
    corners: NDArray[np.float64]

    @classmethod
    def of(cls, mesh: Mesh, parts: Tags, periods: Sequence[Period], advice: str) -> Self:
        """Match the facets of a straight mesh, or refuse it with some advice. Collective."""
        found = []
        for period in periods:
            first, second = (Face.of(mesh, parts.mask(key)) for key in period.pair)
            found.append(_matched(first, second, period, advice))
        return cls(*map(np.concatenate, zip(*found, strict=True)))

    def classes(self) -> tuple[NDArray[np.int64], NDArray[np.float64], NDArray[np.int32]]:
        """Return the vertices in rising order, their places, and a label that partners share."""
        nodes, first, numbers = np.unique(self.nodes, return_index=True, return_inverse=True)
        _, labels = components(numbers.transpose(0, 2, 1).reshape(-1, 2), len(nodes))
        return nodes, self.corners.reshape(-1, self.corners.shape[-1])[first], labels

    def aligned(self, mesh: Mesh, symmetry: Symmetry) -> NDArray[np.float64]:
        """Return the coordinates of the local nodes, with partners moved onto exact translates.

        Otherwise the rounding in a file could make refinement cut two partners differently.
        """
        nodes, places, labels = self.classes()
        basis = symmetry.lattice()
        along = places @ np.linalg.pinv(basis)  # In periods.
        # The lowest of each class stays, which is a choice that depends on no numbering.
        order = np.lexsort([along @ 2.0 ** np.arange(len(basis)), labels])
        lowest = order[np.unique(labels[order], return_index=True)[1]][labels]
        exact = places[lowest] + np.round(along - along[lowest]) @ basis
        x = mesh.geometry.x.copy()
        numbers = node_numbers(mesh)
        on_seam = np.isin(numbers, nodes)
        x[on_seam, : mesh.geometry.dim] = exact[np.searchsorted(nodes, numbers[on_seam])]
        return x


def node_numbers(mesh: Mesh) -> NDArray[np.int64]:
    """Return the global number of each local node."""
    local = np.arange(len(mesh.geometry.x), dtype=np.int32)
    return mesh.geometry.index_map().local_to_global(local)


def windings(links: NDArray, translations: NDArray, count: int) -> tuple[NDArray, NDArray]:
    """Join the pieces of a periodic cell across its seams, and find where they lead on for ever.

    Args:
        links: Rows of two pieces that meet at a seam.
        translations: For each, the period from the first piece's side to the second's.
        count: The number of pieces.

    Returns:
        The joined piece that each is in. For each of those, a flag for each axis along which a
        path can go from a point to an image of it.
    """
    joined, labels = components(links, count)
    first, second = links.T
    # Lay the pieces side by side, from one of each label on. A link that then fails closes a loop.
    offsets = np.full((count, translations.shape[1]), np.nan)
    offsets[np.unique(labels, return_index=True)[1]] = 0
    while (unplaced := np.isnan(offsets[:, 0])).any():
        for source, target, sign in (first, second, 1), (second, first, -1):
            new = unplaced[target] & ~unplaced[source]
            offsets[target[new]] = offsets[source[new]] + sign * translations[new]
    loops = np.abs(offsets[first] + translations - offsets[second])
    winds = np.zeros((joined, translations.shape[1]), dtype=bool)
    np.logical_or.at(winds, labels[first], loops > 1e-9 * np.abs(translations).max(initial=0))
    return labels, winds


def _matched(first: Face, second: Face, period: Period, advice: str) -> tuple[NDArray, ...]:
    """Return the arrays of `Seams` for one period."""
    translation = np.array(period.translation)
    _partners(second, first, -translation, period.pair[::-1], advice)
    facets, vertices = _partners(first, second, translation, period.pair, advice)
    if (np.vecdot(first.normals, second.normals[facets]) > 0).any():
        raise InputError(
            f"the periodic parts {period.first!r} and {period.second!r} face the same way; "
            "they must lie on opposite sides of the domain"
        )
    return (
        np.column_stack([first.cells, second.cells[facets]]),
        np.tile(translation, (len(facets), 1)),
        np.stack([first.nodes, second.nodes[facets[:, None], vertices]], axis=1),
        np.stack([first.corners, second.corners[facets[:, None], vertices]], axis=1),
    )


def _partners(
    face: Face, other: Face, translation: NDArray, names: tuple, advice: str
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Find the facet of the other face that each is moved onto, and the same for its vertices."""
    moved = face.corners + translation
    facets = np.zeros(len(moved), dtype=np.intp)
    vertices = np.zeros(moved.shape[:2], dtype=np.intp)
    lonely = np.ones(len(moved), dtype=bool)
    if len(other.cells):
        _, facets = KDTree(other.corners.mean(axis=1)).query(moved.mean(axis=1))
        # Axes: the facet, its own vertex, and the other's.
        distances = np.linalg.norm(moved[:, :, None] - other.corners[facets, None], axis=3)
        vertices = distances.argmin(axis=2)
        shortest = np.linalg.norm(moved - np.roll(moved, 1, axis=1), axis=2).min(axis=1)
        lonely = distances.min(axis=2).max(axis=1) > MATCH * shortest
    if len(places := face.corners[lonely].mean(axis=1)):
        place = places[np.lexsort(places.T[::-1])[0]]
        raise InputError(
            f"the periodic parts do not match: the facet of {names[0]!r} at "
            f"{geometry.describe(place)} has no partner on {names[1]!r}, at "
            f"{geometry.describe(place + translation)}. {advice}"
        )
    return facets, vertices
