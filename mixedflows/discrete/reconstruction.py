"""Local postprocessing of a mixed solution: Stenberg's (1991), traces, and liftings of fluxes."""

from collections.abc import Sequence
from functools import cache

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from mixedflows.data.patches import Patch
from mixedflows.discrete.scheme import Scheme
from mixedflows.domain import geometry, mapping
from mixedflows.fem import forms
from mixedflows.fem.coordinates import unweighted
from mixedflows.fem.forms import Expr
from mixedflows.runtime.parallel import synchronize

DIVERGENCE_WEIGHT = 100
"""How much more a lift's divergence counts than its values, on the reference cell."""


def potential(scheme: Scheme, gradient: Expr, value: Expr) -> fem.Function:
    """Find w in discontinuous P_(k+1) with the given gradient and the cell means of `value`.

    This is Stenberg's postprocessing, (grad w, grad v) = (gradient, grad v) in each cell. It
    converges at order k + 2, since the cell means of a mixed solution do. Both are taken
    with the measure of the reference cell, which is what keeps that order on a curved one.
    Round an axis, the means are weighted by the radius.
    """
    mesh = scheme.mesh
    k = scheme.degree
    space = forms.dg_space(mesh, k + 1, value.ufl_shape)
    v = ufl.TestFunction(space)
    coordinates = scheme._coordinates
    dx = unweighted(scheme.dx(scheme.fine))
    weight = 1 / abs(ufl.JacobianDeterminant(mesh))
    loads = ufl.inner(gradient, ufl.grad(v)), ufl.inner(value, v) * coordinates.weight
    gradient_loads, means = (
        forms.by_cell(space, vector)
        for vector in forms.assemble(
            mesh, [load * weight * dx for load in loads], scheme.entity_maps
        )
    )
    points, weights = basix.make_quadrature(
        mesh.basix_cell(), scheme.fine + forms.for_curvature(mesh)
    )
    table = space.element.basix_element.tabulate(1, points)[..., 0]
    reference = np.einsum("q,aqi,bqj->qabij", weights, table[1:], table[1:])
    if not mapping.is_curved(mesh):
        reference = reference.sum(axis=0, keepdims=True)
    jacobians = mapping.jacobians(mesh, slice(geometry.owned(mesh, scheme.dim)), points)
    # Contract the reference stiffness with the inverse metric (J^T J)^-1, at each point if curved.
    stiffness = np.tensordot(np.linalg.inv(jacobians.mT @ jacobians), reference, 3)
    # The stiffness leaves the mean free. A rank-one term of the same size sets it.
    if coordinates.revolved:  # Each cell has weights of its own.
        x = mapping.push_forward(mesh, slice(len(stiffness)), points)
        weights = weights * coordinates.weight_at(x)
    integral = (weights @ table[0])[..., None]
    size = (np.trace(stiffness, axis1=1, axis2=2) / weights.sum(axis=-1) ** 2)[:, None, None]
    load = gradient_loads + size * integral * means.sum(axis=1, keepdims=True)
    matrix = stiffness + size * (integral * integral.mT)
    return forms.from_cell_values(space, np.linalg.solve(matrix, load))


def facet_means(scheme: Scheme, gradient: Expr, u: Expr) -> fem.Function:
    """Find the piecewise linear velocity whose mean on each facet is that of the scheme's trace.

    Testing (G, tau) + (u, div tau) = <tau n, trace> in one cell with the lowest Raviart-Thomas
    functions gives the trace's mean on a facet with midpoint m as

        mean(u) + mean(G (x - c)) / d + mean(G) (m - c),    c the cell's midpoint.

    Both cells at a facet agree on it, and its divergence is mean(tr G): its fluxes balance.
    """
    mesh = scheme.mesh
    d = scheme.dim
    vertices = _vertices(scheme)
    centres = vertices.mean(axis=1)
    volumes = geometry.volumes(vertices)[:, None, None]
    offset = ufl.SpatialCoordinate(mesh) - scheme.data.from_cells(centres)
    averaged = u + ufl.dot(gradient, offset) / d, gradient
    spaces = [forms.dg_space(mesh, 0, value.ufl_shape) for value in averaged]
    integrals = [
        ufl.inner(value, ufl.TestFunction(space)) * scheme.dx(scheme.fine)
        for value, space in zip(averaged, spaces, strict=True)
    ]
    at_centre, derivative = map(
        forms.by_cell, spaces, forms.assemble(mesh, integrals, scheme.entity_maps)
    )
    values = at_centre + (vertices - centres[:, None]) @ derivative.reshape(-1, d, d).mT
    return forms.from_cell_values(forms.dg_space(mesh, 1, (d,)), values / volumes)


def normal_lifts(
    scheme: Scheme, sides: NDArray, values: Sequence[Expr]
) -> tuple[ufl.Measure, *tuple[fem.Function, ...]]:
    """Find broken Raviart-Thomas fields with given normal components on some sides of cells.

    They have no flux through any other side. Testing a cell's own equations with one yields the
    trace that a hybridised scheme would have as its multiplier.

    Returns:
        The measure of the cells in which the fields are not zero, and then the fields.
    """
    mesh = scheme.mesh
    n = scheme.n
    d = scheme.dim
    variant = basix.LagrangeVariant.legendre
    degree = scheme.degree + 1 if mapping.is_curved(mesh) else 1
    broken = basix.ufl.element("RT", mesh.basix_cell(), degree, variant, discontinuous=True)
    space = fem.functionspace(mesh, broken)
    ds = forms.on_sides(mesh, 1, sides)(degree=scheme.fine)
    v = ufl.TestFunction(space)
    # With this weight the normal components are orthonormal, so the loads are the coefficients.
    loads = forms.assemble(mesh, [g * ufl.dot(v, n) * forms.side_scale(mesh) * ds for g in values])
    lifts = [fem.Function(space) for _ in loads]
    whole = basix.create_element(basix.ElementFamily.RT, mesh.basix_cell(), degree, variant)
    on_facets = np.array(whole.entity_dofs[d - 1])
    dofs = space.dofmap.list[sides[:, :1], on_facets[sides[:, 1]]].ravel()
    # A side may be listed by a rank that holds its cell as a ghost.
    flags = np.bincount(dofs, minlength=len(loads[0])).astype(float)
    used = synchronize(space.dofmap.index_map, flags, add=True) > 0
    for field, load in zip(lifts, loads, strict=True):
        moments = np.where(used, load, 0)[space.dofmap.list]
        field.x.array[space.dofmap.list] = moments @ _extension(mesh.basix_cell(), degree).T
    cells = np.flatnonzero(used[space.dofmap.list[: geometry.owned(mesh, d)]].any(axis=1))
    return forms.on_cells(mesh, 1, cells)(degree=scheme.fine), *lifts


@cache
def _extension(cell: basix.CellType, degree: int) -> NDArray[np.float64]:
    """Extend each Legendre mode on a facet by a Raviart-Thomas field of the least degree.

    The lifts at two degrees then differ by the highest modes alone, which are small. With no inner
    moments they would differ wholly, and a goal's indicators would count that as error.
    """
    variant = basix.LagrangeVariant.legendre
    whole = basix.create_element(basix.ElementFamily.RT, cell, degree, variant)
    matrix = np.eye(whole.dim)
    for lower in range(degree - 1, 0, -1):
        part = basix.create_element(basix.ElementFamily.RT, cell, lower, variant)
        embedding = basix.compute_interpolation_operator(part, whole)
        for few, many in zip(part.entity_dofs[-2], whole.entity_dofs[-2], strict=True):
            matrix[:, many[: len(few)]] = embedding[:, few]
    return matrix


def lift(scheme: Scheme, fluxes: Sequence[tuple[Patch, Expr]]) -> fem.Function:
    """Find a small field in RT_(k+2), with little divergence, of a given flux on the boundary.

    The flux is projected on each of the patches' facets, and is zero on all other facets. Within
    a cell, the field is the least in a norm of the reference cell.
    """
    mesh = scheme.mesh
    d = scheme.dim
    cell = scheme.mesh.basix_cell()
    variant = basix.LagrangeVariant.legendre
    degree = scheme.degree + 3
    element = basix.create_element(basix.ElementFamily.RT, cell, degree, variant)
    broken = basix.ufl.element("RT", cell, degree, variant, discontinuous=True)
    space = fem.functionspace(mesh, broken)
    facets = np.array(element.entity_dofs[d - 1])
    sides = np.concatenate([patch.sides for patch, _ in fluxes])
    n = scheme.n
    ds = forms.on_sides(mesh, 1, sides)(degree=2 * degree)
    result = forms.solve_diagonal(
        mesh,
        space,
        lambda w, v: ufl.dot(w, n) * ufl.dot(v, n) * ds,
        lambda v: sum(g * ufl.dot(v, n) * patch.ds(degree=scheme.fine) for patch, g in fluxes),
        space.dofmap.list[sides[:, :1], facets[sides[:, 1]]].ravel(),
    )

    points, weights = basix.make_quadrature(cell, 2 * degree)
    values, *derivatives = element.tabulate(1, points)
    divergences = sum(derivative[..., i] for i, derivative in enumerate(derivatives))
    norm = np.einsum("q,qia,qja->ij", weights, values, values)
    norm += DIVERGENCE_WEIGHT * np.einsum("q,qi,qj->ij", weights, divergences, divergences)
    inside = element.entity_dofs[d][0]
    dofs = space.dofmap.list[sides[:, 0]]
    # The inner dofs that minimise that norm, as a linear map of the facets' dofs.
    extension = -np.linalg.solve(norm[np.ix_(inside, inside)], norm[inside])
    result.x.array[dofs[:, inside]] = result.x.array[dofs] @ extension.T
    return result


def _vertices(scheme: Scheme) -> NDArray[np.float64]:
    return geometry.corners(scheme.mesh, scheme.dim, slice(geometry.owned(scheme.mesh, scheme.dim)))
