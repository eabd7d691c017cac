"""Potential reconstruction: the conforming pressure that fits Darcy's law best."""

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl import dot, grad

from mixedflows.conditions import STRESS
from mixedflows.data.values import is_literal
from mixedflows.fem import forms, renumbering, spaces
from mixedflows.guaranteed.nodes import NodeSums, on_sides
from mixedflows.schemes.darcy.scheme import DarcyScheme
from mixedflows.solvers.driver import Solver
from mixedflows.solvers.problem import Options, Problem


def continuous_pressure(s: DarcyScheme) -> fem.Function:
    """Fit at degree k + 2. Boundary values that are not constant are matched to three more.

    Those of a dual problem pass for constant: they are piecewise linear, so the fit has them.
    """
    pressure = _best_fit(s)
    if not all(is_literal(patch.condition.value) for patch in s._prescribing(STRESS)):
        space = renumbering.unpinched(s.mesh, s.degree + 5)
        pressure = forms.interpolate(space, pressure)
        _set_boundary_values(s, pressure)
    return pressure


def given_at_nodes(s: DarcyScheme, space: fem.FunctionSpace) -> tuple[NDArray, NDArray, NDArray]:
    """Return the sides with a given pressure, their nodes in a Lagrange space, and its values."""
    element = space.element.basix_element
    patches = s._prescribing(STRESS)
    on_facet = np.array(element.entity_closure_dofs[s.dim - 1])
    points = element.points[on_facet]
    sides = np.concatenate([patch.sides for patch in patches])
    values = [on_sides(s, patch.value, patch.sides, points) for patch in patches]
    return sides, space.dofmap.list[sides[:, :1], on_facet[sides[:, 1]]], np.concatenate(values)


def _best_fit(s: DarcyScheme) -> fem.Function:
    """Solve (grad P / alpha, grad q) = (f / alpha - u, grad q)."""
    space = renumbering.unpinched(s.mesh, s.degree + 2)
    pressure = spaces.function(space, name="continuous_pressure")
    pressure.x.array[:] = float(s.mean(s.p))
    [q] = ufl.TestFunctions(ufl.MixedFunctionSpace(space))
    dx = s.dx(2 * s.degree + 2, s.alpha, s.force)
    problem = Problem(
        unknowns=[pressure],
        operator=dot(s.mobility * grad(pressure), grad(q)) * s.dx(2 * s.degree + 2, s.alpha),
        load=dot(s.mobility * s.force - s.velocity, grad(q)) * dx,
        fixed={pressure: _set_boundary_values(s, pressure)},
        nullspace={pressure: np.ones_like(pressure.x.array)} if s.closed else {},
    )
    options: dict[str, object] = {"pc_type": "cholesky", "mat_mumps_icntl_7": 0}
    if s.dim == 3:
        options = {"ksp_type": "cg", "ksp_rtol": 1e-7, "ksp_max_it": 5000, "pc_type": "gamg"}
    with Solver(problem, Options("direct", options)) as solver:
        solver.solve()
    return pressure


def _set_boundary_values(s: DarcyScheme, pressure: fem.Function) -> NDArray:
    """Interpolate the given pressure, and return the Dirichlet dofs."""
    if s.closed:
        return np.zeros(0, dtype=int)
    _, numbers, values = given_at_nodes(s, pressure.function_space)
    nodes = NodeSums(pressure.function_space.dofmap.index_map, numbers)
    counts = nodes.sum(np.ones(numbers.shape))
    given = np.flatnonzero(counts)
    pressure.x.array[given] = nodes.sum(values)[given] / counts[given]
    return given
