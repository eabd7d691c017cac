"""The dual-weighted residual (DWR) method, after Becker and Rannacher (2001), between two degrees.

Write a scheme as F(U; V) = 0, and the goal as J(U). Let U0 be the solution of degree k, and U1 that
of degree k + 1. With z the adjoint solution at their mean, and I the interpolation into degree k,

    J(U1) - J(U0) = -F(U0; z - I z) + the change of the Dirichlet data + a consistency error

exactly, if F and J are at most quadratic. The last term is what the Lagrangian J - F(.; I z)
differs by between the two degrees, cell by cell: through quadrature, through terms that depend on
the degree, and through the geometry of curved cells. The residual is localised algebraically: each
dof's product goes to the cells at that dof.
"""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from mixedflows.discrete.scheme import Scheme
from mixedflows.domain import geometry
from mixedflows.fem import forms
from mixedflows.goals.definitions import Goal
from mixedflows.goals.functional import Functional, level_gradient
from mixedflows.runtime.parallel import synchronize, total
from mixedflows.solvers.driver import Solver
from mixedflows.solvers.problem import Problem
from mixedflows.solvers.system import System


@dataclass(frozen=True, eq=False)
class DWREstimate:
    """A goal at two degrees, and each owned cell's contribution to the difference.

    Attributes:
        low: J(U0).
        high: J(U1).
        residual: The weighted residual, with the change of the Dirichlet data.
        consistency: The consistency error.
        size: The sum of |J'_i U_i|, to which the round-off of J is in proportion.
        unresolved: By name, the errors from what is too small for either degree, such as a well.
        adjoint: For each unknown of degree k + 1, its part of z.
    """

    low: float
    high: float
    residual: NDArray[np.float64]
    consistency: NDArray[np.float64]
    size: float
    unresolved: dict[str, NDArray[np.float64]]
    adjoint: dict[fem.Function, fem.Function]


def estimate(goal: Goal, low: Scheme, high: Scheme, solver: Solver) -> DWREstimate:
    """Solve a goal's adjoint problem, and localise its change between two degrees. Collective.

    Args:
        goal: The goal.
        low: A solved scheme.
        high: That of the next degree on the same cells, solved too. It is left as it was.
        solver: The solver of `high`.
    """
    system = solver.system
    coarse = Functional(low, goal)
    fine = Functional(high, goal)
    value = fine.value()
    end = system.state
    interpolate_unknowns(low, high)
    start = system.state

    system.state = (start + end) / 2
    gradient = system.stack(fine.gradient())
    if system.problem.nullspace:  # The goal must not feel the level that the equations leave free.
        level = system.stack(level_gradient(high))
        mode = system.stack(system.problem.nullspace)
        gradient -= total(system.comm, gradient @ mode) / total(system.comm, level @ mode) * level
    z = solver.solve_adjoint(gradient)

    # Of the adjoint with its Dirichlet datum, degree k holds all but a small remainder.
    lifted = z + system.stack(fine.adjoint_datum())
    remainder = lifted - _interpolant(system, lifted, low)
    z_high = _functions(system, z - remainder)
    z_low = [_like(unknown) for unknown in low.unknowns]
    for function, reduced in zip(z_high, z_low, strict=True):
        _interpolate(function, reduced)

    shift = np.where(system.fixed, end - start, 0)  # The change of the Dirichlet data.
    below = low.problem()
    with system.with_ports_of(below):  # Their pressures are part of U0.
        system.state = start + shift
        shifted = system.residual()
        system.state = start
        residual = system.residual()
        consistency = _lagrangian(fine, system.problem, z_high)
    consistency -= _lagrangian(coarse, below, z_low)
    by_dof = gradient * shift - (shifted - residual) * z - residual * remainder
    system.state = end

    ambient = system.problem.ambient_pressure * system.pressure_mode
    adjoint = dict(zip(high.unknowns, _functions(system, lifted), strict=True))
    excess = dict(zip(high.unknowns, _functions(system, remainder), strict=True))
    return DWREstimate(
        low=coarse.value(),
        high=value,
        residual=np.sum([_to_cells(high, block) for block in _functions(system, by_dof)], axis=0),
        consistency=consistency,
        size=total(system.comm, abs(gradient * (end + ambient))),
        unresolved=high._unresolved_errors(excess),
        adjoint=adjoint,
    )


def interpolate_unknowns(source: Scheme, target: Scheme) -> None:
    """Set a scheme's unknowns from those of another degree on the same cells. Collective."""
    for given, unknown in zip(source.unknowns, target.unknowns, strict=True):
        _interpolate(given, unknown)


def _like(function: fem.Function) -> fem.Function:
    return fem.Function(function.function_space)


def _functions(system: System, vector: NDArray) -> list[fem.Function]:
    """Split a vector of the system into functions like its unknowns."""
    functions = [_like(unknown) for unknown in system.unknowns]
    for function, block in zip(functions, system.blocks, strict=True):
        function.x.array[: block.stop - block.start] = vector[block]
        function.x.scatter_forward()
    return functions


def _interpolant(system: System, vector: NDArray, low: Scheme) -> NDArray[np.float64]:
    """Interpolate a vector of the system into the spaces of a lower degree, and back."""
    functions = _functions(system, vector)
    for function, reduced in zip(functions, map(_like, low.unknowns), strict=True):
        _interpolate(function, reduced)
        _interpolate(reduced, function)
    return system.stack({u: f.x.array for u, f in zip(system.unknowns, functions, strict=True)})


def _interpolate(source: fem.Function, target: fem.Function) -> None:
    """Interpolate on the reference cell, between meshes that number their cells alike."""
    mesh = target.function_space.mesh
    cells = np.arange(geometry.local(mesh, mesh.topology.dim), dtype=np.int32)
    target.interpolate(source, cells, cells)
    target.x.scatter_forward()


def _lagrangian(goal: Functional, problem: Problem, z: list[fem.Function]) -> NDArray[np.float64]:
    """Integrate J(U) - F(U; z) over each owned cell, with its own sides."""
    scheme = goal.scheme
    residual = problem.operator - problem.load
    weights = {test: z[test.part()] for test in residual.arguments()}
    indicator = ufl.TestFunction(scheme.data.cellwise)

    def localised(integral: ufl.Integral) -> ufl.Integral:
        two_sided = integral.integral_type() == "interior_facet"
        test = ufl.avg(indicator) if two_sided else indicator
        return integral.reconstruct(integral.integrand() * test)

    form = goal.form - ufl.replace(residual, weights)
    local = ufl.Form([localised(integral) for integral in form.integrals()])
    [vector] = forms.assemble(scheme.mesh, [local], scheme.entity_maps)
    return forms.by_cell(scheme.data.cellwise, vector).ravel()


def _to_cells(scheme: Scheme, function: fem.Function) -> NDArray[np.float64]:
    """Divide each coefficient of a function equally among the cells at its dof."""
    mesh = scheme.mesh
    space = function.function_space
    dofmap = space.dofmap
    dim = space.mesh.topology.dim
    dofs = dofmap.list[: geometry.owned(space.mesh, dim)]
    values = function.x.array.reshape(-1, dofmap.bs).sum(axis=1)
    # A dof's multiplicity is the number of entities that hold it, on all ranks.
    multiplicity = np.bincount(dofs.ravel(), minlength=len(values)).astype(float)
    multiplicity = synchronize(dofmap.index_map, multiplicity, add=True)
    by_entity = (values[dofs] / multiplicity[dofs]).sum(axis=1)

    entities = np.arange(len(dofs), dtype=np.int32)
    for entity_map in scheme.entity_maps:  # A submesh numbers its entities by itself.
        if entity_map.sub_topology is space.mesh.topology:
            entities = entity_map.sub_topology_to_topology(entities, False)
    if dim < scheme.dim:  # Each side of a facet takes half. On the boundary, both are one cell.
        entities = geometry.facet_cells(mesh, entities).ravel()
        by_entity = np.repeat(by_entity / 2, 2)
    by_cell = np.bincount(entities, by_entity, geometry.local(mesh, scheme.dim)).astype(float)
    by_cell = synchronize(mesh.topology.index_map(scheme.dim), by_cell, add=True)
    return by_cell[: geometry.owned(mesh, scheme.dim)]
