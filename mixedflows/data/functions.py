"""A user's function of x, written in UFL or with NumPy, as an expression on one mesh."""

from collections.abc import Callable
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl import classes

from mixedflows.data.arrays import unmasked
from mixedflows.domain import mapping
from mixedflows.exceptions import InputError
from mixedflows.fem import forms
from mixedflows.fem.forms import Expr
from mixedflows.parallel import first_row, together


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


class Numeric:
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
        self.mesh, self.name, self.function = mesh, name, function
        self.degree, self.not_symbolic = degree, not_symbolic

    def in_cells(self, cells: NDArray, shapes: list[tuple[int, ...]], signed: bool) -> fem.Function:
        """Fit in some cells. With `signed`, a cell where the fit would undershoot is made flat."""
        nodes = self._inner_points(self.mesh.basix_cell())
        with together(self.mesh.comm):
            found = [self._evaluate(cells, nodes, shapes)] if len(cells) else []
        shape = first_row(self.mesh.comm, np.array([shapes.index(v.shape[2:]) for v in found]))
        values = found[0] if found else np.zeros((0, len(nodes), *shapes[int(shape or 0)]))
        space = forms.dg_space(self.mesh, self.degree, values.shape[2:], interior=True)
        if signed and values.shape[2:] in {(), (self.mesh.geometry.dim,)}:
            lattice = basix.create_lattice(
                self.mesh.basix_cell(), 3 * self.degree, basix.LatticeType.equispaced, True
            )
            with np.errstate(invalid="ignore"):  # An infinite permeability is allowed.
                lowest = np.einsum("pn,cn...->cp...", _tabulate(space, lattice), values).min(axis=1)
            rough = ~(lowest >= values.min(axis=1) / 2) & (values.min(axis=1) >= 0)
            values = np.where(rough[:, None], np.sort(values, axis=1)[:, [len(nodes) // 2]], values)
        return self._function(space, cells, values)

    def on_sides(self, sides: NDArray, shapes: list[tuple[int, ...]]) -> fem.Function:
        """Fit on some boundary facets, given as (cell, local facet) rows."""
        d, cell = self.mesh.topology.dim, self.mesh.basix_cell()
        inner = self._inner_points(basix.cell.subentity_types(cell)[d - 1][0])
        barycentric = np.column_stack([1 - inner.sum(axis=1), inner])
        nodes = barycentric @ basix.geometry(cell)[np.array(basix.topology(cell)[d - 1])]
        cells, position = np.unique(sides[:, 0], return_inverse=True)
        used = np.zeros((len(cells), d + 1), dtype=bool)
        used[position, sides[:, 1]] = True
        space = forms.dg_space(self.mesh, self.degree, shapes[0])
        values = np.zeros((len(cells), space.dofmap.list.shape[1], *shapes[0]))
        with together(self.mesh.comm):
            for facets in np.unique(used, axis=0):
                alike, points = (used == facets).all(axis=1), nodes[facets].reshape(-1, d)
                fit = np.linalg.pinv(_tabulate(space, points), rtol=1e-10)
                samples = self._evaluate(cells[alike], points, shapes[:1])
                values[alike] = np.einsum("np,cp...->cn...", fit, samples)
        return self._function(space, cells, values)

    def _inner_points(self, cell: basix.CellType) -> NDArray:
        variant = basix.LagrangeVariant.gl_centroid
        element = basix.create_element(
            basix.ElementFamily.P, cell, self.degree, variant, discontinuous=True
        )
        return element.points

    def _function(self, space: fem.FunctionSpace, cells: NDArray, values: NDArray) -> fem.Function:
        everywhere = np.zeros((len(space.dofmap.list), *values.shape[1:]))
        everywhere[cells] = values
        return forms.from_cell_values(space, everywhere)

    def _evaluate(self, cells: NDArray, nodes: NDArray, shapes: list[tuple[int, ...]]) -> NDArray:
        """Sample at reference nodes of some cells; return (cells, nodes, components...)."""
        x = mapping.push_forward(self.mesh, cells, nodes).reshape(-1, 3)
        try:
            values = stack(self.function(x.T), len(x))
        except Exception as error:
            raise InputError(
                f"the function given for {self.name} fails both on UFL's x "
                f"({self.not_symbolic!r}) and on NumPy points ({error!r})"
            ) from error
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
