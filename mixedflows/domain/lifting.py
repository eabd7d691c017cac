"""Curved cells on the topology of a straight mesh.

Vertices, edges and faces are put onto their shapes in turn. Each move is blended into the cells
around by a polynomial of its own degree (Szabó and Babuška, 1991), so that the m-th derivatives of
a cell's map are of order h^m. Moving the nodes on the wall alone would cap the rate at 2.5.
"""

import math
from collections.abc import Sequence

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from mixedflows.domain import geometry, mapping, quadratic, refinement
from mixedflows.domain.refinement import Projection
from mixedflows.exceptions import InputError
from mixedflows.parallel import maximum, synchronize, total

LEAST_JACOBIAN = 0.05
"""A cell counts as folded where its Jacobian is below this share of that of its chords."""

SHARES = (0.9, 0.8, 0.7, 0.6, 0.5, 0.35, 0.2, 0.0)
"""How much of their curvature the edges and faces of a folded cell keep, in successive tries."""

SWEEPS = 50
"""How often a node is projected in turn onto the shapes that meet at it, at most."""

BATCH = 1000
"""The number of cells whose Jacobians are held at once."""


def lift(
    straight: Mesh, order: int, shapes: Sequence[tuple[NDArray, Projection]], shifts: NDArray | None
) -> tuple[Mesh, NDArray[np.bool_]] | None:
    """Make cells of some order that follow shapes. Collective.

    Args:
        straight: The mesh, whose topology and numbering the result shares.
        order: The polynomial degree of the cells' maps.
        shapes: The local facets of each curved part, with the projection onto it.
        shifts: Those of a file's second-order cells, if any, which the shapes then correct.

    Returns:
        The mesh, and flags on the local cells that were left straighter so as not to fold. None if
        the straight mesh follows the shapes already.
    """
    d, variant = straight.topology.dim, basix.LagrangeVariant.gll_warped
    cmap = fem.coordinate_element(straight.topology.cell_type, order, variant)
    mesh = fem.interpolate_geometry(straight, cmap)
    nodes, x = _Nodes(mesh), mesh.geometry.x[:, :d]
    x[nodes.of_cells] = mapping.push_forward(straight, slice(None), nodes.reference)[..., :d]
    flat, noise = x.copy(), 1e-14 * maximum(mesh.comm, np.abs(x))
    if shifts is not None:
        x[nodes.of_cells] += quadratic.at(shifts, nodes.reference)
    on_shapes = [(refinement.nodes_of(mesh, facets), shape) for facets, shape in shapes]
    for dim in range(min(d, order)):
        chosen = [(members[nodes.dims[members] == dim], shape) for members, shape in on_shapes]
        x += nodes.blend(dim, _projected(mesh.comm, x, chosen, noise) - x)
    moved = np.abs(x - flat).max(axis=1, initial=0) > noise
    if not total(mesh.comm, moved):
        return None
    straightened = _unfold(straight, nodes, flat, np.flatnonzero(moved[nodes.of_cells].any(1)))
    for column in x.T:
        column[:] = synchronize(mesh.geometry.index_map(), column)
    return mesh, straightened


def _projected(
    comm: MPI.Comm, x: NDArray, shapes: Sequence[tuple[NDArray, Projection]], noise: float
) -> NDArray[np.float64]:
    """Put some nodes onto each shape, and those of several shapes onto their intersection."""
    x, shared = x.copy(), np.zeros(len(x), dtype=int)
    for members, _ in shapes:
        shared[members] += 1
    for _ in range(SWEEPS):
        before = x.copy()
        for members, shape in shapes:
            x[members] = refinement.project(comm, x[members], shape)
        shapes = [(members[shared[members] > 1], shape) for members, shape in shapes]
        if maximum(comm, np.abs(x - before)[shared > 1]) <= noise:
            break
    return x


class _Nodes:
    """The local nodes of a mesh's geometry.

    Attributes:
        of_cells: Those of each cell.
        reference: Their places in the reference cell.
        dims: The dimension of the vertex, edge, face or cell that each lies inside.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.of_cells = mesh, mesh.geometry.dofmaps[0]
        self._element = mapping.element(mesh)
        self.reference = self._element.points
        self.dims = np.zeros(len(mesh.geometry.x), dtype=int)
        for dim, entities in enumerate(self._element.entity_dofs):
            self.dims[self.of_cells[:, np.array(entities, dtype=int).ravel()]] = dim

    def blend(self, dim: int, moves: NDArray) -> NDArray[np.float64]:
        """Extend the moves of the nodes inside the entities of one dimension to all nodes."""
        moves = moves * (self.dims == dim)[:, None]
        touched = self.of_cells[moves.any(axis=1)[self.of_cells].any(axis=1)]
        result = np.zeros_like(moves)
        result[touched] = self._extension(dim) @ moves[touched]
        return result

    def _extension(self, dim: int) -> NDArray[np.float64]:
        """Write a move as its entity's bubble times a factor, which is constant across it."""
        cell, weights = self.mesh.basix_cell(), mapping.barycentric(self.reference)
        matrix = np.zeros((len(weights), len(weights)))
        entities = zip(basix.topology(cell)[dim], self._element.entity_dofs[dim], strict=True)
        for vertices, inside in entities:
            rows = np.flatnonzero((weights[:, vertices] > 1e-12).all(axis=1))
            own = weights[np.ix_(rows, vertices)]
            foot = own + (1 - own.sum(axis=1, keepdims=True)) / (dim + 1)
            values = self._element.tabulate(0, foot @ basix.geometry(cell)[vertices])[0, :, :, 0]
            matrix[np.ix_(rows, inside)] = (own / foot).prod(axis=1)[:, None] * values[:, inside]
        return matrix


def _unfold(straight: Mesh, nodes: _Nodes, flat: NDArray, cells: NDArray) -> NDArray[np.bool_]:
    """Straighten the edges and faces of those cells that fold, until none does."""
    mesh, d = nodes.mesh, straight.topology.dim
    x, straightened = mesh.geometry.x[:, :d], np.zeros(len(nodes.of_cells), dtype=bool)
    folded = _folded(straight, mesh, cells)
    if not total(mesh.comm, folded):
        return straightened
    rest, moves = x - flat, np.zeros_like(x)
    dims = range(min(d + 1, mapping.element(mesh).degree))
    for dim in dims:
        moves[nodes.dims == dim] = rest[nodes.dims == dim]
        rest -= nodes.blend(dim, rest)
    tries, shares = np.zeros(len(x), dtype=int), np.array([1, *SHARES])
    while total(mesh.comm, folded):
        straightened[cells[folded]] = True
        flags = np.bincount(nodes.of_cells[cells[folded]].ravel(), minlength=len(x)).astype(float)
        again = synchronize(mesh.geometry.index_map(), flags, add=True) > 0
        again &= (nodes.dims > 0) & (tries < len(SHARES))
        if not total(mesh.comm, again):
            raise InputError(
                "moving the vertices onto their shapes turns the cell at "
                f"{geometry.describe_first(straight, d, cells[folded])} inside out; check that the "
                "shape is the one that was meshed, or start from a finer mesh there"
            )
        tries += again
        x[:] = flat + sum(nodes.blend(dim, shares[tries, None] * moves) for dim in dims)
        folded = _folded(straight, mesh, cells)
    return straightened


def _folded(straight: Mesh, mesh: Mesh, cells: NDArray) -> NDArray[np.bool_]:
    """Flag the cells whose Jacobian is too small on a fine lattice, which takes in their edges."""
    d, steps = mesh.topology.dim, 4 * mapping.element(mesh).degree
    lattice = basix.create_lattice(mesh.basix_cell(), steps, basix.LatticeType.equispaced, True)
    flags = []
    for batch in np.array_split(cells, len(cells) // BATCH + 1):
        chords, before = (
            geometry.signed_volumes(geometry.corners(m, d, batch)) for m in (mesh, straight)
        )
        volumes = np.linalg.det(mapping.jacobians(mesh, batch, lattice)) / math.factorial(d)
        least = (volumes * np.sign(before)[:, None]).min(axis=1)
        flags.append((chords / before <= 0) | (least < LEAST_JACOBIAN * np.abs(chords)))
    return np.concatenate(flags)
