"""Bending the cells behind a curved wall, so that thin layers follow it and do not fold.

The wall's displacement is carried inward by a harmonic extension in which small cells are stiff
(Jacobian-based stiffening, after Tezduyar and others). Refinement then only cuts up that quadratic
map, which keeps it valid, and moves the new vertices along it as far as the straight cells allow.
"""

from collections.abc import Callable

import basix
import numpy as np
from dolfinx import la
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh, entities_to_geometry
from numpy.typing import NDArray
from scipy.sparse import coo_array, csr_array
from scipy.spatial import KDTree

from mixedflows.domain import geometry, mapping, quadratic, refinement
from mixedflows.domain.lifting import CurvedCells, Shapes, onto_shapes
from mixedflows.runtime.parallel import maximum, synchronize, total

SQUEEZED = 0.25
"""A cell is squeezed if it keeps less than this fraction of its volume, as a whole or anywhere."""

REACH = 2
"""Cells bend within so many diameters of a squeezed one."""

RTOL = 1e-10
"""The conjugate gradients stop once their residual has fallen by this factor."""

MOST_ITERATIONS = 1000


def relieve(
    cells: CurvedCells, origin: NDArray, walls: NDArray, planes: NDArray, labels: NDArray
) -> None:
    """Bend the cells round any squeezed ones, in place, unless that does not help. Collective.

    It minimises the sum, over these cells, of the mean square of the displacement's gradient.

    Args:
        cells: Cells that follow their shapes.
        origin: The places of their nodes from which the displacement counts.
        walls: The local facets that stay as they are.
        planes: Those whose nodes may move within their own planes.
        labels: A number for each plane facet. The outline of those with the same number stays.
    """
    comm = cells.mesh.comm
    before = cells.least_jacobians(SQUEEZED)
    if not total(comm, before < SQUEEZED):
        return
    layout = cells.mesh.geometry.index_map()
    zone = _zone(cells.straight, before < SQUEEZED)
    owned = slice(geometry.owned(cells.mesh, cells.dim))
    matrix = _stiffness(cells, origin, np.flatnonzero(zone[owned]))
    fixed = _counts(layout, cells.of_cells[~zone], len(cells.x)) > 0
    fixed[refinement.nodes_of(cells.mesh, walls)] = True
    free, projectors = _freedom(cells.mesh, fixed, planes, labels)

    def constrain(vectors: NDArray) -> NDArray:
        result = np.zeros_like(vectors)
        result[free] = np.einsum("nij,nj->ni", projectors, vectors[free])
        return result

    start = cells.x.copy()
    cells.x += _minimiser(layout, matrix, constrain, start - origin)
    if maximum(comm, -cells.least_jacobians(SQUEEZED)) >= maximum(comm, -before):
        cells.x[:] = start


def _zone(mesh: Mesh, squeezed: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Flag the local cells that have a vertex within reach of a squeezed cell."""
    d = mesh.topology.dim
    mine = geometry.corners(mesh, d, np.flatnonzero(squeezed))
    corners = np.concatenate(mesh.comm.allgather(mine))
    reach = REACH * geometry.diameters(corners)
    tree = KDTree(corners.mean(axis=1))
    distances, nearest = tree.query(mesh.geometry.x[:, :d], distance_upper_bound=reach.max())
    near = distances < np.append(reach, 0)[nearest]  # The index past the end stands for none.
    return near[geometry.cell_nodes(mesh)].any(axis=1)


def _stiffness(cells: CurvedCells, x: NDArray, among: NDArray) -> csr_array:
    """Assemble Laplace's matrix on some cells with the nodes `x`, less the Jacobian's weight."""
    element = mapping.element(cells.mesh)
    points, weights = basix.make_quadrature(cells.mesh.basix_cell(), 2 * element.degree - 2)
    gradients = element.tabulate(1, points)[1:, ..., 0]
    reference = np.einsum("p,ipm,jpn->pijmn", weights, gradients, gradients)
    nodes = cells.of_cells[among]
    jacobians = np.einsum("cni,jpn->cpij", x[nodes] - x[nodes[:, :1]], gradients, optimize=True)
    inverses = mapping.inverses(jacobians)
    entries = np.tensordot(np.einsum("cpik,cpjk->cpij", inverses, inverses), reference, 3)
    rows, columns = np.broadcast_arrays(nodes[:, :, None], nodes[:, None])
    size = len(cells.x)
    return coo_array((entries.ravel(), (rows.ravel(), columns.ravel())), (size, size)).tocsr()


def _freedom(
    mesh: Mesh, fixed: NDArray[np.bool_], planes: NDArray, labels: NDArray
) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """Return the nodes that may move, and for each the projector onto its free directions."""
    d = mesh.topology.dim
    layout = mesh.geometry.index_map()
    nodes = entities_to_geometry(mesh, d - 1, planes)

    def summed(by_facet: NDArray) -> NDArray:
        return _counts(layout, nodes, len(fixed), np.repeat(by_facet, nodes.shape[1]))

    # The labels round a node differ if their variance is not zero.
    count, first, second = (summed(labels.astype(float) ** power) for power in range(3))
    free = np.flatnonzero(~fixed & (count * second == first**2))
    normals = geometry.unit_normals(mesh, planes)
    across = [[summed(a * b)[free] for a in normals.T] for b in normals.T]
    values, vectors = np.linalg.eigh(np.transpose(across))  # The null space is along all planes.
    projectors = (vectors * (values < 1e-13)[:, None]) @ vectors.mT
    return free, np.where(np.abs(projectors) < 1e-13, 0, projectors)


def _counts(layout: IndexMap, nodes: NDArray, size: int, weights: NDArray | None = None) -> NDArray:
    """Count how often all ranks together list each local node."""
    return synchronize(layout, np.bincount(nodes.ravel(), weights, size).astype(float), add=True)


def _minimiser(
    layout: IndexMap, matrix: csr_array, constrain: Callable[[NDArray], NDArray], given: NDArray
) -> NDArray[np.float64]:
    """Find the change of a displacement that minimises its energy, by conjugate gradients.

    Each rank holds the matrix of its own cells. The preconditioner is Jacobi's. Each residual is
    projected onto the free directions, or the round-off of the reactions would move the nodes.
    """
    diagonal = synchronize(layout, matrix.diagonal(), add=True)[:, None]
    diagonal[diagonal == 0] = 1
    buffer = la.vector(layout, given.shape[1])

    def times(vector: NDArray) -> NDArray:
        buffer.array[:] = (matrix @ vector).ravel()
        buffer.scatter_reverse(la.InsertMode.add)
        buffer.scatter_forward()
        return buffer.array.reshape(given.shape).copy()

    def dot(a: NDArray, b: NDArray) -> float:
        return total(layout.comm, (a * b)[: layout.size_local])

    change = np.zeros_like(given)
    residual = constrain(-times(given))
    direction = residual / diagonal
    size = dot(residual, direction)
    enough = RTOL**2 * size
    for _ in range(MOST_ITERATIONS):
        if size <= enough:
            break
        image = times(direction)
        length = size / dot(direction, image)
        change += length * direction
        residual = constrain(residual - length * image)
        fresh = residual / diagonal
        previous = size
        size = dot(residual, fresh)
        direction = fresh + size / previous * direction
    return constrain(change)


def snap(mesh: Mesh, shapes: Shapes) -> bool:
    """Move vertices onto their shapes in place, unless a cell is squeezed. Tell if they moved."""
    x = mesh.geometry.x[:, : mesh.topology.dim]
    targets = _targets(mesh, x, shapes)
    if mesh.comm.allreduce(len(_squeezed_by(mesh, targets))):
        return False
    x[:] = targets
    return True


def follow(mesh: Mesh, shifts: NDArray, shapes: Shapes) -> NDArray[np.float64]:
    """Move vertices by their shifts and onto their shapes, in place. Return the shifts that remain.

    The vertices of a cell that this would squeeze stay, and keep their shifts.
    """
    d = mesh.topology.dim
    nodes = geometry.cell_nodes(mesh)
    layout = mesh.geometry.index_map()
    x = mesh.geometry.x[:, :d]
    targets = x.copy()
    targets[nodes] += shifts[:, : d + 1]
    for column in targets.T:
        column[:] = synchronize(layout, column)
    targets = _targets(mesh, targets, shapes)
    held = np.zeros(len(x), dtype=bool)
    while mesh.comm.allreduce(len(squeezed := _squeezed_by(mesh, targets))):
        held |= _counts(layout, nodes[squeezed], len(x)) > 0
        targets[held] = x[held]
    x[:] = targets
    return quadratic.pinned(shifts, ~held[nodes])


def _targets(mesh: Mesh, x: NDArray, shapes: Shapes) -> NDArray[np.float64]:
    members = [(refinement.nodes_of(mesh, facets), shape) for facets, shape in shapes]
    return onto_shapes(mesh.comm, x, members)


def _squeezed_by(mesh: Mesh, targets: NDArray) -> NDArray[np.intp]:
    """Return the local cells that would be squeezed, if the vertices were at some other places."""
    nodes = geometry.cell_nodes(mesh)
    x = mesh.geometry.x[:, : mesh.topology.dim]
    cells = np.flatnonzero((targets != x).any(axis=1)[nodes].any(axis=1))
    before = geometry.signed_volumes(x[nodes[cells]])
    return cells[geometry.signed_volumes(targets[nodes[cells]]) / before < SQUEEZED]
