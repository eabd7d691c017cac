"""The cells' vectors and matrices of a form, as products of its factors with tabulated bases.

This is assembly by quadrature, written as matrix products over batches of cells. Where no factor
varies within a cell it is the tensor representation (after Kirby and Logg, 2006): reference
matrices, times a few numbers for each cell.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any, Self

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from mixedflows.fem.dense import multiply
from mixedflows.fem.jit import Entities
from mixedflows.fem.tabulated.graph import Leaf, Routine, UnsupportedError
from mixedflows.fem.tabulated.program import Basis, Pair, program
from mixedflows.fem.tabulated.tables import REFERENCE, VERTICES, CellDofs, Rule, table

POINTS = 12_000
"""Cells are taken in batches of about so many quadrature points, whose values stay in the cache."""

MOST_CELLS = 4096
"""The largest batch, however few points its cells have."""


@dataclass(frozen=True, eq=False)
class CellMatrices:
    """One dense matrix a cell: `values`, or the Kronecker product of `mixing` with them."""

    values: NDArray[np.float64]
    mixing: NDArray[np.float64] | None = None

    def __getitem__(self, cells: slice) -> Self:
        return type(self)(self.values[cells], self.mixing)

    def __matmul__(self, other: NDArray) -> NDArray[np.float64]:
        """Multiply one matrix a cell."""
        if self.mixing is None:
            return self.values @ other
        count, rows, columns = other.shape
        size = len(self.mixing)
        mixed = self.mixing @ other.reshape(count, size, rows // size * columns)
        product = self.values[:, None] @ mixed.reshape(count, size, rows // size, columns)
        return product.reshape(other.shape)

    def apply(self, vectors: NDArray) -> NDArray[np.float64]:
        """Multiply one vector a cell."""
        if self.mixing is None:
            return multiply(self.values, vectors)
        components = vectors.reshape(len(vectors), len(self.mixing), self.values.shape[2])
        return (self.mixing @ components @ self.values.mT).reshape(vectors.shape)

    def apply_squares(self, vectors: NDArray) -> NDArray[np.float64]:
        """Multiply one vector a cell by the squares of the entries."""
        if self.mixing is None:
            return np.einsum("cij,cij,cj->ci", self.values, self.values, vectors)
        return self.map(np.square).apply(vectors)

    def map(self, function: Any) -> Self:
        """Apply to both factors a function that Kronecker products commute with."""
        mixing = None if self.mixing is None else function(self.mixing)
        return type(self)(function(self.values), mixing)

    @property
    def dense(self) -> NDArray:
        """The matrices themselves."""
        return self.values if self.mixing is None else np.kron(self.mixing, self.values)

    @property
    def diagonal(self) -> NDArray:
        """Their diagonals."""
        values = self.values.diagonal(axis1=1, axis2=2)
        return values if self.mixing is None else np.kron(self.mixing.diagonal(), values)


class TabulatedForm:
    """A functional, or a linear form and its derivative by some unknowns. Collective.

    Args:
        form: With integrals over cells and over their sides, each of a stated degree.
        cells: The mesh's dofs.
        unknowns: The functions to differentiate by.
        varying: The other functions and constants that change from one assembly to the next.

    Attributes:
        spaces: Those of the test functions, by number.
        changing: The blocks of the derivative that hold an unknown or what varies.

    Raises:
        UnsupportedError: The form needs the form compiler.
    """

    def __init__(
        self,
        form: ufl.Form,
        cells: CellDofs,
        unknowns: Sequence[fem.Function] = (),
        varying: Sequence[object] = (),
    ) -> None:
        self.cells = cells
        self._columns = [unknown.function_space for unknown in unknowns]
        groups = defaultdict(list)
        for position, integral in enumerate(form.integrals()):
            groups[_rule(cells, integral), id(integral.subdomain_data())].append(position)
        self._measures = [
            _split(rule, *_entities(cells, form.integrals()[positions[0]]))
            for (rule, _), positions in groups.items()
        ]
        self.spaces = {v.part() or 0: v.ufl_function_space() for v in form.arguments()}
        self._coefficients = form.coefficients()
        self._constants = form.constants()
        for space in *self.spaces.values(), *(f.function_space for f in self._coefficients):
            cells.admit(space)
        self._program = program(form, list(groups.values()), unknowns, varying)
        self.changing = self._program.changing

    def total(self) -> float:
        """Evaluate this rank's contribution to a functional."""
        return sum(
            np.broadcast_to(factor.sum(axis=2), rule.points.shape[:2]).sum(axis=0) @ rule.own[1]
            for rule, _, _, factors in self._factors(self._program.vectors)
            for factor in factors.values()
        )

    def vectors(self) -> dict[int, NDArray[np.float64]]:
        """Assemble a linear form, as (cells, dofs) for each space."""
        count = self.cells.count
        width = self.cells.width
        results = {i: np.zeros((count, width(V))) for i, V in self.spaces.items()}
        elements = {i: V.ufl_element() for i, V in self.spaces.items()}
        for rule, _, cells, factors in self._factors(self._program.vectors):
            for (i, *basis), factor in factors.items():
                dofs, weighted = _weighted(elements[i], rule, *basis, factor.shape[:2])
                results[i][cells, dofs] += factor.reshape(-1, factor.shape[2]).T @ weighted
        return results

    def matrices(self, earlier: dict[Pair, CellMatrices] | None = None) -> dict[Pair, CellMatrices]:
        """Assemble the blocks of the derivative; given earlier ones, only those that change."""
        code = self._program
        width = self.cells.width
        routines = code.matrices if earlier is None else code.updates
        blocks = dict(earlier or {})
        for i, j in {(v[0], u[0]) for routine in routines for v, u in routine.outputs}:
            mixing = code.mixing.get((i, j))
            size = 1 if mixing is None else len(mixing)
            shape = width(self.spaces[i]) // size, width(self._columns[j]) // size
            blocks[i, j] = CellMatrices(np.zeros((self.cells.count, *shape)), mixing)
        rows = tuple(self.spaces[i].ufl_element() for i in range(len(self.spaces)))
        columns = tuple(V.ufl_element() for V in self._columns)
        for rule, routine, cells, factors in self._factors(routines):
            for product in _products(routine, rule, rows, columns):
                target = blocks[product.block].values
                target[cells, product.rows, product.columns] += product(factors)
        return blocks | {(i, j): blocks[j, i].map(np.matrix_transpose) for i, j in code.mirrored}

    def _factors[K](
        self, routines: Sequence[Routine[K]]
    ) -> Iterator[tuple[Rule, Routine[K], slice | NDArray, dict[K, NDArray]]]:
        """Evaluate the routine of each measure, batch by batch."""

        @cache
        def values(i: int) -> NDArray[np.float64]:
            return self.cells.values(
                self._coefficients[i].function_space, self._coefficients[i].x.array
            )

        pairs = zip(routines, self._measures, strict=True)
        for routine, rule, listed, sides in ((r, *part) for r, parts in pairs for part in parts):
            count = self.cells.owned if listed is None else len(listed)
            size = min(max(POINTS // rule.points[..., 0].size, 1), MOST_CELLS)
            for start in range(0, count if routine.outputs else 0, size):
                batch = slice(start, min(start + size, count))
                cells = batch if listed is None else listed[batch]
                factors = routine(partial(self._leaf, values, rule, cells))
                for key, factor in factors.items():
                    if sides is not None:
                        factor = np.where(sides[..., batch], factor, 0) * sides[..., batch]
                    if np.shape(factor)[2:] != (batch.stop - start,):
                        factor = factor * np.ones((1, 1, batch.stop - start))
                    factors[key] = factor
                yield rule, routine, cells, factors

    def _leaf(self, values: Any, rule: Rule, cells: slice | NDArray, leaf: Leaf) -> NDArray:
        """Evaluate an input of a routine."""
        mesh = self.cells.mesh
        match leaf:
            case "constant", i, component:
                return self._constants[i].value.flat[component]
            case "coefficient", i, component, axes:
                element = self._coefficients[i].ufl_element()
                dofs = values(i)
            case "x", _, component, axes:
                element = mesh.ufl_domain().ufl_coordinate_element()
                dofs = self.cells.coordinates
            case "geometry", name, row, axis if name in VERTICES:
                weights = VERTICES[name](rule.cell)[row]
                x = self.cells.coordinates
                first = axis * x.shape[1] // mesh.geometry.dim
                return (x[cells, first : first + len(weights)] @ weights)[None, None]
            case "geometry", name, *entry:
                return np.asarray(REFERENCE[name](rule))[:, :, *entry, None]
        own, basis = table(element, rule, component, axes)
        return (basis.reshape(-1, basis.shape[2]) @ dofs[cells, own].T).reshape(
            *basis.shape[:2], -1
        )


def tabulate(form: ufl.Form, cells: CellDofs, *arguments: Sequence) -> TabulatedForm | None:
    """Make a `TabulatedForm`, or return None if the form needs the form compiler."""
    try:
        return TabulatedForm(form, cells, *arguments)
    except UnsupportedError:
        return None


def _rule(cells: CellDofs, integral: ufl.Integral) -> Rule:
    kind = integral.integral_type()
    metadata = integral.metadata()
    if kind not in {"cell", "exterior_facet"} or set(metadata) != {"quadrature_degree"}:
        raise UnsupportedError(f"the measure {kind} with {metadata}")
    if integral.ufl_domain() != cells.mesh.ufl_domain() or cells.mesh.geometry.dim != cells.dim:
        raise UnsupportedError("a measure on a surface or on another mesh")
    return _shared(Rule(cells.mesh.basix_cell(), metadata["quadrature_degree"], kind != "cell"))


@cache
def _shared(rule: Rule) -> Rule:
    """Return the first of equal rules, which has its points already."""
    return rule


def _entities(cells: CellDofs, integral: ufl.Integral) -> tuple[NDArray | None, NDArray | None]:
    """Return a measure's cells and, shaped like values, how often it counts each of their sides.

    None stands for all owned cells, and for once.
    """
    data = integral.subdomain_data()
    on_sides = integral.integral_type() != "cell"
    if not on_sides and integral.subdomain_id() == "everywhere":
        return None, None
    if not isinstance(data, Entities):
        raise UnsupportedError("a measure with mesh tags")
    if not on_sides:
        return data.indices, None
    rows = data.indices.reshape(-1, 2)
    listed, positions = np.unique(rows[:, 0], return_inverse=True)
    shape = cells.dim + 1, 1, len(listed)
    # Count the (side, cell) pairs by their index in a flattened array of that shape.
    counts = np.bincount(rows[:, 1] * len(listed) + positions, minlength=np.prod(shape))
    if (counts == 1).all() and np.array_equal(listed, np.arange(cells.owned)):
        return None, None
    return listed, counts.reshape(shape)


def _split(
    rule: Rule, listed: NDArray | None, counts: NDArray | None
) -> list[tuple[Rule, NDArray | None, NDArray | None]]:
    """Take a large boundary side by side, so that no cell is evaluated on all of its sides."""
    if listed is None or counts is None or len(listed) * rule.points[..., 0].size < POINTS:
        return [(rule, listed, counts)]
    return [
        (_shared(replace(rule, side=side)), listed[row > 0], row[None, None, row > 0])
        for side, [row] in enumerate(counts)
    ]


@cache
def _weighted(
    element: Any, rule: Rule, component: int, axes: tuple[int, ...], shape: tuple[int, int]
) -> tuple[slice, NDArray]:
    """Return a table with the rule's weights, summed along the axes where a factor is constant."""
    dofs, values = table(element, rule, component, axes)
    constant = tuple(axis for axis in range(2) if shape[axis] == 1)
    values = (rule.own[1][:, None] * values).sum(axis=constant)
    return dofs, values.reshape(-1, dofs.stop - dofs.start)


class _Product:
    """The terms of a derivative that fall on one run of rows and one of columns."""

    def __init__(self, rule: Rule, terms: list[tuple[Basis, Basis]], elements: tuple) -> None:
        self._terms = terms
        self._weights = rule.own[1]
        self._shape = rule.points.shape[:2]
        self.block = terms[0][0][0], terms[0][1][0]
        runs = []
        self._tables = []
        self._positions = []
        for element, bases in zip(elements, zip(*terms, strict=True), strict=True):
            distinct = list(dict.fromkeys(bases))
            found = [table(element, rule, *basis[1:]) for basis in distinct]
            full = [np.broadcast_to(values, (*self._shape, values.shape[2])) for _, values in found]
            runs.append(found[0][0])
            self._tables.append(np.stack(full, axis=2))  # (sides, points, distinct, dofs)
            self._positions.append([distinct.index(basis) for basis in bases])
        self.rows, self.columns = runs

    def __call__(self, factors: dict[tuple[Basis, Basis], NDArray]) -> NDArray[np.float64]:
        """Return the cells' matrices."""
        own = [factors[term] for term in self._terms]
        count = own[0].shape[2]
        tests, trials = self._tables
        if all(factor.shape[1] == 1 for factor in own):
            stacked = np.empty((len(own), self._shape[0], count))
            for row, factor in zip(stacked, own, strict=True):
                row[:] = factor[:, 0]
            matrices = stacked.reshape(-1, count).T @ self._integrals
            return matrices.reshape(count, tests.shape[3], trials.shape[3])
        # Sum over one side's bases point by point, then over the points and the other side's.
        first, last, swapped = self._stages
        points = len(first)
        inner = first.shape[1]
        outer = last.shape[1] // len(first)
        stacked = np.zeros((*self._shape, inner, outer, count))
        for factor, *places in zip(own, *self._positions, strict=True):
            stacked[:, :, *(places if swapped else places[::-1])] = factor
        partial_sums = stacked.reshape(points, inner, -1).mT @ first
        matrices = (last @ partial_sums.reshape(points * outer, -1)).reshape(len(last), count, -1)
        return matrices.transpose((1, 2, 0) if swapped else (1, 0, 2))

    @cached_property
    def _integrals(self) -> NDArray[np.float64]:
        """The reference matrix of each term on each side, as rows."""
        tests, trials = (
            values[:, :, positions].transpose(2, 0, 1, 3)
            for values, positions in zip(self._tables, self._positions, strict=True)
        )
        integrals = tests.mT @ (self._weights[:, None] * trials)
        return integrals.reshape(len(self._terms) * self._shape[0], -1)

    @cached_property
    def _stages(self) -> tuple[NDArray, NDArray, bool]:
        """The tables of the two sums, in the order that leaves less between them."""
        tests, trials = self._tables
        swapped = trials.shape[2] * tests.shape[3] < tests.shape[2] * trials.shape[3]
        first, last = (tests, trials) if swapped else (trials, tests)
        last = (self._weights[:, None, None] * last).reshape(-1, last.shape[3])
        return first.reshape(-1, *first.shape[2:]), np.ascontiguousarray(last.T), swapped


@cache
def _products(routine: Routine, rule: Rule, rows: tuple, columns: tuple) -> list[_Product]:
    """Group the terms of a routine by the dofs that they fall on."""
    groups = defaultdict(list)
    for v, u in routine.outputs:
        runs = table(rows[v[0]], rule, *v[1:])[0], table(columns[u[0]], rule, *u[1:])[0]
        groups[v[0], u[0], runs[0].start, runs[1].start].append((v, u))
    return [_Product(rule, terms, (rows[i], columns[j])) for (i, j, *_), terms in groups.items()]
