"""A user's function of x, written in UFL or with NumPy, as an expression on one mesh."""

from collections.abc import Callable
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl import classes

from mixedflows.data.arrays import unmasked
from mixedflows.domain import mapping
from mixedflows.exceptions import InputError
from mixedflows.fem import forms, renumbering, spaces
from mixedflows.fem.forms import Expr
from mixedflows.runtime.parallel import first_row, together, total

EVALUATION_BATCH = 20_000
"""How many cells a datum is evaluated in at a time, which bounds the memory for that."""


def symbolic(mesh: Mesh, function: Callable) -> Expr | Exception:
    """Call a function on UFL's x. Return the exception instead if it is not written for that."""
    try:
        result: Expr | Exception = _lift_numbers(
            mesh, _tensor(function(ufl.SpatialCoordinate(mesh)))
        )
    except Exception as error:
        result = error
    if mesh.comm.allreduce(isinstance(result, Exception)) and not isinstance(result, Exception):
        return RuntimeError("it failed on another rank")
    return result


def _tensor(value: Any) -> Expr:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, tuple | list):
        return ufl.as_tensor([_tensor(entry) for entry in value])
    if isinstance(value, bool):
        raise TypeError("x == a compares symbols in UFL")
    return ufl.as_ufl(value)


def _lift_numbers(mesh: Mesh, expression: Expr) -> Expr:
    """Turn the numbers in an expression into constants, so that other values share its code."""
    seen: dict[int, Expr] = {}

    def lift(node: Expr, may_be_condition: bool = False) -> Expr:
        if isinstance(node, classes.Condition) and not may_be_condition:
            raise TypeError("a comparison is no number in UFL; use ufl.conditional")
        if isinstance(node, classes.RealValue):
            return forms.constant(mesh, float(node))
        if isinstance(node, classes.Zero) and not node.ufl_free_indices:
            return forms.constant(mesh, np.zeros(node.ufl_shape))
        if isinstance(node, classes.Coefficient) and node.ufl_function_space().mesh is not mesh:
            raise TypeError("it holds a Function of another mesh; pass the Function itself")
        if node._ufl_is_terminal_:
            return node
        if id(node) not in seen:
            # Exponents and orders stay literal: they decide what code is generated.
            literal = {classes.Power: 1}.get(type(node))
            literal = 0 if isinstance(node, classes.BesselFunction) else literal
            logical = isinstance(node, classes.Conditional | classes.Condition)
            seen[id(node)] = node._ufl_expr_reconstruct_(
                *(
                    operand if i == literal and operand._ufl_is_literal_ else lift(operand, logical)
                    for i, operand in enumerate(node.ufl_operands)
                )
            )
        return seen[id(node)]

    return lift(expression)


class NumPyFunction:
    """A function written with NumPy, as for `Function.interpolate`, which is fitted cell by cell.

    It is sampled strictly inside cells, or inside boundary facets, so a jump along the mesh's
    facets is kept exactly.

    Args:
        mesh: The mesh to fit on.
        name: What messages call the datum.
        function: Takes x shaped (3, points).
        degree: The degree of the fitted polynomials.
        not_symbolic: Why the function could not be called on UFL's x.
    """

    def __init__(
        self, mesh: Mesh, name: str, function: Callable, degree: int, not_symbolic: Exception
    ) -> None:
        self.mesh = mesh
        self.name = name
        self.function = function
        self.degree = degree
        self.not_symbolic = not_symbolic

    def __call__(self, x: NDArray) -> NDArray[np.float64]:
        """Evaluate at the columns of x. The points are the last axis of the result."""
        try:
            return stack(self.function(x), x.shape[1])
        except Exception as error:
            raise InputError(
                f"the function given for {self.name} fails both on UFL's x "
                f"({self.not_symbolic!r}) and on NumPy points ({error!r})"
            ) from error

    def in_cells(self, cells: NDArray, shapes: list[tuple[int, ...]], signed: bool) -> fem.Function:
        """Fit in some cells. With `signed`, a cell where the fit would undershoot is made flat."""
        cell = self.mesh.basix_cell()
        nodes = self._inner_points(cell)
        batches = np.array_split(cells, 1 + len(cells) // EVALUATION_BATCH)
        with together(self.mesh.comm):
            found = [self._evaluate(cells[:1], nodes, shapes)] if len(cells) else []
        shape = first_row(self.mesh.comm, np.array([shapes.index(v.shape[2:]) for v in found]))
        shapes = [shapes[int(shape or 0)]]
        fit = spaces.function(forms.dg_space(self.mesh, self.degree, shapes[0], interior=True))
        table = _tabulate(fit.function_space, self._lattice(cell))
        with together(self.mesh.comm):
            for batch in batches if len(cells) else ():
                values = self._evaluate(batch, nodes, shapes)
                if signed and shapes[0] in {(), (self.mesh.geometry.dim,)}:
                    values = _without_undershoot(values, values, table)
                _assign(fit, batch, values)
        fit.x.scatter_forward()
        return fit

    def on_sides(self, sides: NDArray, shapes: list[tuple[int, ...]], signed: bool) -> fem.Function:
        """Fit likewise on some boundary facets, given as (cell, local facet) rows."""
        d = self.mesh.topology.dim
        cell = self.mesh.basix_cell()
        facet = basix.cell.subentity_types(cell)[d - 1][0]
        corners = basix.geometry(cell)[np.array(basix.topology(cell)[d - 1])]
        nodes = mapping.barycentric(self._inner_points(facet)) @ corners
        lattice = mapping.barycentric(self._lattice(facet)) @ corners
        cells, position = np.unique(sides[:, 0], return_inverse=True)
        used = np.zeros((len(cells), d + 1), dtype=bool)
        used[position, sides[:, 1]] = True
        variant = basix.LagrangeVariant.gll_warped
        element = basix.ufl.element("DG", cell, self.degree, variant, shape=shapes[0] or None)
        space = renumbering.supported_on(self.mesh, element, cells)
        fit = fem.Function(space)
        with together(self.mesh.comm):
            for facets in np.unique(used, axis=0):
                # Cells with the same local facets on the boundary have one least-squares fit.
                alike = cells[(used == facets).all(axis=1)]
                points = nodes[facets].reshape(-1, d)
                inverse = np.linalg.pinv(_tabulate(space, points), rtol=1e-10)
                samples = self._evaluate(alike, points, shapes[:1])
                with np.errstate(invalid="ignore"):  # An infinite conductance is allowed.
                    values = np.einsum("np,cp...->cn...", inverse, samples)
                if signed:
                    table = _tabulate(space, lattice[facets].reshape(-1, d))
                    values = _without_undershoot(values, samples, table)
                _assign(fit, alike, values)
        return fit

    def _lattice(self, cell: basix.CellType) -> NDArray:
        return basix.create_lattice(cell, 3 * self.degree, basix.LatticeType.equispaced, True)

    def _inner_points(self, cell: basix.CellType) -> NDArray:
        variant = basix.LagrangeVariant.gl_centroid
        element = basix.create_element(
            basix.ElementFamily.P, cell, self.degree, variant, discontinuous=True
        )
        return element.points

    def _evaluate(self, cells: NDArray, nodes: NDArray, shapes: list[tuple[int, ...]]) -> NDArray:
        """Sample at reference nodes of some cells; return (cells, nodes, components...)."""
        x = mapping.push_forward(self.mesh, cells, nodes).reshape(-1, 3)
        values = self(x.T)
        if self._mixes_points(x, values):
            raise InputError(
                f"the function given for {self.name} makes one value of all its points, which are "
                "the columns of x; np.linalg.norm and np.sum need axis=0"
            )
        require_shape(self.name, values.shape[:-1], shapes)
        return np.moveaxis(values, -1, 0).reshape(len(cells), len(nodes), *values.shape[:-1]).copy()

    def _mixes_points(self, x: NDArray, values: NDArray) -> bool:
        """Tell whether values that are all alike change when the function gets fewer points."""
        if not (values == values[..., :1]).all():
            return False
        try:
            alone, again = (stack(self.function(x[:1].T), 1) for _ in range(2))
        except Exception:
            return False
        repeats = np.array_equal(alone, again)
        return repeats and not np.allclose(alone, values[..., :1], atol=0)


def with_infinities(fit: fem.Function) -> Expr:
    """Express a scalar fit that is infinite in whole cells, where its basis would give NaN."""
    mesh = fit.function_space.mesh
    infinite = np.isposinf(fit.x.array)
    if fit.ufl_shape or not total(mesh.comm, infinite):
        return fit
    finite = fit.copy()
    finite.x.array[infinite] = 1
    flags = fit.copy()
    flags.x.array[:] = infinite
    return ufl.conditional(ufl.gt(flags, 0.5), forms.constant(mesh, np.inf), finite)


def _without_undershoot(fit: NDArray, samples: NDArray, table: NDArray) -> NDArray[np.float64]:
    """Replace by its median each cell's fit that falls below half of its least sample."""
    with np.errstate(invalid="ignore"):  # An infinite permeability is allowed.
        lowest = np.tensordot(fit, table, (1, 1)).min(axis=-1)
    least = samples.min(axis=1)
    rough = ~(lowest >= least / 2) & (least >= 0)
    return np.where(rough[:, None], np.sort(samples, axis=1)[:, [samples.shape[1] // 2]], fit)


def _assign(function: fem.Function, cells: NDArray, values: NDArray) -> None:
    dofmap = function.function_space.dofmap
    nodes = dofmap.list[cells]
    function.x.array.reshape(-1, dofmap.bs)[nodes] = values.reshape(*nodes.shape, dofmap.bs)


def require_shape(name: str, shape: tuple[int, ...], shapes: list[tuple[int, ...]]) -> None:
    """Refuse a datum whose shape is none of those allowed."""

    def words(shape: tuple[int, ...]) -> str:
        if len(shape) > 1:
            return f"a tensor of shape {shape}"
        return f"a vector of {shape[0]} components" if shape else "a scalar"

    if shape not in shapes:
        wanted = " or ".join(map(words, shapes))
        raise InputError(f"{name} has the wrong shape: it must be {wanted}, but is {words(shape)}")


def stack(value: Any, size: int) -> NDArray[np.float64]:
    """Make an array, with the points last, of components that may be plain numbers."""
    if isinstance(value, tuple | list):
        return np.stack([stack(entry, size) for entry in value])
    if value is None:
        raise TypeError("it returned None")
    if isinstance(value, Expr):
        raise TypeError("it returned UFL")
    array = unmasked(value)
    return np.broadcast_to(array, (*array.shape[:-1], size))


def _tabulate(space: fem.FunctionSpace, points: NDArray) -> NDArray:
    return space.element.basix_element.tabulate(0, points)[0, :, :, 0]
