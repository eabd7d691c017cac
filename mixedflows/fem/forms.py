"""Measures, integrals and interpolants of UFL expressions."""

from collections.abc import Callable, Mapping, Sequence

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import EntityMap, Mesh
from numpy.typing import ArrayLike, NDArray
from ufl.checks import is_cellwise_constant
from ufl.core.expr import Expr

from mixedflows.domain import geometry, mapping
from mixedflows.fem import jit, spaces
from mixedflows.fem.tabulated.assembly import TabulatedForm, tabulate
from mixedflows.fem.tabulated.tables import CellDofs
from mixedflows.runtime.parallel import synchronize


def constant(mesh: Mesh, value: ArrayLike) -> fem.Constant:
    """Hold a number outside the compiled code, so that changing it compiles nothing."""
    result = fem.Constant(mesh, np.array(value, dtype=float))
    # UFL orders operands by their repr, where constant 10 comes before constant 9. Unpadded, the
    # signature of a form would change whenever the running count gains a digit.
    result._repr = f"Constant({result.count():020})"
    return result


def varies(*data: Expr) -> bool:
    """Tell whether any of some data may vary within a cell."""
    return not all(map(is_cellwise_constant, data))


def quadrature(degree: int, *data: Expr) -> int:
    """Choose the rule for a polynomial of the given degree times data that may vary in a cell."""
    return degree + 6 * varies(*data)


def for_curvature(mesh: Mesh) -> int:
    """Return the extra quadrature degree that a mesh needs if its cells are curved."""
    return 2 if mapping.is_curved(mesh) else 0


def on_cells(mesh: Mesh, label: int, cells: NDArray) -> ufl.Measure:
    """Return the measure of some owned cells. Other measures of a form may have the same label."""
    return ufl.dx(label, domain=mesh, subdomain_data=jit.Entities(cells.astype(np.int32)))


def on_sides(mesh: Mesh, label: int, sides: NDArray) -> ufl.Measure:
    """Return the one-sided measure of some owned facets, given as (cell, local facet) rows."""
    return ufl.ds(label, domain=mesh, subdomain_data=jit.Entities(sides))


def integrate(
    mesh: Mesh, forms: Mapping[str, ufl.Form], entity_maps: Sequence[EntityMap] = ()
) -> dict[str, float]:
    """Evaluate integrals over all ranks."""
    local = [
        form.total() if isinstance(form, TabulatedForm) else fem.assemble_scalar(form)
        for form in _prepare(mesh, list(forms.values()), entity_maps)
    ]
    return dict(zip(forms, mesh.comm.allreduce(np.array(local, dtype=float)).tolist(), strict=True))


def assemble(
    mesh: Mesh, forms: Sequence[ufl.Form], entity_maps: Sequence[EntityMap] = ()
) -> list[NDArray[np.float64]]:
    """Assemble linear forms into their local vectors, with the ghost entries up to date."""
    vectors = []
    for form in _prepare(mesh, forms, entity_maps):
        tabulated = isinstance(form, TabulatedForm)
        vectors += _summed(form) if tabulated else [_updated(fem.assemble_vector(form))]
    return vectors


def assemble_blocks(
    mesh: Mesh, form: ufl.Form, entity_maps: Sequence[EntityMap]
) -> list[NDArray[np.float64]]:
    """Assemble a linear form on a `MixedFunctionSpace`, into a local vector for each part."""
    if tabulated := tabulate(form, CellDofs(mesh, entity_maps, ghosts=True)):
        return _summed(tabulated)
    return assemble(mesh, ufl.extract_blocks(form), entity_maps)


def _summed(form: TabulatedForm) -> list[NDArray[np.float64]]:
    vectors = []
    for i, values in sorted(form.vectors().items()):
        dofmap = form.spaces[i].dofmap
        vector = la.vector(dofmap.index_map, dofmap.index_map_bs)
        vector.array[:] = form.cells.sum(form.spaces[i], values)
        vectors.append(_updated(vector))
    return vectors


def _updated(vector: la.Vector) -> NDArray[np.float64]:
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array


def _prepare(
    mesh: Mesh, forms: Sequence[ufl.Form], entity_maps: Sequence[EntityMap]
) -> list[TabulatedForm | fem.Form]:
    """Tabulate each form that allows it, which needs no C compiler, and compile the others."""
    cells = CellDofs(mesh, entity_maps, ghosts=True)
    tabulated = [tabulate(form, cells) for form in forms]
    others = [form for form, done in zip(forms, tabulated, strict=True) if not done]
    compiled = iter(jit.compile_forms(mesh, others) if others else ())
    return [form or jit.bind(mesh, next(compiled), entity_maps) for form in tabulated]


def integrate_by_cell(
    cellwise: fem.FunctionSpace, *integrals: Callable[[Expr], ufl.Form]
) -> list[NDArray[np.float64]]:
    """Evaluate integrals, given as functions of a cell's indicator, in each owned cell."""
    z = ufl.TestFunction(cellwise)
    vectors = assemble(cellwise.mesh, [integral(z) for integral in integrals])
    return [by_cell(cellwise, vector).ravel() for vector in vectors]


def by_cell(space: fem.FunctionSpace, vector: NDArray) -> NDArray[np.float64]:
    """Arrange a discontinuous space's vector as (owned cells, nodes, components)."""
    owned = geometry.owned(space.mesh, space.mesh.topology.dim)
    return vector.reshape(-1, space.dofmap.bs)[space.dofmap.list[:owned]]


def dg_space(
    mesh: Mesh,
    degree: int,
    shape: tuple[int, ...] = (),
    *,
    interior: bool = False,
    modal: bool = False,
) -> fem.FunctionSpace:
    """Return discontinuous P_degree.

    With `interior`, its nodes keep off the facets. With `modal`, its basis is orthonormal on the
    reference cell and ordered by degree, so that the first coefficient holds the mean.
    """
    variant = basix.LagrangeVariant.gl_centroid if interior else basix.LagrangeVariant.gll_warped
    variant = basix.LagrangeVariant.legendre if modal else variant
    cell = mesh.basix_cell()
    return spaces.function_space(
        mesh, spaces.cached_element("DG", cell, degree, variant, shape=shape or None)
    )


def quadrature_space(mesh: Mesh, measure: ufl.Measure, shape: tuple[int, ...]) -> fem.FunctionSpace:
    """Return the space of values at the quadrature points of a measure of the cells."""
    degree = measure.metadata()["quadrature_degree"]
    element = basix.ufl.quadrature_element(mesh.basix_cell(), shape, degree=degree)
    return spaces.function_space(mesh, element)


def interpolate(space: fem.FunctionSpace, value: Expr, name: str = "f") -> fem.Function:
    """Interpolate an expression, or a function on the same mesh."""
    result = spaces.function(space, name)
    if not isinstance(value, fem.Function):
        value = jit.compile_expression(space.mesh, value, space.element.interpolation_points)
    result.interpolate(value)
    result.x.scatter_forward()
    return result


def on_quadrature_points(
    mesh: Mesh, value: Expr, sides: NDArray, degree: int
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Evaluate an expression on some (cell, local facet) rows, by a rule of some degree.

    Returns:
        The values as (sides, points, components...), and the weights on the reference facet.
    """
    facet = basix.cell.subentity_types(mesh.basix_cell())[mesh.topology.dim - 1][0]
    points, weights = basix.make_quadrature(facet, degree)
    values = jit.compile_expression(mesh, value, points).eval(mesh, sides)
    return values.reshape(len(sides), len(weights), *value.ufl_shape), weights


def cell_values(function: fem.Function) -> NDArray[np.float64]:
    """Copy a discontinuous function's coefficients as (cells, nodes, components)."""
    dofmap = function.function_space.dofmap
    return function.x.array.reshape(-1, dofmap.bs)[dofmap.list]


def from_cell_values(space: fem.FunctionSpace, values: NDArray, name: str = "f") -> fem.Function:
    """Make a discontinuous function from its coefficients in the owned cells, or in all."""
    result = spaces.function(space, name)
    nodes = space.dofmap.list[: len(values)]
    size = space.dofmap.bs
    result.x.array.reshape(-1, size)[nodes] = np.reshape(values, (*nodes.shape, size))
    result.x.scatter_forward()
    return result


def square(value: Expr) -> Expr:
    """Return |value|^2."""
    return ufl.inner(value, value)


def tangential(value: Expr, normal: Expr) -> Expr:
    """Return the tangential part of a vector, or of each row of a tensor."""
    along = ufl.dot(value, normal)
    return value - (ufl.outer(along, normal) if along.ufl_shape else along * normal)


def isotropic(value: Expr) -> Expr:
    """Return a scalar as it is, and of a tensor the geometric mean of its eigenvalues."""
    return ufl.det(value) ** (1 / value.ufl_shape[0]) if value.ufl_shape else value


def trace_free(entries: Expr) -> Expr:
    """Return the tensor of trace zero that has these entries, row by row, and one more."""
    d = round((len(entries) + 1) ** 0.5)
    flat = [*entries, -sum(entries[i * (d + 1)] for i in range(d - 1))]
    return ufl.as_tensor([flat[i * d : (i + 1) * d] for i in range(d)])


def side_scale(mesh: Mesh) -> Expr:
    """Return the area element of a side. With it as weight, Piola-mapped traces stay orthogonal."""
    return ufl.classes.FacetJacobianDeterminant(mesh)


def cell_diameter(mesh: Mesh) -> Expr:
    """Return the longest edge of a cell, or of a curved cell the longest chord. Collective."""
    if not mapping.is_curved(mesh):
        return ufl.CellDiameter(mesh)
    corners = geometry.corners(mesh, mesh.topology.dim, slice(None))
    return from_cell_values(dg_space(mesh, 0), geometry.diameters(corners))


def facet_diameter(mesh: Mesh) -> Expr:
    """Return the longest edge of a facet, or on a curved one that of its tangent simplex."""
    if not mapping.is_curved(mesh):
        return (ufl.FacetArea if mesh.topology.dim == 2 else ufl.MaxFacetEdgeLength)(mesh)
    if mesh.topology.dim == 2:
        return side_scale(mesh)
    a, b = (ufl.classes.FacetJacobian(mesh)[:, i] for i in range(2))
    return ufl.sqrt(ufl.max_value(ufl.max_value(square(a), square(b)), square(a - b)))


def curvature(mesh: Mesh) -> Expr:
    """Return the derivatives of a facet's normal along it: a symmetric, tangential tensor."""
    n = ufl.FacetNormal(mesh)
    return tangential(ufl.grad(n), n) if mapping.is_curved(mesh) else ufl.zero(len(n), len(n))


def facet_dofs(space: fem.FunctionSpace, sides: NDArray) -> NDArray:
    """Find the local dofs on the facets that any rank gives as (cell, local facet) rows."""
    dofmap = space.dofmap
    d = space.mesh.topology.dim
    on_facet = np.array([dofmap.dof_layout.entity_closure_dofs(d - 1, i) for i in range(d + 1)])
    flags = np.zeros(dofmap.index_map.size_local + dofmap.index_map.num_ghosts)
    flags[dofmap.list[sides[:, :1], on_facet[sides[:, 1]]]] = 1
    return np.flatnonzero(synchronize(dofmap.index_map, flags, add=True))


def solve_diagonal(
    mesh: Mesh,
    space: fem.FunctionSpace,
    product: Callable[[Expr, Expr], ufl.Form],
    load: Callable[[Expr], ufl.Form],
    dofs: NDArray | slice = slice(None),
    entity_maps: Sequence[EntityMap] = (),
) -> fem.Function:
    """Solve product(w, v) = load(v) for some dofs whose basis functions are orthogonal in it."""
    ones = fem.Function(space)
    result = fem.Function(space)
    v = ufl.TestFunction(space)
    ones.x.array[dofs] = 1
    diagonal, right = assemble(mesh, [product(ones, v), load(v)], entity_maps)
    result.x.array[dofs] = right[dofs] / diagonal[dofs]
    return result
