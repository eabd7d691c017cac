"""Which linear solvers to try, and in what order."""

from collections.abc import Callable

from mixedflows.exceptions import InputError
from mixedflows.solvers.assembled import Assembled
from mixedflows.solvers.condensed import Factorised
from mixedflows.solvers.hybrid.hybridisation import Hybridisation
from mixedflows.solvers.hybrid.multigrid import Multigrid
from mixedflows.solvers.jacobian import Jacobian
from mixedflows.solvers.problem import Options
from mixedflows.solvers.system import System

MULTIGRID_FROM = 30_000
"""The number of unknowns in 3D from which multigrid is faster than a factorisation."""


def choose(system: System, options: Options) -> list[Callable[[System], Jacobian]]:
    """List the solvers for a system: the fastest first, and then those to fall back on."""
    # A user's own preconditioner is meant for the whole matrix.
    if options.solver == "direct" or "pc_type" in options.petsc_options:
        return [Assembled]
    if not hybridisable(system):
        if options.solver == "iterative":
            raise InputError(
                "this scheme cannot be hybridised, so it has no iterative solver; use "
                "solver='auto', or give a pc_type of your own in petsc_options"
            )
        return [Assembled]
    if options.solver == "iterative":
        if not system.problem.definite:
            raise InputError("this scheme has no iterative solver; use solver='auto'")
        return [Multigrid]
    if options.solver == "factorized" or not system.problem.definite:
        return [factorised, Assembled]
    large = system.mesh.topology.dim == 3 and system.global_size >= MULTIGRID_FROM
    return [Multigrid, factorised, Assembled] if large else [factorised, Assembled]


def factorised(system: System) -> Jacobian:
    """Hybridise a system, and factorise what remains."""
    return Factorised(Hybridisation(system, penalize=True))


def hybridisable(system: System) -> bool:
    """Tell whether there is an unknown in H(div), and cells meet through shared dofs alone."""
    kinds = {integral.integral_type() for integral in system.problem.operator.integrals()}
    return (
        bool(system.divergences) and not system.problem.subspace and "interior_facet" not in kinds
    )
