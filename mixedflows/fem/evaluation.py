"""Values of finite element functions at points, and on other meshes."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from scipy.spatial import KDTree

from mixedflows.domain import geometry, mapping
from mixedflows.exceptions import InputError
from mixedflows.fem import forms
from mixedflows.fem.forms import Expr
from mixedflows.runtime.parallel import first_row, maximum, total


def values_at(function: fem.Function, points: NDArray) -> tuple[NDArray, NDArray[np.bool_]]:
    """Evaluate a function at points that each rank chooses for itself. Collective.

    Where cells meet, the value is their mean, which does not depend on the partition.

    Args:
        function: What to evaluate.
        points: Coordinates, shaped (points, 3).

    Returns:
        The values, shaped (points, components), and a flag for each point inside the mesh.
    """
    mesh = function.function_space.mesh
    size = function.function_space.value_size
    x = mesh.geometry.x
    comm = mesh.comm
    curved = mapping.is_curved(mesh)
    # Each point goes to every rank whose bounding box holds it.
    boxes = np.array(comm.allgather([x.min(0, initial=np.inf), x.max(0, initial=-np.inf)]))
    padding = 1e-10 * np.max(boxes[:, 1].max(axis=0) - boxes[:, 0].min(axis=0))
    reach = padding + (maximum(comm, np.array(mapping.overhang(mesh))) if curved else 0)
    asked = [
        np.flatnonzero(((points >= lower - reach) & (points <= upper + reach)).all(axis=1))
        for lower, upper in boxes
    ]
    received = comm.alltoall([points[numbers] for numbers in asked])
    here = np.concatenate(received)
    numbers, cells = mapping.locate(mesh, here, padding)
    values = values_in(function, cells, here[numbers])
    # The last column counts the cells that hold a point.
    answers = np.zeros((len(here), size + 1))
    np.add.at(answers, numbers, np.column_stack([values, np.ones(len(values))]))
    replies = comm.alltoall(np.split(answers, np.cumsum([len(r) for r in received])[:-1]))
    sums = np.zeros((len(points), size + 1))
    for numbers, reply in zip(asked, replies, strict=True):
        sums[numbers] += reply
    return sums[:, :-1] / np.maximum(sums[:, -1:], 1), sums[:, -1] > 0


def values_in(function: fem.Function, cells: NDArray, points: NDArray) -> NDArray:
    """Evaluate a function at one point in each of some local cells; return (points, components)."""
    space = function.function_space
    mesh = space.mesh
    block = space.dofmap.bs
    element = space.element
    packed = block not in {1, space.value_size}  # As the entries of a symmetric tensor are.
    if not mapping.is_curved(mesh) or packed or not len(cells):
        return function.eval(points, cells).reshape(-1, space.value_size)
    coefficients = function.x.array.reshape(-1, block)[space.dofmap.list[cells]]
    if element.needs_dof_transformations:
        mesh.topology.create_entity_permutations()
        element.Tt_apply(coefficients.ravel(), mesh.topology.get_cell_permutation_info()[cells], 1)
    reference, jacobian = mapping.pull_back(mesh, cells, points)
    values = coefficients.mT @ element.basix_element.tabulate(0, reference)[0]
    jacobians = np.ascontiguousarray(jacobian), np.linalg.det(jacobian), np.linalg.inv(jacobian)
    return element.basix_element.push_forward(values, *jacobians).reshape(len(cells), -1)


def point_weight(mesh: Mesh, point: NDArray, degree: int) -> tuple[Expr, NDArray[np.int32]]:
    """Return the L2 Riesz representative of the point value that `values_at` takes. Collective.

    Returns:
        The weight whose integral with any polynomial of the given degree is its value at the
        point, and the owned cells in which that is not zero.
    """
    x = mesh.geometry.x
    d = mesh.topology.dim
    padding = 1e-10 * maximum(mesh.comm, np.ptp(x, axis=0) if len(x) else x)
    _, cells = mapping.locate(mesh, np.pad(point, (0, 3 - d))[None], padding)
    if not (count := mesh.comm.allreduce(len(cells))):
        raise InputError(f"the point {geometry.describe(point)} lies outside the domain")
    space = forms.dg_space(mesh, degree, modal=True)  # Its basis is orthonormal.
    weight = fem.Function(space)
    reference, _ = mapping.pull_back(mesh, cells, point[None])
    basis = space.element.basix_element.tabulate(0, reference)[0, :, :, 0]
    weight.x.array[space.dofmap.list[cells]] = basis / count
    return weight / abs(ufl.JacobianDeterminant(mesh)), np.sort(cells)


def transfer(source: fem.Function, space: fem.FunctionSpace) -> tuple[fem.Function, NDArray | None]:
    """Interpolate a function of another mesh into a discontinuous space. Collective.

    A node outside that mesh, as along a curved boundary, takes the value of the nearest cell.

    Returns:
        The interpolant, and one node that lay outside, if any did.
    """
    inner = forms.dg_space(space.mesh, space.ufl_element().degree, space.value_shape, interior=True)
    target = fem.Function(inner)
    nodes = inner.tabulate_dof_coordinates()[: inner.dofmap.index_map.size_local]
    values, inside = values_at(source, nodes)
    if total(space.mesh.comm, ~inside):
        values[~inside] = nearest_values(source, nodes[~inside])
    target.x.array[: values.size] = values.ravel()
    target.x.scatter_forward()
    outside = first_row(space.mesh.comm, nodes[~inside, : space.mesh.geometry.dim])
    return forms.interpolate(space, target), outside


def nearest_values(function: fem.Function, points: NDArray) -> NDArray:
    """Evaluate a function at the centre of the cell that is nearest each point. Collective."""
    mesh = function.function_space.mesh
    size = function.function_space.value_size
    d = mesh.topology.dim
    centres = mapping.push_forward(
        mesh, slice(geometry.owned(mesh, d)), np.full((1, d), 1 / (d + 1))
    )[:, 0]
    tree = KDTree(centres)

    def answer(asked: NDArray) -> NDArray:
        if not len(centres):
            return np.full((len(asked), size + 1), np.inf)
        distances, cells = tree.query(asked)
        return np.column_stack([distances, values_in(function, cells, centres[cells])])

    replies = np.array(mesh.comm.alltoall([answer(asked) for asked in mesh.comm.allgather(points)]))
    # Column 0 is the distance: each point takes the reply of the rank with the nearest cell.
    return replies[replies[:, :, 0].argmin(axis=0), np.arange(len(points)), 1:]
