"""What the solver needs of a system, and of a way to hold and invert its Jacobian."""

import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from mixedflows.runtime.parallel import norm, total
from mixedflows.solvers import petsc
from mixedflows.solvers.ports import Border

ASYMMETRY = 1e-11
"""The largest relative asymmetry that is put down to round-off."""


class AlgebraicSystem(Protocol):
    """Equations in vectors that hold this rank's owned dofs.

    Attributes:
        nullspace: A mode that the equations leave free, or zero.
        pressure_mode: The change of the pressure by a constant, or zero.
    """

    comm: MPI.Intracomm
    global_size: int
    load: NDArray[np.float64]
    state: NDArray[np.float64]
    nullspace: NDArray[np.float64]
    pressure_mode: NDArray[np.float64]

    @property
    def blocks(self) -> Sequence[slice | NDArray]:
        """Where the dofs of each unknown lie in a vector."""

    @property
    def linear(self) -> bool:
        """Whether the Jacobian is the same at every state."""

    def residual(self) -> NDArray[np.float64]:
        """Return the operator less the load, at the present state."""


class Jacobian[S: AlgebraicSystem](ABC):
    """The Jacobian J of a system, as the matrix S J S with a diagonal scaling S.

    S gives every block, or its Schur complement where the block is zero, a diagonal near one.
    Residual norms are then free of units and weigh all equations alike, whatever the coefficients.
    Dofs that do not change have S = 0.

    Attributes:
        matrix: The scaled Jacobian.
        scale: The diagonal of S, fixed at the first assembly.
        solver: The linear solver that does the real work.
        inner_iterations: Those of any Krylov method inside the preconditioner.
        renew: Set it if a preconditioner that is kept from an earlier state is too far off.
        border: The equations of the ports, if the system has any. `matrix` leaves them out.
        failure: Why the preconditioner last gave up, if it did.
    """

    matrix: PETSc.Mat
    scale: NDArray[np.float64]
    solver: PETSc.KSP

    iterative = False
    """Whether it can stall where a factorisation would not."""

    exact = False
    """Whether an iteration or two are expected to solve a linear system."""

    lag = 0.0
    """After a relative Newton step this short, the next may use the same Jacobian."""

    floor = 1e-15
    """The residual, relative to the solution, below which no linear solve is asked to go."""

    def __init__(self, system: S) -> None:
        self.system = system
        self.inner_iterations = 0
        self.renew = True
        self.failure: str | None = None
        self.border: Border | None = None
        self._bordered: PETSc.Mat | None = None

    @property
    def operator(self) -> PETSc.Mat:
        """The scaled derivative of the system's residual: `matrix`, with any border."""
        if self.border is None:
            return self.matrix
        if self._bordered is None:
            this = weakref.proxy(self)  # Python's collector cannot see a cycle through PETSc.
            self._bordered = self.border.operator(lambda: this.matrix)
        return self._bordered

    @abstractmethod
    def update(self) -> None:
        """Assemble at the system's present state."""

    @abstractmethod
    def transpose(self) -> None:
        """Become the transpose, until it is called again."""

    @abstractmethod
    def defaults(self) -> Mapping[str, object]:
        """Return the PETSc options of the linear solver."""

    @abstractmethod
    def attach(self, ksp: PETSc.KSP) -> None:
        """Finish a linear solver that has read its options."""

    @abstractmethod
    def destroy(self) -> None:
        """Free the PETSc objects."""

    def expand(self, step: NDArray) -> NDArray[np.float64]:
        """Turn a vector that the matrix acts on into a change of the unknowns."""
        return self.scale * step

    def restrict(self, residual: NDArray) -> NDArray[np.float64]:
        """Turn a residual into a right-hand side of the matrix."""
        return self.compatible(self.scale * residual)

    def compatible(self, right: NDArray) -> NDArray[np.float64]:
        """Project a right-hand side onto the range of the matrix, if that is singular."""
        return right

    def is_finite(self) -> bool:
        """Tell whether the matrix is free of infinities and NaN."""
        sums = petsc.apply(self.matrix, np.ones(len(self.scale)))
        return not total(self.system.comm, ~np.isfinite(sums))

    def is_symmetric(self) -> bool:
        """Test the matrix for symmetry on two arbitrary vectors."""
        comm = self.system.comm
        x, y = np.random.default_rng(comm.rank).random((2, len(self.scale))) - 0.5
        right = petsc.apply(self.matrix, y)
        left = petsc.apply(self.matrix, x)
        return abs(total(comm, x @ right - y @ left)) <= ASYMMETRY * norm(comm, left)


def scaled(values: NDArray, scale: NDArray) -> NDArray[np.float64]:
    """Return S^-1 times values of the unknowns, with zeros at the dofs that do not change."""
    return np.divide(values, scale, out=np.zeros(np.shape(scale)), where=scale != 0)


def block_weights(
    blocks: Sequence[slice], diagonal: NDArray, squares: Callable[[int, NDArray], NDArray]
) -> NDArray[np.float64]:
    """Estimate, block by block, the diagonal that elimination of the earlier blocks leaves.

    Args:
        blocks: Where each unknown lies in a vector.
        diagonal: That of the Jacobian.
        squares: Multiplies a vector by the squares of the entries, in the rows of one block.
    """
    weights = np.abs(diagonal)
    for i, block in enumerate(blocks[1:], start=1):
        earlier = np.zeros_like(weights)
        earlier[: block.start] = scaled(np.ones(1), weights[: block.start])
        weights[block] += squares(i, earlier)[block]
    return weights
