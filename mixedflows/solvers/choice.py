"""Which linear solvers to try, and in what order.

A `Problem` may list its own. Otherwise its structure decides: a velocity on the facets is condensed
as it stands, and an unknown in H(div) is hybridised first.
"""

from mixedflows.exceptions import InputError
from mixedflows.solvers import forecast
from mixedflows.solvers.assembled import Assembled
from mixedflows.solvers.condensed import Factorised, SaddleFactorised
from mixedflows.solvers.hybrid.hybridisation import Hybridisation
from mixedflows.solvers.hybrid.multigrid import DarcyMultigrid
from mixedflows.solvers.problem import JacobianMaker, LinearSolvers, Options
from mixedflows.solvers.skeleton.condensation import StaticCondensation
from mixedflows.solvers.stokes import StokesMultigrid
from mixedflows.solvers.system import System

MULTIGRID_FROM = 30_000
"""The number of unknowns in 3D below which a factorisation is always faster than multigrid."""

PLANE_MULTIGRID_FROM = 100_000
"""That in 2D from which BoomerAMG is clearly faster than an LU factorisation."""


def choose(system: System, options: Options) -> list[JacobianMaker]:
    """List the solvers for a system: the fastest first, and then those to fall back on."""
    # A user's own preconditioner is meant for the whole matrix.
    if options.solver == "direct" or "pc_type" in options.petsc_options:
        return [Assembled]
    solvers = system.problem.linear_solvers or _by_structure(system)
    factorising = [*solvers.factorising, Assembled]
    if options.solver == "iterative":
        if solvers.iterative is None:
            raise InputError(
                "this scheme has no iterative solver; use solver='auto', or give a pc_type of "
                "your own in petsc_options"
            )
        return [solvers.iterative]
    if options.solver == "auto" and solvers.iterative and solvers.favours_iterative(system):
        return [solvers.iterative, *factorising]
    return factorising


def _by_structure(system: System) -> LinearSolvers:
    """Return the solvers by static condensation that a problem allows."""
    if system.tabulated:
        return LinearSolvers(
            # The penalty misses the pressure level of a pocket of fluid in a tight medium.
            factorising=[
                lambda s: Factorised(StaticCondensation(s, penalize=True)),
                lambda s: SaddleFactorised(StaticCondensation(s, penalize=False, pin=True)),
            ],
            iterative=lambda s: StokesMultigrid(StaticCondensation(s, penalize=False)),
            favours_iterative=_favours_stokes_multigrid,
        )
    if not _is_hybridizable(system):
        return LinearSolvers()
    factorising = [lambda s: Factorised(Hybridisation(s, penalize=True))]
    problem = system.problem
    if problem.definite and not problem.cell_mode:
        return LinearSolvers(
            factorising=factorising,
            iterative=DarcyMultigrid,
            favours_iterative=_favours_darcy_multigrid,
        )
    if problem.definite and _velocity_on_facets(system):
        return LinearSolvers(
            factorising=factorising,
            iterative=lambda s: StokesMultigrid(Hybridisation(s, penalize=False)),
            favours_iterative=_favours_stokes_multigrid,
        )
    return LinearSolvers(factorising=factorising)


def _is_large(system: System) -> bool:
    return system.mesh.topology.dim == 3 and system.global_size >= MULTIGRID_FROM


def _favours_darcy_multigrid(system: System) -> bool:
    if system.mesh.topology.dim == 2:
        costly = system.problem.needs_lu and system.global_size >= PLANE_MULTIGRID_FROM
        return costly and forecast.suits_boomeramg(system)
    return _is_large(system) and forecast.favours_darcy_multigrid(system)


def _favours_stokes_multigrid(system: System) -> bool:
    return _is_large(system) and forecast.favours_stokes_multigrid(system)


def _is_hybridizable(system: System) -> bool:
    """Tell whether there is an unknown in H(div), and cells meet through shared dofs alone."""
    kinds = {integral.integral_type() for integral in system.problem.operator.integrals()}
    return bool(system.fluxes) and not system.problem.subspace and "interior_facet" not in kinds


def _velocity_on_facets(system: System) -> bool:
    """Tell whether the multipliers make up a velocity, and any other unknown is its trace."""
    d = system.mesh.topology.dim
    others = [V for i, V in enumerate(system.spaces) if not system.hybridizable[i]]
    traces = all(V.mesh.topology.dim == d - 1 and V.ufl_element().discontinuous for V in others)
    return (
        len(system.fluxes) == d and traces and len(others) == len(system.problem.entity_maps) <= 1
    )
