"""Viscosities that depend on s = |grad u|: their checks, and their translation to UFL."""

import operator
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from ufl.classes import Exp, FloatValue, Power, Tanh
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import unique_pre_traversal

from mixedflows.data.functions import symbolic
from mixedflows.exceptions import InputError
from mixedflows.fem import forms
from mixedflows.fem.forms import Expr

type Law = Callable[[Any], Any] | float
"""A function of s, written with plain arithmetic, NumPy or UFL; or a constant."""

PROBES = np.concatenate([[0], np.logspace(-9, 9, 181)])
"""The values of s at which a law must give a positive viscosity."""

NOISE = 1e-7
"""The relative round-off at which a formula that is 0 / 0 at rest is no longer trusted."""

PLATEAU = 1e-3
"""Such a formula has a limit if it changes by less than this over the last decade before that."""

STEEP = 0.75
"""A steep law falls faster than s to minus this power. A yield stress has 1, and blood 0.64."""

LARGEST_EXPONENT = 200
"""No exponential in a law grows beyond this one, so that its derivative stays finite."""


@dataclass(frozen=True)
class Carreau:
    """The viscosity a + b (1 + (relaxation_time s)^2)^c, at s = |grad u|.

    Attributes:
        a: For c < 0, the viscosity at infinite shear.
        b: What the viscosity at rest has beyond that.
        c: Negative for shear thinning. It is (n - 1) / 2 for the power-law index n.
        relaxation_time: The reciprocal of the s at which the viscosity begins to change.
    """

    a: float
    b: float
    c: float
    _: KW_ONLY
    relaxation_time: float = 1

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            least = -0.5 if name == "c" else 0  # Below it, the stress could fall as s grows.
            if not (isinstance(value, Real) and least <= float(value) < np.inf):
                raise InputError(
                    f"Carreau's {name} must be a finite number of at least {least}, not {value!r}"
                )
        if not self.a + self.b:
            raise InputError("Carreau's viscosity at rest, a + b, must be positive")

    def __call__(self, s: Any) -> Any:
        """Return the viscosity at s = |grad u|."""
        return self.a + self.b * (1 + (s * self.relaxation_time) ** 2) ** float(self.c)


def value_at(law: Law, s: float) -> float:
    """Evaluate a law at one number. Near rest, a formula that is 0 / 0 there gives its limit."""
    return _formula_at(law, max(s, least_shear(law)))


def least_shear(law: Law) -> float:
    """Return zero or, for a formula that is 0 / 0 at rest, the s at which it shows its limit.

    Toward rest such a formula loses its digits to cancellation, which its second differences show.
    """
    if not np.isnan(_formula_at(law, 0)):
        return 0.0
    for s in np.logspace(9, -30, 157) / np.e:  # No kink of a law lies at such a number.
        left, middle, right = (_formula_at(law, s * (1 + 1e-6 * k)) for k in (-1, 0, 1))
        if abs(left - 2 * middle + right) > NOISE * abs(middle):
            break
    least, further = (_formula_at(law, factor * s) for factor in (30, 300))
    return float(30 * s) if abs(further - least) <= PLATEAU * least else 0.0


def first_fault(law: Law) -> tuple[float, float] | None:
    """Find an s, with its viscosity, at which a law is not positive, or not finite at rest."""
    least = least_shear(law)
    for s in PROBES:
        viscosity = _formula_at(law, max(s, least))
        if not (viscosity > 0 and (s or viscosity < np.inf)):
            return s, viscosity
    return None


def is_steep(law: Law) -> bool:
    """Tell whether a law anywhere thins so strongly that iterative solvers are likely to stall."""
    s = np.maximum(PROBES[1:], least_shear(law))
    falls = -np.diff(np.log(np.minimum([_formula_at(law, x) for x in s], np.finfo(float).max)))
    return bool((falls > STEEP * np.diff(np.log(s))).any())


def _formula_at(law: Law, s: float) -> float:
    try:
        with np.errstate(all="ignore"):
            return float(law(np.float64(s)) if callable(law) else law)
    except OverflowError:
        return np.inf
    except ZeroDivisionError:  # The functions of UFL and of `math` return plain floats.
        return np.nan
    except Exception as error:
        raise InputError(
            f"viscosity must be Carreau(a, b, c), a number, or a function that maps |grad u| to a "
            f"number; {law!r} fails at |grad u| = {s:.3g} with {error!r}"
        ) from error


def check_law(law: Law) -> None:
    """Refuse a law that is not finite at rest, or not positive."""
    if fault := first_fault(law):
        s, viscosity = fault
        raise InputError(
            f"viscosity must be positive and finite, but is {viscosity:.3g} at |grad u| = "
            f"{s:.3g}" + ("" if s else "; Carreau is a power law that stays so at rest")
        )


def express(mesh: Mesh, law: Law) -> Callable[[Expr], Expr]:
    """Write a law in UFL. Its numbers become constants, so that other values share its code."""
    s = forms.constant(mesh, 0)
    value = _without_overflow(_at_constant(mesh, law, s))
    if least := least_shear(law):
        value = ufl.replace(value, {s: ufl.max_value(s, forms.constant(mesh, least))})
    return lambda shear: ufl.replace(value, {s: shear})


def _without_overflow(value: Expr) -> Expr:
    """Bound the arguments of exp and tanh, whose derivatives would come out as inf / inf."""

    def bounded(node: Expr, *operands: Expr) -> Expr:
        if isinstance(node, Exp):
            return ufl.exp(ufl.min_value(*operands, LARGEST_EXPONENT))
        if isinstance(node, Tanh):
            below = ufl.min_value(*operands, LARGEST_EXPONENT)
            return ufl.tanh(ufl.max_value(below, -LARGEST_EXPONENT))
        return node._ufl_expr_reconstruct_(*operands) if operands else node

    return map_expr_dag(bounded, value)


def _at_constant(mesh: Mesh, law: Law, s: Expr) -> Expr:
    try:
        return _Traced.operand(mesh, law(_Traced(mesh, s)) if callable(law) else law)
    except Exception as not_numpy:
        result = symbolic(mesh, lambda x: law(s))  # type: ignore[operator]
        if isinstance(result, Exception):
            raise InputError(
                "the viscosity law cannot be differentiated: write it with arithmetic and UFL's "
                f"functions ({result!r}), or with NumPy's {', '.join(_FUNCTIONS)} ({not_numpy!r})"
            ) from result
    powers = (node.ufl_operands for node in unique_pre_traversal(result) if isinstance(node, Power))
    exponents = [exponent for _, exponent in powers if isinstance(exponent, FloatValue)]
    return ufl.replace(result, {e: forms.constant(mesh, float(e)) for e in exponents})


_FUNCTIONS: dict[str, Callable] = {
    "sqrt": ufl.sqrt,
    "exp": ufl.exp,
    "log": ufl.ln,
    "tanh": ufl.tanh,
    "arctan": ufl.atan,
    "minimum": ufl.min_value,
    "maximum": ufl.max_value,
}

_ARITHMETIC: dict[str, Callable] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "negative": operator.neg,
    "absolute": operator.abs,
}


class _Traced(np.lib.mixins.NDArrayOperatorsMixin):
    """Stands in for an array, and records in UFL what is done to it."""

    def __init__(self, mesh: Mesh, value: Expr) -> None:
        self.mesh = mesh
        self.value = value

    @staticmethod
    def operand(mesh: Mesh, value: Any) -> Expr:
        return value.value if isinstance(value, _Traced) else forms.constant(mesh, value)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **_: Any) -> "_Traced":
        operands = [self.operand(self.mesh, value) for value in inputs]
        if ufunc is np.power and isinstance(inputs[1], int):  # Whole powers compile to products.
            operands[1] = inputs[1]
        return _Traced(self.mesh, (_FUNCTIONS | _ARITHMETIC)[ufunc.__name__](*operands))
