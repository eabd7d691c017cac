"""A UFL expression of x, evaluated by NumPy at any points, so that nothing is compiled."""

from collections.abc import Callable
from functools import partial
from typing import Self

import numpy as np
from numpy.typing import NDArray
from ufl.algorithms.analysis import extract_constants
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.domain import extract_unique_domain

from mixedflows.fem.forms import Expr
from mixedflows.fem.tabulated.graph import Graph, Leaf, Routine, UnsupportedError
from mixedflows.fem.tabulated.program import Scalars

COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne", "min_value", "max_value"}
"""The operations that change their branch where their two operands are equal."""


class Formula:
    """An expression that holds x and constants alone.

    Attributes:
        shape: That of its values.
        switches: Evaluates the functions at whose zeros it changes its branch, if there are any.
    """

    def __init__(self, expression: Expr) -> None:
        shape = expression.ufl_shape
        self._constants = extract_constants(expression)
        lowered = apply_derivatives(remove_complex_nodes(apply_algebra_lowering(expression)))
        graph = Graph()
        names = {constant: ("constant", i) for i, constant in enumerate(self._constants)}
        node_of = Scalars(graph, names, extract_unique_domain(expression))
        routine = graph.routine({i: node_of(lowered, i, {}) for i in np.ndindex(shape)})
        for kind, *rest in graph.leaves(routine.outputs.values()):
            if kind != "constant" and (kind != "x" or any(rest[-1])):  # A Jacobian is one of x's.
                raise UnsupportedError(kind)
        self.shape = shape
        self._routine = routine

        levels = []
        for _, operation, operands, _ in routine.steps:
            if operation in COMPARISONS:
                negative = graph.apply("product", graph.number(-1), operands[1])
                levels.append(graph.apply("sum", operands[0], negative))
            elif operation in {"abs", "sign"}:
                levels.append(operands[0])
        self.switches: Callable[[NDArray], NDArray] | None = None
        if levels:
            routine = graph.routine({(i,): level for i, level in enumerate(levels)})
            self.switches = partial(_evaluate, routine, self._constants, (len(levels),))

    @classmethod
    def of(cls, expression: Expr) -> Self | None:
        """Translate an expression, or return None if it holds what only a mesh can evaluate."""
        try:
            return cls(expression)
        except UnsupportedError:
            return None

    def __call__(self, x: NDArray) -> NDArray[np.float64]:
        """Evaluate at the columns of x. The points are the last axis of the result."""
        return _evaluate(self._routine, self._constants, self.shape, x)


def _evaluate(
    routine: Routine, constants: list, shape: tuple[int, ...], x: NDArray
) -> NDArray[np.float64]:
    def leaf(key: Leaf) -> NDArray:
        kind, number, component, *_ = key
        return x[component] if kind == "x" else constants[number].value.flat[component]

    result = np.empty((*shape, x.shape[1]))
    for component, values in routine(leaf).items():
        result[component] = values
    return result
