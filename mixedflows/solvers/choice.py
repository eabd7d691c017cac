"""Which linear solvers to try, and in what order."""

from collections.abc import Callable

from mixedflows.exceptions import InputError
from mixedflows.solvers import forecast
from mixedflows.solvers.assembled import Assembled
from mixedflows.solvers.condensed import Factorised, SaddleFactorised
from mixedflows.solvers.hybrid.hybridisation import Hybridisation
from mixedflows.solvers.hybrid.multigrid import DarcyMultigrid
from mixedflows.solvers.jacobian import Jacobian
from mixedflows.solvers.problem import Options
from mixedflows.solvers.skeleton.condensation import Skeleton
from mixedflows.solvers.stokes import StokesMultigrid
from mixedflows.solvers.system import System

type Kind = Callable[[System], Jacobian]

MULTIGRID_FROM = 30_000
"""The number of unknowns in 3D below which a factorisation is always faster than multigrid."""


def choose(system: System, options: Options) -> list[Kind]:
    """List the solvers for a system: the fastest first, and then those to fall back on."""
    # A user's own preconditioner is meant for the whole matrix.
    if options.solver == "direct" or "pc_type" in options.petsc_options:
        return [Assembled]
    factorising, multigrid = _factorising(system), _multigrid(system)
    if options.solver == "iterative":
        if multigrid is None:
            raise InputError(
                "this scheme has no iterative solver; use solver='auto', or give a pc_type of "
                "your own in petsc_options"
            )
        return [multigrid]
    large = system.mesh.topology.dim == 3 and system.global_size >= MULTIGRID_FROM
    if options.solver == "factorized" or multigrid is None or not large:
        return factorising
    if multigrid is DarcyMultigrid or forecast.favours_multigrid(system):
        return [multigrid, *factorising]
    return factorising


def _factorising(system: System) -> list[Kind]:
    if system.tabulated:
        # The penalty misses the level of each pocket of fluid that lies in a tight medium.
        return [
            lambda system: Factorised(Skeleton(system, penalize=True)),
            lambda system: SaddleFactorised(Skeleton(system, penalize=False, pin=True)),
            Assembled,
        ]
    if _hybridisable(system):
        return [lambda system: Factorised(Hybridisation(system, penalize=True)), Assembled]
    return [Assembled]


def _multigrid(system: System) -> Kind | None:
    if system.tabulated:
        return lambda system: StokesMultigrid(Skeleton(system, penalize=False))
    if not (_hybridisable(system) and system.problem.definite):
        return None
    if not system.problem.cell_mode:
        return DarcyMultigrid
    if not _velocity_on_facets(system):
        return None
    return lambda system: StokesMultigrid(Hybridisation(system, penalize=False))


def _hybridisable(system: System) -> bool:
    """Tell whether there is an unknown in H(div), and cells meet through shared dofs alone."""
    kinds = {integral.integral_type() for integral in system.problem.operator.integrals()}
    return bool(system.fluxes) and not system.problem.subspace and "interior_facet" not in kinds


def _velocity_on_facets(system: System) -> bool:
    """Tell whether the multipliers make up a velocity, and all that is kept is its trace."""
    d = system.mesh.topology.dim
    kept = [V for V, broken in zip(system.spaces, system.breakable, strict=True) if not broken]
    traces = all(V.mesh.topology.dim == d - 1 and V.ufl_element().discontinuous for V in kept)
    return len(system.fluxes) == d and traces and len(kept) == len(system.problem.entity_maps) <= 1
