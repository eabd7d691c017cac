"""The geometric map from the reference cell to each cell, affine or isoparametric, in NumPy.

It gives push-forwards, Jacobians and measures, and its inverse by Newton's method locates points.
"""

from collections.abc import Callable

import basix
import numpy as np
from dolfinx.geometry import bb_tree, compute_collisions_points
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from mixedflows.domain import geometry, revolution

INSIDE = 1e-8
"""How far, in barycentric coordinates, round-off may put a point outside its cell."""

WALL_SLACK = 0.05
"""The fraction of its bulge by which a curved wall may miss the points of the true one."""

THIN = 0.2
"""A cell is thin if a facet bulges by more than this fraction of its height."""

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
    nodes = mesh.geometry.x.take(geometry.cell_nodes(mesh)[cells], axis=0)
    weights = _basis(mesh, reference, 0)[0] if is_curved(mesh) else barycentric(reference)
    weights[np.abs(weights) < 1e-14] = 0
    x = np.empty((len(nodes), len(reference), 3))
    # Measure each point from its heaviest node: a coordinate that its nodes share is then exact.
    nearest = weights.argmax(axis=1)
    for i in np.unique(nearest):
        origin = nodes[:, i, None]
        steps = np.tensordot(weights[nearest == i], nodes - origin, axes=(1, 1))
        x[:, nearest == i] = origin + steps.swapaxes(0, 1)
    return x


def jacobians(mesh: Mesh, cells: NDArray | slice, reference: NDArray) -> NDArray[np.float64]:
    """Return dx/dX as (cells, points, d, d). On straight cells one point stands for all."""
    gradients = _basis(mesh, reference if is_curved(mesh) else reference[:1])[1:]
    return np.einsum("cni,jpn->cpij", _offsets(mesh, cells), gradients, optimize=True)


def determinants(matrices: NDArray) -> NDArray[np.float64]:
    """Do as `np.linalg.det` for matrices of size 2 or 3, many times faster."""
    a, b, *rest = np.moveaxis(matrices, (-2, -1), (0, 1))
    if not rest:
        return a[0] * b[1] - a[1] * b[0]
    [c] = rest
    return sum(a[i] * (b[i - 2] * c[i - 1] - b[i - 1] * c[i - 2]) for i in range(3))


def inverses(matrices: NDArray) -> NDArray[np.float64]:
    """Do likewise as `np.linalg.inv`, by Cramer's rule."""
    m = np.moveaxis(matrices, (-2, -1), (0, 1))
    adjugate = [[m[1, 1], -m[0, 1]], [-m[1, 0], m[0, 0]]]
    if len(m) == 3:
        others = (1, 2), (2, 0), (0, 1)
        adjugate = [[m[i, k] * m[j, n] - m[i, n] * m[j, k] for i, j in others] for k, n in others]
    return np.moveaxis(adjugate / determinants(matrices), (0, 1), (-2, -1))


def measures(
    mesh: Mesh, dim: int, entities: NDArray, axis: int | None = None
) -> NDArray[np.float64]:
    """Return the lengths, areas or volumes of cells or facets, or what they sweep round an axis."""
    if not is_curved(mesh):
        return revolution.volumes(geometry.corners(mesh, dim, entities), axis)
    d = mesh.topology.dim
    cell = mesh.basix_cell()
    order = element(mesh).degree
    if dim == d:
        return cell_quadrature(mesh, entities, 0, axis)[1].sum(axis=1)
    points, weights = basix.make_quadrature(basix.cell.subentity_types(cell)[dim][0], 2 * order + 4)
    cells, positions = geometry.sides(mesh, entities).T
    result = np.empty(len(entities))
    reference_facets = basix.geometry(cell)[np.array(basix.topology(cell)[dim])]
    for i, corners in enumerate(reference_facets):
        chosen = cells[positions == i]
        reference = barycentric(points) @ corners
        tangents = jacobians(mesh, chosen, reference) @ (corners[1:] - corners[0]).T
        density = np.sqrt(np.linalg.det(tangents.mT @ tangents))
        density *= revolution.circumference(push_forward(mesh, chosen, reference), axis)
        result[positions == i] = density @ weights
    return result


def cell_quadrature(
    mesh: Mesh, cells: NDArray | slice, degree: int, axis: int | None = None
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return a rule that is exact to some degree: reference points, and weights for each cell."""
    order = element(mesh).degree
    degree += mesh.topology.dim * (order - 1) + (0 if axis is None else order)
    points, weights = basix.make_quadrature(mesh.basix_cell(), degree)
    weights = weights * np.abs(determinants(jacobians(mesh, cells, points)))
    if axis is not None:
        weights *= revolution.circumference(push_forward(mesh, cells, points), axis)
    return points, weights


def normals(mesh: Mesh, sides: NDArray) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the centres of some (cell, local facet) rows, and the outward unit normals there."""
    d = mesh.topology.dim
    cells, positions = sides.T
    rows = np.arange(len(sides))
    # The centres and outward normals of the reference cell's facets. Normals map by J^-T.
    centres = (1 - np.eye(d + 1))[:, 1:] / d
    outward = np.vstack([np.ones(d), -np.eye(d)])[positions]
    jacobian = np.broadcast_to(jacobians(mesh, cells, centres), (len(sides), d + 1, d, d))
    found = np.linalg.solve(jacobian[rows, positions].mT, outward[..., None])[..., 0]
    places = push_forward(mesh, cells, centres)[rows, positions, :d]
    return places, found / np.linalg.norm(found, axis=1, keepdims=True)


def bulges(mesh: Mesh, cells: NDArray) -> NDArray[np.float64]:
    """Return how far each facet of some cells leaves its plane, in heights of the cell."""
    d = mesh.topology.dim
    offsets = _offsets(mesh, cells)
    # In the straight cell, barycentric coordinate i of a node is its height over facet i.
    weights = barycentric(offsets @ np.linalg.inv(offsets[:, 1 : d + 1]))
    on_facets = element(mesh).entity_closure_dofs[d - 1]
    return np.column_stack([np.abs(weights[:, n, i]).max(axis=1) for i, n in enumerate(on_facets)])


def bend(mesh: Mesh, cells: NDArray, points: NDArray) -> NDArray[np.float64]:
    """Carry points, shaped (cells, ..., 3), from the straight cells to the curved ones."""
    if not is_curved(mesh) or not len(cells):
        return points
    d = mesh.topology.dim
    offsets = _offsets(mesh, cells)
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


def pull_back(
    mesh: Mesh, cells: NDArray, points: NDArray, numbers: NDArray | None = None
) -> tuple[NDArray, NDArray]:
    """Return the reference coordinates of one point in each of some cells, and dx/dX there.

    Newton's method starts from where the point lies in the straight cell. DOLFINx starts at a
    vertex, and fails from there in a strongly curved cell. In a thin one, it starts again from the
    nearest point of a lattice, with long steps and then with short ones. That is spared if the
    points have `numbers`, and one of the same number was found. A point far outside gets NaN.
    """
    d = mesh.topology.dim
    numbers = np.arange(len(cells)) if numbers is None else numbers
    offsets = _offsets(mesh, cells)
    target = points[:, :d] - geometry.corners(mesh, d, cells)[:, 0]
    start = np.linalg.solve(offsets[:, 1 : d + 1].mT, target[..., None])[..., 0]
    reference, jacobian = _newton(mesh, offsets, target, start, lambda x: x.clip(-0.5, 1.5))
    for confine in (lambda x: x.clip(-1e3, 1e3)), _into_cell:
        found = numbers[barycentric(reference).min(axis=1) > -INSIDE]
        missed = np.flatnonzero(~np.isin(numbers, found))
        missed = missed[bulges(mesh, cells[missed]).max(axis=1) > THIN]
        if not len(missed):
            break
        lattice = basix.create_lattice(mesh.basix_cell(), 6, basix.LatticeType.equispaced, False)
        gaps = _basis(mesh, lattice, 0)[0] @ offsets[missed] - target[missed, None]
        start = lattice[np.linalg.norm(gaps, axis=2).argmin(axis=1)]
        again, its_jacobian = _newton(mesh, offsets[missed], target[missed], start, confine)
        inside = barycentric(again).min(axis=1) > -INSIDE
        reference[missed[inside]] = again[inside]
        jacobian[missed[inside]] = its_jacobian[inside]
    return reference, jacobian


def _newton(
    mesh: Mesh, offsets: NDArray, target: NDArray, x: NDArray, confine: Callable
) -> tuple[NDArray, NDArray]:
    """Invert the maps of cells, given by their `_offsets`, from `x` and with confined iterates."""
    reference = np.full_like(x, np.nan)
    jacobians = np.tile(np.eye(x.shape[1]), (len(x), 1, 1))
    rows = np.arange(len(x))
    for _ in range(NEWTON_STEPS):
        if not len(rows):
            break
        # Along the last axis: the image of the point, then the columns of the Jacobian.
        table = offsets[rows].mT @ _basis(mesh, x).transpose(1, 2, 0)
        regular = determinants(table[..., 1:]) != 0  # Outside its cell, a map may fold.
        jacobians[rows[regular]] = table[regular, :, 1:]
        step = np.linalg.solve(jacobians[rows], (target[rows] - table[..., 0])[..., None])[..., 0]
        moved = confine(x + step)
        settled = np.abs(step).max(axis=1) < INSIDE
        reference[rows[settled]] = moved[settled]
        going = ~settled & (np.abs(moved - x).max(axis=1) > INSIDE / 10)  # Or stuck outside.
        rows = rows[going]
        x = moved[going]
    return reference, jacobians


def _into_cell(reference: NDArray) -> NDArray[np.float64]:
    weights = barycentric(reference).clip(0)
    return weights[:, 1:] / weights.sum(axis=1, keepdims=True)


def _locate_in_bent(
    mesh: Mesh, among: NDArray, points: NDArray, padding: float
) -> tuple[NDArray, NDArray[np.int32]]:
    """Do as `locate` among curved cells, whose boundary facets get some slack."""
    numbers, cells, reference = _candidates(mesh, among, points, padding + overhang(mesh))
    distinct, copies = np.unique(cells, return_inverse=True)
    bulge = bulges(mesh, distinct)[copies]
    near = barycentric(reference).min(axis=1) > -2 * bulge.max(axis=1)
    numbers = numbers[near]
    cells = cells[near]
    bulge = bulge[near]
    reference, _ = pull_back(mesh, cells, points[numbers], numbers)
    first, second = geometry.facet_cells(mesh, geometry.cell_facets(mesh)[cells].ravel()).T
    on_boundary = (first == second).reshape(bulge.shape)
    slack = INSIDE + WALL_SLACK * bulge * on_boundary
    inside = (barycentric(reference) > -slack).all(axis=1)
    return numbers[inside], cells[inside]


def _candidates(
    mesh: Mesh, among: NDArray, points: NDArray, padding: float
) -> tuple[NDArray, NDArray[np.int32], NDArray[np.float64]]:
    """Pair points with the cells whose boxes hold them, and pull them back as if straight."""
    d = mesh.topology.dim
    found = compute_collisions_points(bb_tree(mesh, d, padding=padding, entities=among), points)
    numbers = np.repeat(np.arange(len(points)), np.diff(found.offsets))
    cells = found.array
    vertices = geometry.corners(mesh, d, cells)
    edges = (vertices[:, 1:] - vertices[:, :1]).mT
    offsets = points[numbers, :d] - vertices[:, 0]
    return numbers, cells.copy(), np.linalg.solve(edges, offsets[..., None])[..., 0]


def _offsets(mesh: Mesh, cells: NDArray | slice) -> NDArray[np.float64]:
    """Return the nodes of cells relative to their first vertices, which keeps digits on a map."""
    nodes = mesh.geometry.x.take(geometry.cell_nodes(mesh)[cells], axis=0)[..., : mesh.geometry.dim]
    return nodes - nodes[:, :1]


def _basis(mesh: Mesh, reference: NDArray, derivatives: int = 1) -> NDArray[np.float64]:
    """Tabulate the coordinates' basis as (value and derivatives, points, nodes)."""
    return element(mesh).tabulate(derivatives, np.ascontiguousarray(reference))[..., 0]
