"""The primal-dual Newton method, for a viscosity that falls steeply with the shear rate.

With n the direction of the strain and m = -d ln(viscosity) / d ln|strain|, the derivative of the
stress is viscosity (I - m n (x) n). In a plug m is near one, so it is nearly singular along a
direction that means little there. This method keeps the stress at the quadrature points as a dual
variable, and takes one of the two directions from it (after Chan, Golub and Mulet, 1999, and Rudi,
Shih and Stadler, 2020):

    viscosity (I - m (n (x) q + q (x) n) / 2),    q = stress / (viscosity |strain|), cut to |q| <= 1

That is definite, and tends to the true derivative. Each step then goes as far as the energy falls.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.core.expr import Expr

from mixedflows.domain import geometry
from mixedflows.fem import forms, jit
from mixedflows.solvers.problem import Problem

STEEP = 0.45
"""Where m is less, the problem's own matrix is well conditioned, and converges a step sooner."""

FLAT = 0.1
"""A search ends where the energy has kept at most this share of its first slope."""

STRETCH = 4
"""The factor by which it lengthens or shortens a step, until it has a bracket."""

TRIALS = 40
"""The most lengths that it tries."""


class DualStress:
    """The dual variable of a problem's `viscous_term`. Every method is collective.

    Its arrays are (cells, points, entries): those of the strain, then those of any stabilisation.

    Attributes:
        problem: The same with one more term, which is zero but changes the matrix.
    """

    def __init__(self, problem: Problem) -> None:
        term = problem.viscous_term
        assert term is not None and problem.picard is not None
        mesh = problem.unknowns[0].function_space.mesh
        self._mesh = mesh
        self._cells = np.arange(geometry.owned(mesh, mesh.topology.dim), dtype=np.int32)
        self._newton_weight = problem.picard.weight
        copies = dict(problem.picard.copies)
        added_strain, added_test = term.stabilisation or (None, None)
        strain = ufl.replace(_entries(term.strain), copies)
        whole = ufl.replace(_entries(term.strain, added_strain), copies)
        change = _entries(term.strain) - strain  # It is zero, but its derivative is not.
        self._count = len(strain)
        space = forms.quadrature_space(mesh, term.measure, whole.ufl_shape)
        self._correction = fem.Function(space)
        # The correction is a multiple of q less that of the problem's own matrix.
        own = ufl.as_vector([self._correction[i] for i in range(self._count)])
        added = ufl.dot(strain, change) * ufl.dot(self._correction, _entries(term.test, added_test))
        added += ufl.dot(own, change) * ufl.dot(strain, _entries(term.test))
        self.problem = replace(problem, operator=problem.operator + added * term.measure)
        law = (ufl.replace(value, copies) for value in (term.viscosity, term.thinning))
        points = space.element.interpolation_points
        self._values = jit.compile_expression(mesh, ufl.as_vector([*whole, *law]), points)
        self._stress: NDArray | None = None

    def reset(self) -> None:
        """Forget the stress, so that the matrix is the problem's own."""
        self._stress = None
        self._correction.x.array[:] = 0

    @np.errstate(all="ignore")  # The driver reports a matrix that is not finite.
    def linearise(self) -> None:
        """Set the matrix of the next step, at the present state."""
        self._strain, self._viscosity, self._thinning = self._evaluate()
        size = _length(self._strain[..., : self._count])
        self._direction = n = _quotient(self._strain, size)
        own = float(self._newton_weight) * n  # The q of the problem's own matrix.
        self._guide = own
        if self._stress is not None:
            q = _quotient(self._stress, self._viscosity * size)
            # A stabilisation may be any multiple of the strain, and q must be able to reach that.
            _cut(q[..., : self._count], 1)
            _cut(q[..., self._count :], np.maximum(1, _length(n[..., self._count :])))
            self._guide = np.select([self._thinning > STEEP, self._thinning < 0], [q, n], own)
        correction = _quotient(self._viscosity * self._thinning * (own - self._guide), size)
        correction[..., : self._count] /= 2  # The form holds that part twice, for symmetry.
        nodes = self._correction.function_space.dofmap.list[self._cells]
        self._correction.x.array.reshape(-1, n.shape[2])[nodes] = correction

    @np.errstate(all="ignore")
    def advance(self) -> None:
        """Take the stress that the matrix predicts for the present state, after a whole step."""
        strain = self._evaluate()[0]
        own = np.s_[..., : self._count]
        change = (strain - self._strain)[own]
        n = self._direction[own]
        q = self._guide
        along = np.vecdot(n, change)[..., None] * q
        along[own] = (along[own] + np.vecdot(q[own], change)[..., None] * n) / 2
        self._stress = self._viscosity * (strain - self._thinning * along)

    def _evaluate(self) -> list[NDArray]:
        """Return the strain, the viscosity and m, each as (cells, points, components)."""
        return np.split(self._values.eval(self._mesh, self._cells), [-2, -1], axis=2)


def step_length(slope: Callable[[float], float], first: float) -> float:
    """Find roughly where the energy is least along a step, by bisection of the logarithm.

    Args:
        slope: The energy's slope at a multiple of the step: the residual there, times the step.
        first: The slope at the start.
    """
    shorter = 0.0
    longer = np.inf
    length = 1.0
    for _ in range(TRIALS if first < 0 else 0):
        found = slope(length)
        if abs(found) <= -FLAT * first:
            return length
        if found < 0:
            shorter = length
        else:  # Or not a number.
            longer = length
        if longer == np.inf:
            length *= STRETCH
        else:
            length = (shorter * longer) ** 0.5 if shorter else longer / STRETCH
    return 1.0  # Convection or round-off hides the energy.


def _entries(*tensors: Expr | None) -> Expr:
    """Join the entries of some tensors into one vector."""
    given = (tensor for tensor in tensors if tensor is not None)
    return ufl.as_vector([tensor[i] for tensor in given for i in np.ndindex(tensor.ufl_shape)])


def _cut(vectors: NDArray, limit: NDArray | float) -> None:
    """Shorten, in place, the vectors that are longer than a limit."""
    vectors *= limit / np.maximum(limit, _length(vectors))


def _length(vectors: NDArray) -> NDArray[np.float64]:
    return np.linalg.norm(vectors, axis=2, keepdims=True)


def _quotient(vectors: NDArray, sizes: NDArray) -> NDArray[np.float64]:
    return np.divide(vectors, sizes, out=np.zeros_like(vectors), where=sizes > 0)
