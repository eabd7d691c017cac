"""Picard's iteration with Anderson's acceleration, for the flow and for its adjoint.

Each step solves an Oseen system roughly. A linear problem takes such steps too, because the
iteration stops by the length of a step: beside a porous region, a residual of 1e-6 can leave the
velocity wrong by half.
"""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import TracebackType
from typing import Self

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from mixedflows.exceptions import ConvergenceError, InputError
from mixedflows.fem import jit, spaces
from mixedflows.runtime import failures
from mixedflows.runtime.parallel import norm, total
from mixedflows.runtime.waiting import Progress
from mixedflows.schemes.taylor_hood import oseen
from mixedflows.schemes.taylor_hood.discretization import Discretization, assemble_vector
from mixedflows.schemes.taylor_hood.oseen import OseenSystem
from mixedflows.solvers import petsc
from mixedflows.solvers.problem import Options, Statistics, UndefinedError

MOST_STEPS = 200
"""The default of `snes_max_it`."""

PATIENCE = 15
"""The iteration gives up when this many steps in a row are no shorter than an earlier one."""

SETTLED = 0.3
"""A velocity serves as the next wind once a correction changes it by less than this fraction."""

TIGHTEST_FORCING = 0.01
"""A step that grows halves the tolerance of the linear solves, down to this."""

MOST_REFINEMENTS = 25
"""The most Krylov solves for one linear system."""

OUT_OF_ITERATIONS = {
    PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT,
    PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN,
}
"""A restart can go on from these. The second is what GMRES says when round-off has built up."""

STALLS = 3
"""It gives up when so many Krylov solves in a row have reached their limit, and gained little."""

DEPTH = 10
"""How many earlier steps Anderson's acceleration mixes in."""

RENEW_ABOVE = 0.02
"""The preconditioners are set up anew once the velocity has changed by this fraction."""

ADJOINT_TOLERANCE = 1e-2
"""The adjoint only weights residuals, so its last step may be this long."""

ROUND_OFF_STEP = 1e-13
"""A step this short beside the whole scaled state is round-off, if the last was no longer."""


class Stalled(ConvergenceError):
    """The iteration failed, where a factorisation might not."""


class IterativeSolver:
    """Solves for the unknowns. Use it in a `with` block, which frees it. Collective.

    Attributes:
        tolerance: The relative length of the last step. It is `snes_stol`, and by default 1e-4 up
            to degree 3. Each further degree, and a viscosity law, take a tenth of that.
        statistics: The work so far.
    """

    def __init__(self, problem: Discretization, options: Options) -> None:
        self._problem = problem
        self._comm = problem.mesh.comm
        self._given = dict(options.petsc_options)
        digits = max(problem.degree + 1, 4) + (problem.terms.laws.rheology is not None)
        self.tolerance = self._number("snes_stol", 10.0 ** -min(digits, 9))
        self._most_steps = int(self._number("snes_max_it", MOST_STEPS))
        self._rtol = self._number("ksp_rtol", 0)
        self._options = {**oseen.default_options(problem), **self._given}
        self._read: set[str] = set()
        self.statistics = Statistics()
        self._system: OseenSystem | None = None

    def _number(self, name: str, default: float) -> float:
        value = self._given.pop(name, default)
        try:
            return float(value)  # type: ignore[arg-type]
        except (TypeError, ValueError):
            raise InputError(f"the option {name} must be a number, not {value!r}") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if self._system is not None:
            self._system.destroy()
        self._system = None
        PETSc.garbage_cleanup(self._comm)

    @contextmanager
    def _working(self) -> Iterator[OseenSystem]:
        """Lend the system, with PETSc's options in place and its errors put into words."""
        count = self._comm.allreduce(self._problem.pressures.stop)
        with (
            failures.guarded(self._comm, f"the solver of {count:,} unknowns"),
            petsc.options(self._options, self._read),
        ):
            try:
                if self._system is None:
                    self._system = OseenSystem(self._problem)
                yield self._system
            except PETSc.Error as error:
                if not failures.is_petscs_own(error):
                    raise
                if self._given:
                    raise InputError(f"PETSc fails with these petsc_options:\n{error}") from None
                raise Stalled(f"the iterative solver failed:\n{error}") from None

    def solve(self) -> Statistics:
        """Solve from the unknowns' present values, or raise a ConvergenceError."""
        problem = self._problem
        forces, self._wind_loads, sources = jit.forms_or_none(problem.mesh, problem.loads())
        nonlinear = problem.terms.nonlinear
        with self._working() as system:  # It has set the ports' pressures to zero.
            self._fixed_load = problem.join(
                assemble_vector(forces, problem.u.function_space),
                assemble_vector(sources, problem.p.function_space),
            )
            self._drift = 0.0
            self._linearize(np.inf)
            if total(self._comm, ~np.isfinite(self._load)):
                raise UndefinedError("a load or a boundary value is not finite")
            self._iterate(
                "flow",
                (problem.u, problem.p),
                lambda state: system.residual(self._load, state),
                self._linearize if nonlinear else None,
                self.tolerance,
                (1e-3, 0.2) if nonlinear else (self.tolerance / 10, 0.03),
            )
            if problem.ports:
                system.residual(self._load, problem.join(problem.u.x.array, problem.p.x.array))
        petsc.warn_of_unused(self._comm, self._given, self._read)
        return self.statistics

    def _linearize(self, change: float) -> None:
        """Assemble the matrix and the load, after the velocity has changed by some fraction."""
        assert self._system is not None
        problem = self._problem
        self._drift += change  # Since the preconditioners were set up.
        renew = self._drift > RENEW_ABOVE
        self._drift = 0.0 if renew else self._drift
        self._system.update(renew=renew, at_rest=not total(self._comm, problem.u.x.array != 0))
        self._load = self._fixed_load.copy()
        self._load[problem.velocities] += assemble_vector(
            self._wind_loads, problem.u.function_space
        )

    def residual(self) -> NDArray[np.float64]:
        """Return what the solution leaves of its equations."""
        problem = self._problem
        with self._working() as system:
            if problem.terms.nonlinear:
                self._linearize(0)
            return system.residual(self._load, problem.join(problem.u.x.array, problem.p.x.array))

    def solve_adjoint(
        self, load: NDArray, newton_terms: Callable[[fem.Function], ufl.Form]
    ) -> NDArray[np.float64]:
        """Solve with the transposed Jacobian, at the solution.

        Args:
            load: The right-hand side.
            newton_terms: Given the adjoint's velocity, returns the linear form of what the
                transposed Jacobian holds beside Picard's matrix. It stays on the right side.
        """
        problem = self._problem
        nonlinear = problem.terms.nonlinear
        z, r = (spaces.function(f.function_space) for f in (problem.u, problem.p))
        [lagged] = jit.forms_or_none(problem.mesh, [newton_terms(z)]) if nonlinear else [None]
        right = load.copy()

        def relinearize(change: float) -> None:
            velocities = problem.velocities
            right[velocities] = load[velocities] - assemble_vector(lagged, z.function_space)

        with self._working() as system:
            if not (problem.terms.self_adjoint or system.transposed):
                system.update(renew=True, transposed=True)
            self._iterate(
                "adjoint",
                (z, r),
                lambda state: system.adjoint_residual(right, state),
                relinearize if nonlinear else None,
                ADJOINT_TOLERANCE,
                (1e-2, 0.2) if nonlinear else (1e-3, 0.1),
            )
        return problem.join(z.x.array, r.x.array)

    def _iterate(
        self,
        name: str,
        unknowns: tuple[fem.Function, fem.Function],
        residual: Callable[[NDArray], NDArray],
        relinearize: Callable[[float], None] | None,
        tolerance: float,
        forcing: tuple[float, float],
    ) -> None:
        """Correct a velocity and a pressure until a step is shorter than a tolerance.

        Args:
            name: What messages call them.
            unknowns: The two, which hold the first guess.
            residual: Returns that of their vector, in the present linear system.
            relinearize: For a nonlinear problem, brings that system up to date with the unknowns,
                given their relative change.
            tolerance: For the relative step.
            forcing: The tolerance of the first linear solve, and of the others.
        """
        problem = self._problem
        mixer = Anderson(self._comm, problem.velocities)
        progress = Progress(self._comm)
        state = problem.join(*(f.x.array for f in unknowns))
        rtol, later = forcing
        settled = SETTLED if relinearize else tolerance
        thinning = unknowns[0] is problem.u and problem.terms.laws.rheology is not None
        lengths: list[float] = []
        counted = 0  # The first step that must be followed by shorter ones.
        while len(lengths) < self._most_steps:
            step, solved = self._solve_linear(state, residual, (rtol, later), settled, progress)
            state += step
            length, negligible = self._measure(step, state)
            finished = negligible or relinearize is None
            if thinning and length > SETTLED:
                # The viscosity is still moving through decades, and Picard's steps lead there.
                mixer.forget()
                counted = len(lengths)
            elif lengths and not finished:
                mixed = mixer.mix(state, step, onward=thinning)
                # Where steps shrink slowly, the mix goes further, and shows the error better.
                further, _ = self._measure(mixed - state, mixed)
                finished = solved and max(length, further) <= tolerance
                state = mixed
            finished = finished or (solved and not lengths and length <= tolerance)
            problem.split(state, *unknowns)
            if finished or relinearize is None:
                return
            progress.say(f"step {len(lengths) + 1} changed the {name} by {length:.1e} of its size")
            if len(lengths) > counted + 2 and length > max(
                lengths[-2:]
            ):  # Rough solves may be the cause.
                later = max(later / 2, TIGHTEST_FORCING)
            rtol = later
            lengths.append(length)
            if len(lengths) - 1 - counted - np.argmin(lengths[counted:]) >= PATIENCE:
                break
            relinearize(length)
        raise Stalled(
            f"the iterative solver did not converge: after {len(lengths)} steps, each still "
            f"changes the {name} by {lengths[-1] if lengths else 1:.0e} of its size"
        )

    def _solve_linear(
        self,
        start: NDArray,
        residual: Callable[[NDArray], NDArray],
        forcing: tuple[float, float],
        tolerance: float,
        progress: Progress,
    ) -> tuple[NDArray[np.float64], bool]:
        """Refine a solution of the linear system until a correction is shorter than a tolerance.

        Returns:
            The change from the start, and whether the Krylov method met its last tolerance.
        """
        system = self._system
        assert system is not None
        self.statistics.newton_steps += 1
        step = np.zeros_like(start)
        last = np.inf
        stalls = 0
        for count in range(MOST_REFINEMENTS):
            right = residual(start + step)
            correction = system.solve(right, self._rtol or forcing[count > 0])
            step += correction
            length, negligible = self._measure(correction, start + step)
            iterations = system.ksp.getIterationNumber()
            reason = system.ksp.getConvergedReason()
            self.statistics.linear_iterations += iterations
            progress.say(f"{iterations} iterations, with a correction of {length:.1e}")
            if negligible and (length > last / 2 or not length):  # It has reached round-off.
                return step, True
            if not np.isfinite(length) or (reason < 0 and reason not in OUT_OF_ITERATIONS):
                raise Stalled(f"the iterative solver stopped: {petsc.why_stopped(system.ksp)}")
            left = system.ksp.getResidualNorm() / norm(self._comm, system.scale * right)
            if length <= tolerance and (reason > 0 or (tolerance == SETTLED and left < 0.5)):
                return step, reason > 0
            stalls = 0 if reason > 0 or left < 0.5 else stalls + 1
            if stalls == STALLS:
                break
            last = length
        why = petsc.why_stopped(system.ksp) if reason < 0 else "its corrections stay large"
        raise Stalled(f"the iterative solver stalled: {why}")

    def _measure(self, step: NDArray, state: NDArray) -> tuple[float, bool]:
        """Return a step's relative length, and whether it is as short as round-off.

        The velocity is measured by itself, since the pressure behind a porous plug can outweigh it
        by any number of digits.
        """
        assert self._system is not None
        velocities = self._problem.velocities
        scale = self._system.scale
        vectors = step[velocities], state[velocities], step / scale, state / scale
        moved, speed, scaled_step, scaled_state = (norm(self._comm, x) for x in vectors)
        if not scaled_step:
            return 0.0, True
        overall = scaled_step / scaled_state if scaled_state else np.inf
        return max(moved / speed if speed else 0.0, overall), overall < ROUND_OFF_STEP


class Anderson:
    """Anderson's acceleration (1965): the mix of the last iterates whose steps cancel best."""

    def __init__(self, comm: MPI.Intracomm, measured: slice) -> None:
        self._comm = comm
        self._measured = measured
        self._states: deque[NDArray] = deque(maxlen=DEPTH + 1)
        self._steps: deque[NDArray] = deque(maxlen=DEPTH + 1)
        self._gram = np.zeros((0, 0))

    def forget(self) -> None:
        """Drop the earlier iterates."""
        self._states.clear()
        self._steps.clear()
        self._gram = np.zeros((0, 0))

    def mix(self, state: NDArray, step: NDArray, onward: bool) -> NDArray[np.float64]:
        """Take in an iterate and the step that led to it, and return the mix. Collective.

        With `onward`, a mix that would undo the step is dropped. Where a fluid is yielding, the
        steps grow with the flow, and would cancel best at rest.
        """
        self._states.append(state)
        self._steps.append(step[self._measured])
        products = self._comm.allreduce(np.array([s @ self._steps[-1] for s in self._steps]))
        # The products of the steps that are still held, bordered by those with the new one.
        dropped = len(self._gram) + 1 - len(products)
        self._gram = np.pad(self._gram[dropped:, dropped:], (0, 1))
        self._gram[-1] = self._gram[:, -1] = products
        if not np.diag(self._gram).all():
            return state.copy()
        # Minimise w^T G w with weights that sum to one, after scaling G to a unit diagonal.
        unit = np.diag(self._gram) ** -0.5
        weights = unit * np.linalg.lstsq(self._gram * np.outer(unit, unit), unit, rcond=1e-12)[0]
        mixed = np.zeros_like(state)
        for weight, earlier in zip(weights / weights.sum(), self._states, strict=True):
            mixed += weight * earlier
        if onward:
            advance = (mixed - state + step)[self._measured] @ step[self._measured]
            if self._comm.allreduce(advance) < 0:
                self.forget()
                return state.copy()
        return mixed
