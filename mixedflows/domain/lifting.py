"""Isoparametric cells on the topology of a straight mesh, by the blending function method.

Vertices, edges and faces are put onto their shapes in turn. Each move is blended into the cells
around by a polynomial of its own degree (Szabó and Babuška, 1991), so that the m-th derivatives of
a cell's map are of order h^m. Moving the nodes on the wall alone would cap the rate at 2.5.
"""

from collections.abc import Sequence
from typing import override

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from mixedflows.domain import geometry, mapping, quadratic, refinement
from mixedflows.domain.refinement import Projection
from mixedflows.exceptions import InputError
from mixedflows.runtime.parallel import maximum, synchronize, total

type Shapes = Sequence[tuple[NDArray, Projection]]
"""The local facets, or nodes, of each curved part, with the projection onto it."""

LEAST_JACOBIAN = 0.05
"""A cell counts as folded where its Jacobian is below this fraction of its mean."""

RELAXATIONS = (0.9, 0.8, 0.7, 0.6, 0.5, 0.35, 0.2, 0.0)
"""The fraction of its displacement that an entity of a folded cell keeps, try by try."""

SWEEPS = 50
"""The most sweeps of alternating projection, for a node at which several shapes meet."""

NOISE = 1e-14
"""Moves below this fraction of the largest coordinate are round-off."""

BATCH = 2**16
"""The number of Jacobians that are held at once."""


class CurvedCells:
    """Cells of some order that follow shapes. All public methods are collective.

    Args:
        straight: The mesh, whose topology and numbering the cells share.
        order: The polynomial degree of the cells' maps.
        shapes: The curved parts, by their facets.
        shifts: A quadratic displacement to start from, if any, which the shapes then correct.

    Attributes:
        mesh: The curved mesh.
        x: The coordinates of its local nodes. This is a view: writing to it moves the mesh.
        flat: Their places in the straight mesh.
        shifted: Their places after the shifts, before the shapes correct them.
        of_cells: The nodes of each cell.
    """

    def __init__(self, straight: Mesh, order: int, shapes: Shapes, shifts: NDArray | None) -> None:
        variant = basix.LagrangeVariant.gll_warped
        cmap = fem.coordinate_element(straight.topology.cell_type, order, variant)
        self.straight = straight
        self.dim = straight.topology.dim
        self.mesh = fem.interpolate_geometry(straight, cmap)
        self.of_cells = geometry.cell_nodes(self.mesh)
        self.x = self.mesh.geometry.x[:, : self.dim]
        self._element = mapping.element(self.mesh)
        self._dims = np.zeros(len(self.x), dtype=np.int8)  # Of the entity that a node lies inside.
        for dim, entities in enumerate(self._element.entity_dofs):
            self._dims[self.of_cells[:, np.array(entities, dtype=int).ravel()]] = dim
        self.flat = self._flat()
        self._noise = NOISE * maximum(straight.comm, np.abs(self.flat))

        self.shifted = self.flat if shifts is None else self._shifted(shifts)
        self.x[:] = self.shifted
        on_shapes = [(refinement.nodes_of(self.mesh, facets), shape) for facets, shape in shapes]
        for dim in range(min(self.dim, order) if shapes else 0):
            chosen = [(nodes[self._dims[nodes] == dim], shape) for nodes, shape in on_shapes]
            self.x += self._blend(dim, onto_shapes(straight.comm, self.x, chosen) - self.x)
        self._synchronize()
        if shifts is None:
            self._require_upright()

    def moved(self) -> NDArray[np.intp]:
        """Return the local cells that are not where the straight ones are."""
        moved = (np.abs(self.x - self.flat) > self._noise).any(axis=1)
        return np.flatnonzero(moved[self.of_cells].any(axis=1))

    def shifts(self) -> NDArray[np.float64]:
        """Return the displacement of each local cell's nodes."""
        moves = self.x - self.flat
        moves[(np.abs(moves) <= self._noise).all(axis=1)] = 0
        return moves[self.of_cells]

    def least_jacobians(self, limit: float, among: NDArray | None = None) -> NDArray[np.float64]:
        """Return each local cell's least Jacobian over its mean, or `limit` if that is less.

        It is sought on a fine lattice, which takes in the cell's edges. The straight cell's
        Jacobian stands for the mean if it is smaller: to swell on one side is no fold. Only the
        cells `among` are looked at, by default all that have moved.
        """
        steps = 4 * self._element.degree
        cell = self.mesh.basix_cell()
        lattice = basix.create_lattice(cell, steps, basix.LatticeType.equispaced, True)
        cells = self._strained(self.moved() if among is None else among, lattice, limit)
        ratios = np.full(len(self.of_cells), limit)
        for batch in np.array_split(cells, len(cells) * len(lattice) // BATCH + 1):
            before = mapping.determinants(mapping.jacobians(self.straight, batch, lattice))
            after = mapping.determinants(mapping.jacobians(self.mesh, batch, lattice)) / before
            ratios[batch] = np.minimum(after.min(axis=1) / self._usual(batch, after), limit)
        return ratios

    def folded(self, among: NDArray | None = None) -> NDArray[np.bool_]:
        """Flag the local cells that fold."""
        return self.least_jacobians(LEAST_JACOBIAN, among) < LEAST_JACOBIAN

    def unfold(self) -> NDArray[np.bool_]:
        """Straighten the cells that fold, until none does, and flag them.

        Edges and faces yield first. Vertices leave their shapes only as a last resort.
        """
        comm = self.mesh.comm
        folded = self.folded()
        straightened = folded.copy()
        if not total(comm, folded):
            return straightened
        # Split the displacement into hierarchical parts: the vertices', the edges' and so on.
        rest = self.x - self.flat
        moves = np.zeros_like(rest)
        dims = range(min(self.dim + 1, self._element.degree))
        for dim in dims:
            moves[self._dims == dim] = rest[self._dims == dim]
            rest -= self._blend(dim, rest)
        tries = np.zeros(len(rest), dtype=int)
        losses = -np.diff([1, *RELAXATIONS])
        while total(comm, folded):
            straightened |= folded
            flags = np.bincount(self.of_cells[folded].ravel(), minlength=len(rest)).astype(float)
            again = synchronize(self.mesh.geometry.index_map(), flags, add=True) > 0
            again &= tries < len(RELAXATIONS)
            if total(comm, again & (self._dims > 0)):
                again &= self._dims > 0
            if not total(comm, again):  # Straight cells this thin are lost in round-off.
                break
            lost = np.zeros_like(moves)
            lost[again] = losses[tries[again], None] * moves[again]
            tries += again
            self.x -= sum(self._blend(dim, lost) for dim in dims)
            changed = again[self.of_cells].any(axis=1)
            folded = self.folded(np.flatnonzero(folded | changed))
        self._synchronize()
        return straightened

    def _usual(self, cells: NDArray, jacobians: NDArray) -> NDArray[np.float64]:
        """Return what some cells' Jacobians are held against, all over the straight cells'."""
        return np.clip(np.abs(jacobians.mean(axis=1)), 1e-300, 1)

    def _volume_ratios(self, cells: NDArray) -> NDArray[np.float64]:
        """Return the volume between some cells' moved vertices over the straight cells'."""
        before = geometry.signed_volumes(geometry.corners(self.straight, self.dim, cells))
        after = geometry.signed_volumes(geometry.corners(self.mesh, self.dim, cells))
        return after / before

    def _flat(self) -> NDArray[np.float64]:
        """Place the nodes in the straight cells. On a facet in the plane x = a, x == a exactly."""
        cell = np.empty(len(self.x), dtype=np.int32)
        position = np.empty(len(self.x), dtype=np.int32)
        for i, nodes in enumerate(self.of_cells.T):  # Any one of the cells at a node will do.
            cell[nodes] = np.arange(len(nodes))
            position[nodes] = i
        flat = np.empty(self.x.shape)
        for i, point in enumerate(self._element.points):
            nodes = np.flatnonzero(position == i)
            places = mapping.push_forward(self.straight, cell[nodes], point[None])
            flat[nodes] = places[:, 0, : self.dim]
        return flat

    def _shifted(self, shifts: NDArray) -> NDArray[np.float64]:
        x = self.flat.copy()
        bent = np.flatnonzero(shifts.any(axis=(1, 2)))
        for batch in np.array_split(bent, len(bent) // BATCH + 1):
            nodes = self.of_cells[batch]
            x[nodes] = self.flat[nodes] + quadratic.at(shifts[batch], self._element.points)
        return x

    def _synchronize(self) -> None:
        for column in self.x.T:
            column[:] = synchronize(self.mesh.geometry.index_map(), column)

    def _require_upright(self) -> None:
        """Refuse shapes that are so far from the vertices that a cell turns over."""
        cells = self.moved()
        turned = cells[self._volume_ratios(cells) <= 0]
        if place := geometry.describe_first(self.straight, self.dim, turned):
            raise InputError(
                f"moving the vertices onto their shapes turns the cell at {place} inside out; "
                "check that the shape is the one that was meshed, and give it before refining"
            )

    def _strained(self, cells: NDArray, lattice: NDArray, limit: float) -> NDArray[np.intp]:
        """Leave out those of some cells whose Jacobian surely varies by less than 1 / `limit`.

        With a strain of norm e, it lies between (1 - e)^d and (1 + e)^d times the straight cell's.
        The strain is a polynomial, so its values at some nodes and Lebesgue's constant bound e.
        """
        cell = self.mesh.basix_cell()
        variant = basix.LagrangeVariant.gll_warped
        lower = basix.create_element(
            basix.ElementFamily.P, cell, max(self._element.degree - 1, 1), variant
        )
        lebesgue = np.abs(lower.tabulate(0, lattice)).sum(axis=2).max()
        root = limit ** (1 / self.dim)
        safe = (1 - root) / (1 + root) / lebesgue
        points = lower.points
        kept = []
        for batch in np.array_split(cells, len(cells) * len(points) // BATCH + 1):
            inverses = mapping.inverses(mapping.jacobians(self.straight, batch, points))[:, 0]
            jacobians = mapping.jacobians(self.mesh, batch, points)
            strains = np.einsum("cpij,cjk->cpik", jacobians, inverses, optimize=True)
            strains -= np.eye(self.dim)
            kept.append(batch[np.einsum("cpij,cpij->cp", strains, strains).max(axis=1) > safe**2])
        return np.concatenate(kept)

    def _blend(self, dim: int, moves: NDArray) -> NDArray[np.float64]:
        """Extend the moves of the nodes inside the entities of one dimension to all nodes."""
        moves = moves * (self._dims == dim)[:, None]
        moving = moves.any(axis=1)
        touched = self.of_cells[moving[self.of_cells].any(axis=1)]
        result = np.zeros_like(moves)
        result[touched] = self._extension(dim) @ moves[touched]
        return result

    def _extension(self, dim: int) -> NDArray[np.float64]:
        """Return the matrix that blends the moves of one dimension into a cell's nodes.

        On its edge or face, a move is that entity's bubble times a polynomial. The bubble is
        extended as the product of barycentric coordinates that it is, and the polynomial as a
        constant along the lines towards the entity.
        """
        cell = self.mesh.basix_cell()
        weights = mapping.barycentric(self._element.points)
        matrix = np.zeros((len(weights), len(weights)))
        entities = zip(basix.topology(cell)[dim], self._element.entity_dofs[dim], strict=True)
        for vertices, inside in entities:
            rows = np.flatnonzero((weights[:, vertices] > 1e-12).all(axis=1))
            own = weights[np.ix_(rows, vertices)]
            # The point of the entity that each of these nodes takes the polynomial from.
            foot = own + (1 - own.sum(axis=1, keepdims=True)) / (dim + 1)
            values = self._element.tabulate(0, foot @ basix.geometry(cell)[vertices])[0, :, :, 0]
            matrix[np.ix_(rows, inside)] = (own / foot).prod(axis=1)[:, None] * values[:, inside]
        return matrix


class LegacyCells(CurvedCells):
    """Cells that count as folded by the rule under which legacy checkpoints were written."""

    @override
    def _usual(self, cells: NDArray, jacobians: NDArray) -> NDArray[np.float64]:
        return np.abs(self._volume_ratios(cells))


def onto_shapes(comm: MPI.Comm, x: NDArray, shapes: Shapes) -> NDArray[np.float64]:
    """Put some nodes onto each shape, and those of several shapes onto their intersection."""
    x = x.copy()
    noise = NOISE * maximum(comm, np.abs(x))
    counts = np.zeros(len(x), dtype=int)
    for members, _ in shapes:
        counts[members] += 1
    shared = counts > 1
    for _ in range(SWEEPS):
        before = x[shared]
        for members, shape in shapes:
            x[members] = refinement.project(comm, x[members], shape)
        shapes = [(members[shared[members]], shape) for members, shape in shapes]
        if maximum(comm, np.abs(x[shared] - before)) <= noise:
            break
    return x
