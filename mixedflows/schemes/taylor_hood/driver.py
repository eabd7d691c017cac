"""Which solver a Taylor-Hood system gets: a factorisation if it is small, and else multigrid."""

from contextlib import ExitStack
from dataclasses import replace

from mixedflows.discrete.viscous import ViscousScheme
from mixedflows.exceptions import ConvergenceError
from mixedflows.runtime import limits
from mixedflows.runtime.parallel import warn
from mixedflows.schemes.taylor_hood.discretization import Discretization
from mixedflows.schemes.taylor_hood.iteration import IterativeSolver, Stalled
from mixedflows.solvers.driver import solving
from mixedflows.solvers.problem import Options, Statistics

FACTORISED_UP_TO = {2: 1_000_000, 3: 3_000}
"""By dimension, the most unknowns for which "auto" takes a factorisation."""

STEEP_UP_TO = 30_000
"""The same for a steep law of viscosity, with which Picard's steps are many."""


def solve(
    scheme: ViscousScheme, equations: Discretization, options: Options
) -> tuple[Statistics, float]:
    """Solve a scheme. Return the work, and the relative error that an iteration may have left."""
    comm = scheme.mesh.comm
    needed = _factor_bytes(scheme)
    factors_fit = needed < limits.available_memory(comm) / 2
    if _iterates(scheme, options, factors_fit):
        start = [unknown.x.array.copy() for unknown in scheme.unknowns]
        try:
            return _iterate(equations, options)
        except Stalled as failure:
            if options.solver != "auto" or not factors_fit:
                advice = "use cells that are less flat" + ", or solver='direct'" * factors_fit
                advice = scheme._advice if equations.terms.nonlinear else advice
                raise ConvergenceError(f"{failure}. To go further, {advice}") from None
            warn(comm, f"{failure}; falling back to a direct solver")
        for unknown, values in zip(scheme.unknowns, start, strict=True):
            unknown.x.array[:] = values
        options = replace(options, petsc_options={})  # They were meant for that solver.
    limits.check_size(comm, scheme.domain.num_cells, scheme.dofs, needed)
    if options.solver != "direct":
        options = replace(options, solver="factorized")
    with solving(scheme.problem(), options) as solver:
        return solver.solve(), 0.0


def _iterates(scheme: ViscousScheme, options: Options, factors_fit: bool) -> bool:
    if "pc_type" in options.petsc_options:  # It is meant for the whole matrix.
        return False
    if options.solver != "auto":
        return options.solver == "iterative"
    most = max(FACTORISED_UP_TO[scheme.dim], STEEP_UP_TO * scheme.laws.steep)
    return scheme.dofs > most or not factors_fit


def _iterate(equations: Discretization, options: Options) -> tuple[Statistics, float]:
    with ExitStack() as stack:
        solver = stack.enter_context(IterativeSolver(equations, options))
        statistics = solver.solve()
        if options.keep is not None:
            options.keep(solver)
            stack.pop_all()
        return statistics, solver.tolerance


def _factor_bytes(scheme: ViscousScheme) -> float:
    """Forecast the memory of an LU factorisation by nested dissection, as measured."""
    return 4000 * scheme.dofs if scheme.dim == 2 else 300 * scheme.dofs ** (4 / 3)
