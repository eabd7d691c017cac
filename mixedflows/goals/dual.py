"""The dual-weighted residual: where the change of a goal from degree k to k + 1 comes from.

Write a scheme as F(U; V) = 0, and the goal as J(U). Let U0 be the solution of degree k, and U1 that
of degree k + 1. With z the adjoint solution at their mean, and I the interpolation into degree k,

    J(U1) - J(U0) = -F(U0; z - I z) + the change of the Dirichlet data + a difference of the schemes

exactly, if F and J are at most quadratic. The last term is what J - F(.; I z) differs by between
the two degrees, cell by cell: through quadrature, through terms that depend on the degree, and
through the geometry of curved cells.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from mixedflows.domain import geometry
from mixedflows.fem import forms
from mixedflows.goals.definitions import Goal
from mixedflows.goals.functional import Functional, level_gradient
from mixedflows.parallel import synchronize, total
from mixedflows.schemes import rasters
from mixedflows.schemes.base import Scheme
from mixedflows.schemes.porous.darcy import DarcyScheme
from mixedflows.solution import solve_scheme
from mixedflows.solvers.driver import Solver
from mixedflows.solvers.problem import Options, Problem
from mixedflows.solvers.system import System


@dataclass(frozen=True, eq=False)
class Change:
    """A goal at two degrees, and the owned cells' shares of the difference.

    Attributes:
        low: J(U0).
        high: J(U1).
        residual: The weighted residual, with the change of the Dirichlet data.
        consistency: The difference of the schemes.
        size: The sum of |J'_i U_i|, to which the round-off of J is in proportion.
        unresolved: By name, the shares of what is too small for either degree, such as a well.
        raster: The shares of the error of taking one value of a `Grid` for each cell.
    """

    low: float
    high: float
    residual: NDArray[np.float64]
    consistency: NDArray[np.float64]
    size: float
    unresolved: dict[str, NDArray[np.float64]]
    raster: NDArray[np.float64]


def change(goal: Goal, low: Scheme, high: Scheme, options: Options) -> Change:
    """Given a solved scheme, solve that of the next degree on the same cells, and its adjoint."""
    coarse = Functional(low, goal)
    for source, target in zip(low.unknowns, high.unknowns, strict=True):
        _interpolate(source, target)
    guess = {unknown: unknown.x.array.copy() for unknown in high.unknowns}
    with _solved(high, options) as solver:
        fine = Functional(high, goal)
        value, solved = fine.value(), {unknown: unknown.x.array.copy() for unknown in high.unknowns}
        for unknown in high.unknowns:
            unknown.x.array[:] = (guess[unknown] + solved[unknown]) / 2
        system, problem = solver.system, solver.system.problem
        start, end = system.stack(guess), system.stack(solved)
        gradient = system.stack(fine.gradient())
        if problem.nullspace:  # The goal must not feel the level that the equations leave free.
            level, mode = system.stack(level_gradient(high)), system.stack(problem.nullspace)
            gradient -= (
                total(system.comm, gradient @ mode) / total(system.comm, level @ mode) * level
            )
        z = solver.solve_adjoint(gradient)

    # Of the adjoint with its Dirichlet datum, degree k holds all but a small remainder.
    datum = system.stack(fine.boundary_test)
    held = _functions(system, z + datum)
    for function, reduced in zip(held, map(_like, low.unknowns), strict=True):
        _interpolate(function, reduced)
        _interpolate(reduced, function)
    remainder = (
        z + datum - system.stack({u: f.x.array for u, f in zip(high.unknowns, held, strict=True)})
    )
    z_high, z_low = _functions(system, z - remainder), [_like(unknown) for unknown in low.unknowns]
    for function, reduced in zip(z_high, z_low, strict=True):
        _interpolate(function, reduced)

    shift = np.where(system.fixed, end - start, 0)
    system.state = start + shift
    shifted = system.residual()
    system.state = start
    residual = system.residual()
    by_dof = gradient * shift - (shifted - residual) * z - residual * remainder
    consistency = _lagrangian(fine, problem, z_high) - _lagrangian(coarse, low.problem(), z_low)
    system.state = end
    shares = np.sum([_among_cells(high, block) for block in _functions(system, by_dof)], axis=0)
    size = total(system.comm, abs(gradient * end))
    adjoint, excess = (
        dict(zip(high.unknowns, _functions(system, vector), strict=True))
        for vector in (z + datum, remainder)
    )
    unresolved = {}
    if isinstance(high, DarcyScheme) and high.wells is not None:
        unresolved["wells"] = high.wells.missed_of_goal(excess[high.u])
    raster = rasters.missed_of_goal(high, adjoint, size)
    return Change(coarse.value(), value, shares, consistency, size, unresolved, raster)


@contextmanager
def _solved(scheme: Scheme, options: Options) -> Iterator[Solver]:
    """Solve a scheme, and lend the solver that did it or, failing that, a new one."""
    with ExitStack() as stack:
        kept: list[Solver] = []
        solve_scheme(scheme, replace(options, keep=lambda s: kept.append(stack.enter_context(s))))
        yield kept[-1] if kept else stack.enter_context(Solver(scheme.problem(), options))


def _like(function: fem.Function) -> fem.Function:
    return fem.Function(function.function_space)


def _functions(system: System, vector: NDArray) -> list[fem.Function]:
    """Split a vector of the system into functions like its unknowns."""
    functions = [_like(unknown) for unknown in system.unknowns]
    for function, block in zip(functions, system.blocks, strict=True):
        function.x.array[: block.stop - block.start] = vector[block]
        function.x.scatter_forward()
    return functions


def _interpolate(source: fem.Function, target: fem.Function) -> None:
    """Interpolate on the reference cell, between meshes that number their cells alike."""
    mesh = target.function_space.mesh
    cells = np.arange(geometry.local(mesh, mesh.topology.dim), dtype=np.int32)
    target.interpolate(source, cells, cells)
    target.x.scatter_forward()


def _lagrangian(goal: Functional, problem: Problem, z: list[fem.Function]) -> NDArray[np.float64]:
    """Integrate J(U) - F(U; z) over each owned cell, with its own sides."""
    scheme, residual = goal.scheme, problem.operator - problem.load
    form = goal.form - ufl.replace(
        residual, {test: z[test.part()] for test in residual.arguments()}
    )
    indicator = ufl.TestFunction(scheme.data.cellwise)
    local = ufl.Form(
        [
            integral.reconstruct(
                integral.integrand()
                * (
                    ufl.avg(indicator)
                    if integral.integral_type() == "interior_facet"
                    else indicator
                )
            )
            for integral in form.integrals()
        ]
    )
    [vector] = forms.assemble(scheme.mesh, [local], scheme.entity_maps)
    return forms.by_cell(scheme.data.cellwise, vector).ravel()


def _among_cells(scheme: Scheme, function: fem.Function) -> NDArray[np.float64]:
    """Share each coefficient of a function equally among the cells at its dof."""
    mesh, space = scheme.mesh, function.function_space
    dim, dofmap = space.mesh.topology.dim, space.dofmap
    dofs = dofmap.list[: geometry.owned(space.mesh, dim)]
    values = function.x.array.reshape(-1, dofmap.bs).sum(axis=1)
    counts = np.bincount(dofs.ravel(), minlength=len(values)).astype(float)
    shares = (values[dofs] / synchronize(dofmap.index_map, counts, add=True)[dofs]).sum(axis=1)
    entities = np.arange(len(dofs), dtype=np.int32)
    for entity_map in scheme.entity_maps:
        if entity_map.sub_topology is space.mesh.topology:
            entities = entity_map.sub_topology_to_topology(entities, False)
    if dim < scheme.dim:
        entities, shares = geometry.facet_cells(mesh, entities).ravel(), np.repeat(shares / 2, 2)
    cells = np.bincount(entities, shares, geometry.local(mesh, scheme.dim)).astype(float)
    return synchronize(mesh.topology.index_map(scheme.dim), cells, add=True)[
        : geometry.owned(mesh, scheme.dim)
    ]
