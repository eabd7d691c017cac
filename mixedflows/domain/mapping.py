"""The map from the reference cell to a mesh's cells, straight or curved, as NumPy arrays."""

import basix
import numpy as np
from dolfinx.geometry import bb_tree, compute_collisions_points
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from mixedflows.domain import geometry

INSIDE = 1e-8
"""How far, in barycentric coordinates, round-off may put a point outside its cell."""

WALL_SLACK = 0.05
"""The share of its bulge by which a curved wall may miss the points of the true one."""

NEWTON_STEPS = 20
"""The most that finding a point in a curved cell may take."""


def element(mesh: Mesh) -> basix.finite_element.FiniteElement:
    """Return the scalar element of the coordinates."""
    return mesh.ufl_domain().ufl_coordinate_element().basix_element


def is_curved(mesh: Mesh) -> bool:
    """Tell whether the cells are of an order above one."""
    return mesh.geometry.cmaps[0].degree > 1


def barycentric(reference: NDArray) -> NDArray[np.float64]:
    """Convert reference coordinates, along the last axis."""
    return np.concatenate([1 - reference.sum(axis=-1, keepdims=True), reference], axis=-1)


def push_forward(mesh: Mesh, cells: NDArray | slice, reference: NDArray) -> NDArray[np.float64]:
    """Map the same reference points into some cells; return (cells, points, 3).

    On a facet in the plane x = a, x == a holds exactly.
    """
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]
    weights = _basis(mesh, reference)[0] if is_curved(mesh) else barycentric(reference)
    weights[np.abs(weights) < 1e-14] = 0
    x, nearest = np.empty((len(nodes), len(reference), 3)), weights.argmax(axis=1)
    for i in np.unique(nearest):
        origin = nodes[:, i, None]
        x[:, nearest == i] = origin + weights[nearest == i] @ (nodes - origin)
    return x


def jacobians(mesh: Mesh, cells: NDArray | slice, reference: NDArray) -> NDArray[np.float64]:
    """Return dx/dX as (cells, points, d, d). On straight cells one point stands for all."""
    slopes = _basis(mesh, reference if is_curved(mesh) else reference[:1])[1:]
    return np.einsum("cni,jpn->cpij", _offsets(mesh, cells), slopes, optimize=True)


def measures(mesh: Mesh, dim: int, entities: NDArray) -> NDArray[np.float64]:
    """Return the lengths, areas or volumes of cells or facets."""
    if not is_curved(mesh):
        return geometry.volumes(geometry.corners(mesh, dim, entities))
    d, cell, order = mesh.topology.dim, mesh.basix_cell(), element(mesh).degree
    if dim == d:
        points, weights = basix.make_quadrature(cell, d * (order - 1))
        return np.abs(np.linalg.det(jacobians(mesh, entities, points))) @ weights
    points, weights = basix.make_quadrature(basix.cell.subentity_types(cell)[dim][0], 2 * order + 4)
    cells, positions = geometry.sides(mesh, entities).T
    result = np.empty(len(entities))
    for i, corners in enumerate(basix.geometry(cell)[np.array(basix.topology(cell)[dim])]):
        tangents = jacobians(mesh, cells[positions == i], barycentric(points) @ corners)
        tangents = tangents @ (corners[1:] - corners[0]).T
        result[positions == i] = np.sqrt(np.linalg.det(tangents.mT @ tangents)) @ weights
    return result


def normals(mesh: Mesh, sides: NDArray) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the centres of some (cell, local facet) rows, and the outward unit normals there."""
    d, (cells, positions) = mesh.topology.dim, sides.T
    rows, centres = np.arange(len(sides)), (1 - np.eye(d + 1))[:, 1:] / d
    outward = np.vstack([np.ones(d), -np.eye(d)])[positions]
    slopes = np.broadcast_to(jacobians(mesh, cells, centres), (len(sides), d + 1, d, d))
    found = np.linalg.solve(slopes[rows, positions].mT, outward[..., None])[..., 0]
    places = push_forward(mesh, cells, centres)[rows, positions, :d]
    return places, found / np.linalg.norm(found, axis=1, keepdims=True)


def bulges(mesh: Mesh, cells: NDArray) -> NDArray[np.float64]:
    """Return how far each facet of some cells leaves its plane, in heights of the cell."""
    d, offsets = mesh.topology.dim, _offsets(mesh, cells)
    weights = barycentric(offsets @ np.linalg.inv(offsets[:, 1 : d + 1]))
    on_facets = element(mesh).entity_closure_dofs[d - 1]
    return np.column_stack([np.abs(weights[:, n, i]).max(axis=1) for i, n in enumerate(on_facets)])


def bend(mesh: Mesh, cells: NDArray, points: NDArray) -> NDArray[np.float64]:
    """Carry points, shaped (cells, ..., 3), from the straight cells to the curved ones."""
    if not is_curved(mesh) or not len(cells):
        return points
    d, offsets = mesh.topology.dim, _offsets(mesh, cells)
    origin = geometry.corners(mesh, d, cells)[:, :1]
    result = points.reshape(len(cells), -1, 3).copy()
    reference = (result[..., :d] - origin) @ np.linalg.inv(offsets[:, 1 : d + 1])
    weights = _basis(mesh, reference.reshape(-1, d), 0).reshape(*reference.shape[:2], -1)
    result[..., :d] = origin + weights @ offsets
    return result.reshape(points.shape)


def locate(mesh: Mesh, points: NDArray, padding: float) -> tuple[NDArray, NDArray[np.int32]]:
    """Find every pair of a point and an owned cell that holds it.

    A point on a facet or vertex is paired with all of the cells there.

    Args:
        mesh: The mesh to search.
        points: Coordinates, shaped (points, 3).
        padding: A length beyond which no point outside a cell's bounding box is considered.

    Returns:
        The point's number and the cell, for each pair.
    """
    d = mesh.topology.dim
    owned = np.arange(geometry.owned(mesh, d), dtype=np.int32)
    bent = np.zeros(len(owned), dtype=bool)
    if is_curved(mesh):
        bent = bulges(mesh, owned).max(axis=1) > INSIDE
    numbers, cells, reference = _candidates(mesh, owned[~bent], points, padding)
    inside = barycentric(reference).min(axis=1) > -INSIDE
    if not bent.any():
        return numbers[inside], cells[inside]
    more = _locate_in_bent(mesh, owned[bent], points, padding)
    return np.concatenate([numbers[inside], more[0]]), np.concatenate([cells[inside], more[1]])


def overhang(mesh: Mesh) -> float:
    """Bound how far this rank's cells reach beyond the boxes of their nodes."""
    if not is_curved(mesh):
        return 0.0
    offsets = _offsets(mesh, slice(None))
    straight = element(mesh).points @ offsets[:, 1 : mesh.topology.dim + 1]
    return float(np.linalg.norm(offsets - straight, axis=2).max(initial=0))


def pull_back(mesh: Mesh, cells: NDArray, points: NDArray) -> tuple[NDArray, NDArray]:
    """Return the reference coordinates of one point in each of some cells, and dx/dX there.

    Newton's method starts from where the point lies in the straight cell. DOLFINx starts at a
    vertex, and fails from there in a strongly curved cell. A point far outside gets NaN.
    """
    d, offsets = mesh.topology.dim, _offsets(mesh, cells)
    target = points[:, :d] - geometry.corners(mesh, d, cells)[:, 0]
    reference = np.linalg.solve(offsets[:, 1 : d + 1].mT, target[..., None])[..., 0]
    for _ in range(NEWTON_STEPS):
        table = np.einsum("jcn,cni->cij", _basis(mesh, reference), offsets)
        step = np.linalg.solve(table[..., 1:], (target - table[..., 0])[..., None])[..., 0]
        reference = np.clip(reference + step, -0.5, 1.5)
        if (settled := np.abs(step).max(axis=1) < INSIDE).all():
            break
    return np.where(settled[:, None], reference, np.nan), table[..., 1:]


def _locate_in_bent(
    mesh: Mesh, among: NDArray, points: NDArray, padding: float
) -> tuple[NDArray, NDArray[np.int32]]:
    numbers, cells, reference = _candidates(mesh, among, points, padding + overhang(mesh))
    bulge = bulges(mesh, cells)
    near = barycentric(reference).min(axis=1) > -2 * bulge.max(axis=1)
    numbers, cells, bulge = numbers[near], cells[near], bulge[near]
    reference, _ = pull_back(mesh, cells, points[numbers])
    first, second = geometry.facet_cells(mesh, geometry.cell_facets(mesh)[cells].ravel()).T
    slack = INSIDE + WALL_SLACK * bulge * (first == second).reshape(bulge.shape)
    inside = (barycentric(reference) > -slack).all(axis=1)
    return numbers[inside], cells[inside]


def _candidates(
    mesh: Mesh, among: NDArray, points: NDArray, padding: float
) -> tuple[NDArray, NDArray[np.int32], NDArray[np.float64]]:
    """Pair points with the cells whose boxes hold them, and pull them back as if straight."""
    d = mesh.topology.dim
    found = compute_collisions_points(bb_tree(mesh, d, padding=padding, entities=among), points)
    numbers, cells = np.repeat(np.arange(len(points)), np.diff(found.offsets)), found.array
    vertices = geometry.corners(mesh, d, cells)
    edges, offsets = (vertices[:, 1:] - vertices[:, :1]).mT, points[numbers, :d] - vertices[:, 0]
    return numbers, cells.copy(), np.linalg.solve(edges, offsets[..., None])[..., 0]


def _offsets(mesh: Mesh, cells: NDArray | slice) -> NDArray[np.float64]:
    """Return the nodes of cells relative to their first vertices, which keeps digits on a map."""
    nodes = mesh.geometry.x[:, : mesh.geometry.dim][mesh.geometry.dofmaps[0][cells]]
    return nodes - nodes[:, :1]


def _basis(mesh: Mesh, reference: NDArray, derivatives: int = 1) -> NDArray[np.float64]:
    """Tabulate the coordinates' basis as (value and derivatives, points, nodes)."""
    return element(mesh).tabulate(derivatives, np.ascontiguousarray(reference))[..., 0]
