"""Reverse-mode automatic differentiation of scalar expressions, evaluated on NumPy arrays.

Common subexpressions are eliminated by polynomial identity testing (after Schwartz and Zippel).
Every node has a fingerprint: its value modulo a large prime, with arbitrary numbers for the leaves
and for the results of functions that are not rational. Nodes with one fingerprint are one node. So
terms that cancel drop out, and a form's symmetry shows, however the form was written.
"""

import hashlib
import math
from collections.abc import Callable, Container, Hashable, Iterable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

PRIME = 2**128 - 159
"""Unlike a Mersenne prime, it tells apart the powers of two that floats are made of."""

type Leaf = tuple[Any, ...]
"""The kind of an input, and what tells it from the others of that kind."""


class UnsupportedError(Exception):
    """A form holds something that only the form compiler can assemble."""


FUNCTIONS: dict[str, Callable[..., NDArray]] = {
    "sum": np.add,
    "product": np.multiply,
    "division": np.divide,
    "power": np.power,
    "conditional": np.where,
    "min_value": np.minimum,
    "max_value": np.maximum,
    "ln": np.log,
    "erf": special.erf,
    **{f"bessel_{kind}": getattr(special, f"{kind}v") for kind in "jyik"},
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "and_condition": np.logical_and,
    "or_condition": np.logical_or,
    "not_condition": np.logical_not,
    **{name: getattr(np, name) for name in ("abs", "sign", "sqrt", "exp", "atan2")},
    **{f: getattr(np, f) for g in ("sin", "cos", "tan") for f in (g, f"a{g}", f"{g}h")},
}
"""By UFL's names for them."""


@dataclass(frozen=True, eq=False)
class Routine[K]:
    """The steps that evaluate some nodes.

    Attributes:
        steps: A node, its operation, its operands, and the nodes that are then no longer needed.
        outputs: The nodes, by the caller's keys.
    """

    steps: list[tuple[int, str, tuple, list[int]]]
    outputs: dict[K, int]

    def __call__(self, leaf: Callable[[Leaf], NDArray]) -> dict[K, NDArray]:
        """Evaluate the outputs, given a way to evaluate the leaves."""
        values: dict[int, Any] = {}
        with np.errstate(all="ignore"):  # Both branches of a conditional are evaluated.
            for node, operation, operands, dead in self.steps:
                if operation == "leaf":
                    values[node] = leaf(operands)
                elif operation == "number":
                    values[node] = operands[0]
                else:
                    values[node] = FUNCTIONS[operation](*map(values.__getitem__, operands))
                for other in dead:
                    del values[other]
        return {key: values[node] for key, node in self.outputs.items()}


class Graph:
    """An expression graph. A node is known by its index, which is above those of its operands."""

    def __init__(self) -> None:
        self._nodes: list[tuple[str, tuple]] = []
        self._fingerprints: list[int] = []
        self._by_fingerprint: dict[int, int] = {}
        self.zero = self.number(0)
        self.one = self.number(1)

    def number(self, value: float) -> int:
        """Return the node of a number."""
        exact = _residue(Fraction(value)) if math.isfinite(value) else _arbitrary(value)
        return self._insert("number", (float(value),), exact)

    def leaf(self, *key: Hashable) -> int:
        """Return the node of an input."""
        return self._insert("leaf", key, _arbitrary(key))

    def apply(self, operation: str, *operands: int) -> int:
        """Return the node of one of the `FUNCTIONS` of other nodes."""
        if operation not in FUNCTIONS:
            raise UnsupportedError(operation)
        fingerprints = [self._fingerprints[operand] for operand in operands]
        match operation, fingerprints:
            case "sum", [a, b]:
                value = a + b
            case "product", [a, b]:
                value = a * b
            case "division", [a, b] if b:
                value = a * pow(b, -1, PRIME)
            case "power", [_, 1]:
                return operands[0]
            case "power", [_, 2]:
                return self.apply("product", operands[0], operands[0])
            case "conditional", [_, a, b] if a == b:
                value = a
            case _:
                value = _arbitrary((operation, fingerprints))
        return self._insert(operation, operands, value % PRIME)

    def ratio(self, a: int, b: int) -> float | None:
        """Return a / b if that is a simple fraction whatever the inputs."""
        if not self._fingerprints[b]:
            return None
        return _SIMPLE.get(self._fingerprints[a] * pow(self._fingerprints[b], -1, PRIME) % PRIME)

    def leaves(self, nodes: Iterable[int]) -> set[Leaf]:
        """Return the inputs that some nodes depend on."""
        steps = (self._nodes[node] for node in self._needed(nodes))
        return {operands for operation, operands in steps if operation == "leaf"}

    def gradient(self, output: int, variables: Container[tuple]) -> dict[Leaf, int]:
        """Differentiate a node by each leaf whose first two entries are among the variables."""
        order = self._needed([output])
        varying: set[int] = set()
        for node in order:
            operation, operands = self._nodes[node]
            if operands[:2] in variables if operation == "leaf" else self._any(node, varying):
                varying.add(node)
        adjoints = {output: self.one} if output in varying else {}
        gradient = {}
        for node in reversed(order):
            if (adjoint := adjoints.get(node, self.zero)) == self.zero:
                continue
            operation, operands = self._nodes[node]
            if operation == "leaf":
                gradient[operands] = adjoint
                continue
            for position, operand in enumerate(operands):
                if operand in varying:
                    term = self._chain(node, position, adjoint)
                    adjoints[operand] = self.apply("sum", adjoints.get(operand, self.zero), term)
        return gradient

    def routine[K](self, outputs: dict[K, int]) -> Routine[K]:
        """Make the routine that evaluates some nodes."""
        steps = []
        alive = set(outputs.values())
        # Going backwards, an operand that is not yet alive has its last use here.
        for node in reversed(self._needed(alive)):
            dead = list(set(self._operands(node)) - alive)
            alive.update(dead)
            steps.append((node, *self._nodes[node], dead))
        return Routine(steps[::-1], outputs)

    def _chain(self, node: int, position: int, adjoint: int) -> int:
        """Multiply an adjoint by the derivative of a node by one of its operands."""
        operation, operands = self._nodes[node]
        f = self.apply
        x = operands[position]
        number = self.number
        match operation, position:
            case "sum", _:
                return adjoint
            case "conditional", 0:
                return self.zero
            case "conditional", _:
                branches = (adjoint, self.zero) if position == 1 else (self.zero, adjoint)
                return f("conditional", operands[0], *branches)
            case (("min_value" | "max_value"), _):
                first = f("lt" if operation == "min_value" else "gt", *operands)
                branches = (self.zero, adjoint) if position else (adjoint, self.zero)
                return f("conditional", first, *branches)
            case "division", 0:
                return f("division", adjoint, operands[1])
            case "division", 1:
                derivative = f("product", number(-1), f("division", node, x))
            case "product", _:
                derivative = operands[1 - position]
            case "power", 0:
                lowered = f("sum", operands[1], number(-1))
                derivative = f("product", operands[1], f("power", x, lowered))
            case "power", 1:
                derivative = f("product", node, f("ln", operands[0]))
            case "abs", _:
                derivative = f("sign", x)
            case "sqrt", _:
                derivative = f("division", number(0.5), node)
            case "exp", _:
                derivative = node
            case "ln", _:
                derivative = f("division", self.one, x)
            case "tanh", _:
                derivative = f("power", f("cosh", x), number(-2))
            case _:
                raise UnsupportedError(f"the derivative of {operation}")
        return f("product", adjoint, derivative)

    def _insert(self, operation: str, operands: tuple, fingerprint: int) -> int:
        if fingerprint not in self._by_fingerprint:
            self._by_fingerprint[fingerprint] = len(self._nodes)
            self._nodes.append((operation, operands))
            self._fingerprints.append(fingerprint)
        return self._by_fingerprint[fingerprint]

    def _operands(self, node: int) -> tuple[int, ...]:
        operation, operands = self._nodes[node]
        return () if operation in {"leaf", "number"} else operands

    def _any(self, node: int, among: set[int]) -> bool:
        return not among.isdisjoint(self._operands(node))

    def _needed(self, outputs: Iterable[int]) -> list[int]:
        """List some nodes and all that they depend on, in order."""
        found = set(outputs)
        waiting = list(found)
        while waiting:
            new = set(self._operands(waiting.pop())) - found
            found |= new
            waiting += new
        return sorted(found)


def _residue(value: Fraction) -> int:
    return value.numerator * pow(value.denominator, -1, PRIME) % PRIME


def _arbitrary(seed: object) -> int:
    return int.from_bytes(hashlib.sha1(repr(seed).encode()).digest()) % PRIME


_SIMPLE = {_residue(Fraction(p, q)): p / q for p in range(-6, 7) for q in range(1, 7)}
