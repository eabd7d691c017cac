"""Data of any form as UFL expressions on one domain."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import basix
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from mixedflows.data.agreement import disagreement
from mixedflows.data.arrays import PACKINGS, packed_lengths, unpack
from mixedflows.data.formula import Formula
from mixedflows.data.functions import (
    EVALUATION_BATCH,
    NumPyFunction,
    require_shape,
    symbolic,
    with_infinities,
)
from mixedflows.data.grid import Grid, cells_under, centres, extruded, nearest_with_data, no_data
from mixedflows.data.raster import Raster
from mixedflows.data.roughness import SampledFunction
from mixedflows.data.values import Data, Range, Role, is_literal, is_zero
from mixedflows.domain import geometry
from mixedflows.domain.domain import Domain, domain_of, record_of
from mixedflows.exceptions import InputError, listing
from mixedflows.fem import forms, jit
from mixedflows.fem.coordinates import coordinates_of
from mixedflows.fem.evaluation import transfer, values_at
from mixedflows.fem.forms import Expr
from mixedflows.runtime.parallel import fetch, first_row, together, total


@dataclass(frozen=True, eq=False)
class _Request:
    """What is asked of a datum, and where it is needed."""

    name: str
    shapes: list[tuple[int, ...]]
    allowed: Range
    degree: int
    cells: NDArray
    sides: NDArray | None
    role: Role

    def accepts(self, dim: int) -> list[tuple[int, ...]]:
        """List the shapes asked for, and the vectors that stand for a tensor among them."""
        packed = (dim, dim) in self.shapes and (dim,) not in self.shapes
        return [*self.shapes, *((n,) for n in packed_lengths(dim) if packed)]


class Sampler:
    """Turns data into UFL on one domain. Every call is collective.

    Args:
        domain: Where the data are needed.
        degree: The degree of the polynomials that stand in for a function written with NumPy.

    Attributes:
        rasters: Every `Grid` that has been read.
        functions: Every function of x that has been read, and that NumPy can evaluate.
        opaque: By name, the others: UFL that holds a `Function` or a measure of the mesh.
        nonzero: By role, the data that are not plainly zero.
        varying: The roles of those that are not plain numbers.
    """

    def __init__(self, domain: Domain, degree: int) -> None:
        self.domain = domain
        self.coordinates = coordinates_of(domain)
        self.mesh = domain.mesh
        self.degree = degree
        self._cells = np.arange(geometry.owned(self.mesh, domain.dim), dtype=np.int32)
        self.rasters: list[Raster] = []
        self.functions: list[SampledFunction] = []
        self.opaque: dict[str, Expr] = {}
        self.nonzero: dict[Role, Expr] = {}
        self.varying: set[Role] = set()
        self._sampled: list[tuple[_Request, Expr]] = []

    def __call__(
        self,
        name: str,
        value: Data,
        rank: int | tuple[int, ...] = 0,
        allowed: Range = Range.FINITE,
        *,
        sides: NDArray | None = None,
        degree: int | None = None,
        role: Role = Role.OTHER,
    ) -> Expr:
        """Express a datum in UFL.

        Args:
            name: What messages call the datum.
            value: The datum.
            rank: 0 for a scalar, 1 for a vector, 2 for a tensor, or a tuple of choices.
            allowed: The values that it may take.
            sides: For a boundary value, its facets as (cell, local facet) rows.
            degree: Overrides the sampler's own.
            role: What the datum is in the equations.
        """
        shapes = [(self.domain.dim,) * r for r in np.ravel(rank).tolist()]
        request = _Request(name, shapes, allowed, degree or self.degree, self._cells, sides, role)
        result = self._express(value, request)
        if not is_literal(value):
            self.varying.add(role)
        if not is_zero(value):
            self.nonzero[role] = result
        if allowed is Range.FINITE:  # Worth its cost only once something has come out as NaN.
            self._sampled.append((request, result))
        elif not is_literal(value):
            self._check(request, result)
        return result

    def find_undefined(self) -> None:
        """Raise an InputError that names a datum, and a place, where one is not finite."""
        for request, expression in self._sampled:
            self._check(request, expression)

    @cached_property
    def cellwise(self) -> fem.FunctionSpace:
        """The space of scalars that are constant in each cell."""
        return forms.dg_space(self.mesh, 0)

    def from_cells(self, values: NDArray) -> fem.Function:
        """Make the function that has one given value in each owned cell."""
        shape = values.shape[1:]
        space = forms.dg_space(self.mesh, 0, shape) if shape else self.cellwise
        return forms.from_cell_values(space, values)

    def _express(self, value: Data, request: _Request) -> Expr:
        if is_literal(value):
            result = forms.constant(self.mesh, self._literal(value, request))
        elif isinstance(value, fem.Constant):
            result = forms.constant(self.mesh, value.value)
        elif isinstance(value, fem.Function):
            result = self._function(value, request)
        elif isinstance(value, Expr):
            result = value
        elif isinstance(value, Mapping):
            result = self._by_region(value, request)
        elif isinstance(value, Grid):
            result = self._grid(value, request)
        elif isinstance(value, tuple | list):
            result = self._entry_by_entry(value, request)
        else:
            result = self._callable(value, request)
        if self._is_packed(result.ufl_shape, request):
            entries = np.array(PACKINGS[len(result)])[: self.domain.dim, : self.domain.dim].tolist()
            result = ufl.as_tensor([[0 if i < 0 else result[i] for i in row] for row in entries])
        require_shape(request.name, result.ufl_shape, request.shapes)
        return result

    def _is_packed(self, shape: tuple[int, ...], request: _Request) -> bool:
        return shape not in request.shapes and shape in request.accepts(self.domain.dim)

    def _literal(self, value: Data, request: _Request) -> NDArray[np.float64]:
        """Make an array of plain numbers. A bare 0 is the zero of any shape."""
        array = np.array(value, dtype=float)
        if array.shape == () and array == 0:
            array = np.zeros(request.shapes[0])
        elif self._is_packed(array.shape, request):
            array = unpack(array, self.domain.dim)
        require_shape(request.name, array.shape, request.shapes)
        return array

    def _grid(self, grid: Grid, request: _Request) -> fem.Function:
        d = self.domain.dim
        cells = request.cells
        if request.sides is not None:
            cells = np.intersect1d(cells, request.sides[:, 0])
            if len(grid.lower) < d:  # A map, as of recharge on the top.
                grid = extruded(grid, *self.domain.bounds[:, 2])
        found = self._under(grid, request.name, geometry.midpoints(self.mesh, d, cells)[:, :d])
        self.rasters.append(
            Raster(request.name, grid, request.allowed, cells, found, request.role, self.mesh)
        )
        if self._is_packed(found.shape[1:], request):
            found = unpack(found, d)
        values = np.zeros((len(self._cells), *found.shape[1:]))
        values[cells] = found
        return self.from_cells(values)

    def _under(self, grid: Grid, name: str, points: NDArray) -> NDArray[np.float64]:
        """Look up a raster's values. GIS leaves none in cells whose centres an outline misses."""
        comm = self.mesh.comm
        empty = no_data(grid)
        with together(comm):
            cells = cells_under(grid, name, points)
        if total(comm, lacking := empty[*cells.T]):
            x = np.pad(centres(grid, cells[lacking]), ((0, 0), (0, 3 - self.domain.dim)))
            rim = np.flatnonzero(lacking)[~values_at(fem.Function(self.cellwise), x)[1]]
            cells[rim] = nearest_with_data(grid, cells[rim])
            if (place := first_row(comm, points[empty[*cells.T]])) is not None:
                raise InputError(
                    f"the Grid of {name} is NaN or masked at {geometry.describe(place)}; "
                    "grid.domain() makes a mesh that keeps off such cells"
                )
        return grid.values[*cells.T]

    def _entry_by_entry(self, entries: Sequence[Data], request: _Request) -> Expr:
        """Express a tuple, in which a bare 0 has the shape of the other entries."""
        shapes = [shape[1:] for shape in request.accepts(self.domain.dim) if shape] or [()]
        inner = replace(request, shapes=list(dict.fromkeys(shapes)))
        found = {i: self._express(e, inner) for i, e in enumerate(entries) if not is_literal(e)}
        inner = replace(request, shapes=[next(iter(found.values())).ufl_shape])
        rows = [found[i] if i in found else self._express(e, inner) for i, e in enumerate(entries)]
        for row in rows:
            require_shape(request.name, row.ufl_shape, inner.shapes)
        return ufl.as_tensor(rows)

    def _callable(self, function: Callable, request: _Request) -> Expr:
        sides = request.sides
        shapes = request.accepts(self.domain.dim)
        if sides is not None:
            sides = sides[np.isin(sides[:, 0], request.cells)]
        where = request.cells if sides is None else sides

        def note(evaluate: Callable, fit: fem.Function | None) -> None:
            about = request.allowed, request.role, self.mesh, where
            self.functions.append(SampledFunction(request.name, evaluate, fit, *about))

        expression = symbolic(self.mesh, function)
        if not isinstance(expression, Exception):
            why: str | None = f"it has the shape {expression.ufl_shape}"  # As from np.vstack.
            if expression.ufl_shape in shapes:
                if (formula := Formula.of(expression)) is None:
                    self.opaque[request.name] = expression
                    return expression
                if (why := disagreement(self.mesh, where, request.name, function, formula)) is None:
                    if forms.varies(expression):
                        note(formula, None)
                    return expression
            expression = TypeError(why)
        numeric = NumPyFunction(self.mesh, request.name, function, request.degree, expression)
        signed = request.allowed is not Range.FINITE
        if sides is None:
            fit = numeric.in_cells(request.cells, shapes, signed)
        else:
            fit = numeric.on_sides(sides, request.shapes, signed)
        note(numeric, fit)
        return with_infinities(fit) if request.allowed is Range.POSITIVE_OR_INFINITE else fit

    def _function(self, function: fem.Function, request: _Request) -> fem.Function:
        """Copy a function into a space that looks the same to the compiler on every mesh."""
        source = function.function_space
        if not self._is_packed(source.value_shape, request):
            require_shape(request.name, source.value_shape, request.shapes)
        space = forms.dg_space(
            self.mesh, source.ufl_element().embedded_superdegree, source.value_shape
        )
        if source.mesh is self.mesh:
            return forms.interpolate(space, function)
        if source.mesh.topology.dim != self.domain.dim:
            raise InputError(f"{request.name} is a Function on a mesh of another dimension")
        record = record_of(self.domain)
        if (before := record.opened or record.straight) and not space.ufl_element().degree:
            # The values of cells go with them as they are curved, or glued.
            flat = Sampler(domain_of(before), self.degree)._function(function, request)
            return forms.from_cell_values(space, forms.cell_values(flat))
        # Shapes move cells off their ancestors, and a resumed run could not tell which those were.
        ancestry = None if record.shapes or space.ufl_element().degree else record.ancestry
        if ancestry is not None and ancestry.mesh() is source.mesh:
            values = forms.cell_values(function)[: geometry.owned(source.mesh, self.domain.dim)]
            return forms.from_cell_values(space, fetch(self.mesh.comm, values, ancestry.cells))
        result, outside = transfer(function, space)
        if outside is not None and not total(self.mesh.comm, record.curved_facets):
            raise InputError(
                f"{request.name} is a Function on a mesh that does not reach "
                f"{geometry.describe(outside)}"
            )
        return result

    def _by_region(self, values: Mapping, request: _Request) -> Expr:
        entry_of_cell = self._entries(values, request.name)
        if all(map(is_literal, values.values())):
            literals = [self._literal(value, request) for value in values.values()]
            if len({literal.shape for literal in literals}) > 1:
                literals = [v if v.shape else v * np.eye(self.domain.dim) for v in literals]
            return self.from_cells(np.array(literals)[entry_of_cell])
        pieces = [
            self._express(
                value, replace(request, cells=request.cells[entry_of_cell[request.cells] == i])
            )
            for i, value in enumerate(values.values())
        ]
        if len({piece.ufl_shape for piece in pieces}) > 1:
            pieces = [p if p.ufl_shape else p * ufl.Identity(self.domain.dim) for p in pieces]
        result = pieces[0]
        entry = self.from_cells(entry_of_cell)
        for i, piece in enumerate(pieces[1:], start=1):
            result = ufl.conditional(ufl.gt(entry, i - 0.5), piece, result)
        return result

    def _entries(self, values: Mapping, name: str) -> NDArray:
        """Find the entry of a dict that holds in each owned cell: that of the innermost region."""
        tags = record_of(self.domain).regions
        codes = tags.codes[self._cells]
        used = np.flatnonzero(
            self.mesh.comm.allreduce(np.bincount(codes, minlength=len(tags.table)))
        )
        groups = [set(range(-1, len(tags.table))) if k == "*" else tags.codes_of(k) for k in values]
        entries = np.zeros(len(tags.table), dtype=int)
        for code in used:
            holders = [i for i, group in enumerate(groups) if code in group]
            inner = [i for i in holders if all(groups[i] < groups[j] for j in holders if j != i)]
            if not holders:
                missing = [key for key in tags.keys if code in tags.codes_of(key)]
                where = f"region {listing(missing)}" if missing else "the cells outside all regions"
                raise InputError(f"{name} has no value for {where}; the key '*' covers the rest")
            if not inner:
                keys = listing(list(values)[i] for i in holders)
                raise InputError(f"{name} has several values where the regions {keys} overlap")
            entries[code] = inner[0]
        return entries[codes]

    def _check(self, request: _Request, expression: Expr) -> None:
        """Refuse an expression that is out of range at a quadrature point."""
        d = self.domain.dim
        cell = self.mesh.basix_cell()
        entities = self._cells if request.sides is None else request.sides
        if request.sides is not None:
            cell = basix.cell.subentity_types(cell)[d - 1][0]
        cells = entities if entities.ndim == 1 else entities[:, 0]
        compiled = None
        if isinstance(expression, fem.Function) and expression.ufl_element().degree == 0:
            constants = forms.cell_values(expression)
        else:
            points, _ = basix.make_quadrature(cell, 6)
            compiled = jit.compile_expression(self.mesh, expression, points)
        for batch in np.array_split(np.arange(len(cells)), 1 + len(cells) // EVALUATION_BATCH):
            if compiled is None:
                values = constants[cells[batch]]
            else:
                values = compiled.eval(self.mesh, entities[batch])
            per_entity = values.shape[1]
            values = values.reshape(-1, *expression.ufl_shape)
            if (bad := np.flatnonzero(request.allowed.violations(values))[:1]).size:
                break
        culprit = entities[batch[bad // per_entity]]
        if culprit.ndim == 2:
            culprit = geometry.cell_facets(self.mesh)[*culprit.T]
        value = first_row(self.mesh.comm, values[bad])
        if place := geometry.describe_first(self.mesh, d + 1 - entities.ndim, culprit):
            raise request.allowed.refusal(request.name, np.asarray(value), f" near {place}")
