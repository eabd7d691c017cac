"""A linear form and its derivative, as the factors of the basis functions at quadrature points.

On the reference cell, an integrand is a sum of terms `factor * v`, and its derivative a sum of
terms `factor * v * u`, where v and u are components of basis functions or of their derivatives.
"""

import hashlib
import os
import pickle
import tempfile
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, reduce
from pathlib import Path
from typing import Any

import basix
import dolfinx.jit
import numpy as np
import ufl
import ufl.classes as uc
from numpy.typing import NDArray
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_function_pullbacks import apply_function_pullbacks
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.algorithms.apply_integral_scaling import apply_integral_scaling
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from mixedflows.fem.tabulated.graph import Graph, Routine, UnsupportedError
from mixedflows.fem.tabulated.tables import REFERENCE, VERTICES, Rule

type Basis = tuple[int, int, tuple[int, ...]]
"""The number of a space, a component, and how often it is differentiated along each axis."""

type Pair = tuple[int, int]


@dataclass(frozen=True, eq=False)
class Program:
    """The routines of a form, one for each of its measures.

    Attributes:
        vectors: The factors of the form itself.
        matrices: Those of its derivative.
        updates: Those of the blocks that change.
        changing: Those blocks, by row and column.
        mirrored: The blocks that are left out, since they are the transposes of others.
        mixing: For blocks that are Kronecker products, the matrix among the components. The
            routines hold only the first component.
    """

    vectors: list[Routine[Basis]]
    matrices: list[Routine[tuple[Basis, Basis]]]
    updates: list[Routine[tuple[Basis, Basis]]]
    changing: set[Pair]
    mirrored: set[Pair]
    mixing: dict[Pair, NDArray]


_programs: dict[str, Program | str] = {}
"""By signature, the program or what the form holds that stands in the way."""


def program(
    form: ufl.Form, measures: Sequence[Sequence[int]], unknowns: Sequence[Any], varying: Sequence
) -> Program:
    """Return the program of a form, from this process's memory or the cache on disk if it can.

    Args:
        form: A functional, or linear in the test functions of one space or of several.
        measures: The positions of its integrals, grouped by their measure.
        unknowns: The coefficients to differentiate by.
        varying: The other coefficients and constants that change from one assembly to the next.
    """
    names: dict[Any, tuple] = {c: ("coefficient", i) for i, c in enumerate(form.coefficients())}
    names |= {c: ("constant", i) for i, c in enumerate(form.constants())}
    columns = {names[u]: j for j, u in enumerate(unknowns) if u in names}
    changing = sorted({*columns, *(names[c] for c in varying if c in names)})
    identity = _version(), form.signature(), measures, columns, changing
    key = hashlib.sha1(repr(identity).encode()).hexdigest()
    if key not in _programs:
        path = Path(dolfinx.jit.get_options()["cache_dir"], "mixedflows", "tabulated", key)
        try:
            _programs[key] = pickle.loads(path.read_bytes())
        except (OSError, pickle.UnpicklingError, EOFError):
            try:
                _programs[key] = _derive(form, measures, names, columns, set(changing))
            except UnsupportedError as error:
                _programs[key] = str(error)
            _store(path, pickle.dumps(_programs[key]))
    if isinstance(found := _programs[key], str):
        raise UnsupportedError(found)
    return found


@cache
def _version() -> str:
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return hashlib.sha1(b"".join(sources)).hexdigest() + ufl.__version__


def _store(path: Path, data: bytes) -> None:
    with suppress(OSError):  # The cache may be read-only.
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as scratch:
            scratch.write(data)
        os.chmod(scratch.name, 0o644)
        os.replace(scratch.name, path)


def _derive(
    form: ufl.Form,
    measures: Sequence[Sequence[int]],
    names: dict[Any, tuple],
    columns: dict[tuple, int],
    varying: set[tuple],
) -> Program:
    graph = Graph()
    vectors = []
    tests = {("test", v.part() or 0) for v in form.arguments()}
    blocks: dict[Pair, dict[Any, int]] = defaultdict(dict)
    for m, positions in enumerate(measures):
        integrals = [form.integrals()[i] for i in positions]
        whole = integrals[0].reconstruct(integrand=sum(i.integrand() for i in integrals))
        scalars = Scalars(graph, names, whole.ufl_domain(), _inner_points(whole))
        integrand = scalars(_on_reference_cell(whole), (), {})
        # The integrand is linear in the tests, so its gradient by them holds their factors.
        factors = {v[1:]: node for v, node in graph.gradient(integrand, tests).items()}
        vectors.append(graph.routine(factors if tests else {(0, 0, ()): integrand}))
        for v, factor in factors.items() if columns else ():
            for u, node in graph.gradient(factor, columns).items():
                blocks[v[0], columns[u[:2]]][m, v, (columns[u[:2]], *u[2:])] = node

    changing = {
        key
        for key, terms in blocks.items()
        if any(leaf[:2] in varying for leaf in graph.leaves(terms.values()))
    }
    mirrored = {
        (i, j)
        for (i, j), terms in blocks.items()
        if i > j and blocks.get((j, i)) == {(m, u, v): node for (m, v, u), node in terms.items()}
    }
    sizes = {v.part() or 0: v.ufl_element().block_size for v in form.arguments()}
    mixing = {}
    for (i, j), terms in blocks.items():
        square = len(columns) == len(sizes) and sizes[i] == sizes[j] > 1
        if square and (matrix := _mixing(graph, terms, sizes[i])) is not None:
            mixing[i, j] = matrix
            blocks[i, j] = {
                (m, v, u): node for (m, v, u), node in terms.items() if v[1] == u[1] == 0
            }

    def routines(keys: set[Pair]) -> list[Routine]:
        terms = [term for key in sorted(keys - mirrored) for term in blocks[key].items()]
        return [
            graph.routine({(v, u): node for (own, v, u), node in terms if own == m})
            for m in range(len(measures))
        ]

    return Program(vectors, routines(set(blocks)), routines(changing), changing, mirrored, mixing)


def _mixing(graph: Graph, terms: dict[tuple[int, Basis, Basis], int], size: int) -> NDArray | None:
    """Find the matrix C for which a block is the Kronecker product of C and its first component."""
    pairs: dict[Pair, dict] = defaultdict(dict)
    for (m, v, u), node in terms.items():
        pairs[v[1], u[1]][m, v[2], u[2]] = node
    first = pairs.get((0, 0), {})
    matrix = np.zeros((size, size))
    for pair, own in pairs.items():
        if own.keys() != first.keys():
            return None
        ratio, *others = {graph.ratio(node, first[key]) for key, node in own.items()}
        if others or ratio is None:
            return None
        matrix[pair] = ratio
    return matrix


def _inner_points(integral: ufl.Integral) -> NDArray | None:
    """Return the quadrature points of an integral over cells."""
    if integral.integral_type() != "cell":
        return None
    cell = integral.ufl_domain().ufl_coordinate_element().cell_type
    return Rule(cell, integral.metadata()["quadrature_degree"], on_sides=False).points[0]


def _on_reference_cell(integral: ufl.Integral) -> ufl.core.expr.Expr:
    """Take the steps by which UFL prepares an integrand for a form compiler."""
    integral = apply_derivatives(remove_complex_nodes(apply_algebra_lowering(integral)))
    integral = apply_integral_scaling(apply_function_pullbacks(integral))
    for _ in range(2):  # Derivatives of the Piola map bring in more geometry.
        integral = apply_derivatives(apply_geometry_lowering(integral, (uc.Jacobian,)))
    return remove_complex_nodes(integral).integrand()


class Scalars:
    """Turns components of UFL expressions into nodes of a graph.

    With the points of a rule inside the cell, it takes the quadrature elements of that rule too.
    """

    def __init__(
        self, graph: Graph, names: dict[Any, tuple], mesh: ufl.Mesh, points: NDArray | None = None
    ) -> None:
        self._points = np.zeros(0) if points is None else points
        self._graph = graph
        self._names = names
        self._mesh = mesh
        self._known: dict[tuple, int] = {}

    def __call__(self, expr: Any, component: tuple[int, ...], indices: dict[int, int]) -> int:
        """Return the node of a component, given the values of the free indices."""
        key = id(expr), component, *(indices[i] for i in expr.ufl_free_indices)
        if key not in self._known:
            self._known[key] = self._convert(expr, component, indices)
        return self._known[key]

    def _convert(self, expr: Any, component: tuple[int, ...], indices: dict[int, int]) -> int:
        graph = self._graph
        operands = expr.ufl_operands
        match expr:
            case uc.Indexed():
                own = (
                    indices[i.count()] if isinstance(i, uc.Index) else int(i) for i in operands[1]
                )
                return self(operands[0], tuple(own), indices)
            case uc.ComponentTensor():
                bound = {i.count(): c for i, c in zip(operands[1], component, strict=True)}
                return self(operands[0], (), indices | bound)
            case uc.IndexSum():
                i = operands[1][0].count()
                terms = (
                    self(operands[0], component, indices | {i: c}) for c in range(expr.dimension())
                )
                return reduce(lambda a, b: graph.apply("sum", a, b), terms)
            case uc.ListTensor():
                return self(operands[component[0]], component[1:], indices)
            case uc.Variable():
                return self(operands[0], component, indices)
            case uc.Terminal() | uc.ReferenceValue() | uc.ReferenceGrad():
                return self._terminal(expr, component)
        nodes = (self(o, component if o.ufl_shape else (), indices) for o in operands)
        return graph.apply(expr._ufl_handler_name_, *nodes)

    def _terminal(self, expr: Any, component: tuple[int, ...]) -> int:
        graph = self._graph
        axes = []
        while isinstance(expr, uc.ReferenceGrad):
            axes.append(component[-1])
            expr = expr.ufl_operands[0]
            component = component[:-1]
        flat = int(np.ravel_multi_index(component, expr.ufl_shape)) if component else 0
        match expr:
            case uc.Zero():
                return graph.zero
            case uc.ScalarValue():
                return graph.number(expr.value())
            case uc.Identity():
                return graph.number(component[0] == component[1])
            case uc.QuadratureWeight():  # The tables hold the weights.
                return graph.one
            case uc.Constant():
                return graph.leaf(*self._names[expr], flat)
            case uc.ReferenceValue():
                [function] = expr.ufl_operands
                name = self._names.get(function) or ("test", function.part() or 0)
                return self._tabulated(name, function.ufl_element(), flat, axes)
            case uc.GeometricQuantity() if ufl.domain.extract_unique_domain(expr) == self._mesh:
                kind = type(expr).__name__
                element = self._mesh.ufl_coordinate_element()
                if kind in {"Jacobian", "SpatialCoordinate"}:
                    return self._tabulated(("x", 0), element, component[0], [*axes, *component[1:]])
                if kind in REFERENCE or kind in VERTICES:
                    return graph.leaf("geometry", kind, *component)
        raise UnsupportedError(type(expr).__name__)

    def _tabulated(self, name: tuple, element: Any, component: int, axes: list[int]) -> int:
        if element.is_mixed or element.is_symmetric:
            raise UnsupportedError(str(element))
        if element.is_quadrature:
            if axes or not np.array_equal(element.custom_quadrature()[0], self._points):
                raise UnsupportedError("a quadrature element off its points")
        elif element.basix_element.polyset_type != basix.PolysetType.standard:
            raise UnsupportedError("a macro element, which is no polynomial in a cell")
        if len(axes) > element.embedded_superdegree:
            return self._graph.zero
        counts = tuple(map(axes.count, range(element.cell.topological_dimension)))
        return self._graph.leaf(*name, component, counts)
