"""Bounds with no unknown constant for linear Darcy flow, after Prager and Synge.

For any continuous pressure P with the given boundary values, the energy error e of u obeys

    e^2 <= |alpha^(-1/2) (f - alpha u - grad P)|^2 + oscillation^2

where the oscillation bounds what u misses of the source and of the given flux. P is the best fit of
degree k + 2. The bound holds however inexactly that is solved for.
"""

from collections.abc import Iterable
from weakref import WeakKeyDictionary

import basix
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl import div, dot, grad, inner

from mixedflows.conditions import Flux, Pressure
from mixedflows.data.values import Data, Grid, is_literal, is_zero
from mixedflows.domain import geometry, mapping
from mixedflows.domain.tags import Key
from mixedflows.estimators.estimate import Estimate, estimator
from mixedflows.estimators.residuals import Residuals
from mixedflows.exceptions import InputError
from mixedflows.fem import forms, jit
from mixedflows.parallel import first_row, synchronize, total
from mixedflows.schemes import reconstruction
from mixedflows.schemes.porous.darcy import DarcyScheme
from mixedflows.solution import Solution, scheme_of
from mixedflows.solvers.driver import Solver
from mixedflows.solvers.problem import Options, Problem

_pressures: WeakKeyDictionary[DarcyScheme, fem.Function] = WeakKeyDictionary()


@estimator(DarcyScheme, "guaranteed")
def guaranteed(s: DarcyScheme) -> Estimate:
    """Bound the error in the energy norm from above."""
    pressure = continuous_pressure(s)
    r = Residuals(s, forms.quadrature(2 * pressure.ufl_element().degree - 2, s.alpha, s.force))
    mismatch = s.pressure_gradient - grad(pressure)
    missed = ((p, (p.value - pressure) ** 2) for p in s.on(Pressure))
    inverse = (2 * pressure.ufl_element().degree) ** 2 / (s.isotropic_alpha * r.h_facet**2)
    squares = r.evaluate(
        mismatch=r.cells(inner(s.mobility * mismatch, mismatch)),
        boundary_pressure=r.boundary((p, inverse * f) for p, f in missed),
    )
    misfit = total(s.mesh.comm, squares.pop("boundary_pressure")) ** 0.5
    bound = Estimate.from_squares(s, squares | {"oscillation": _oscillation(s)})
    if misfit > 0.03 * bound.total + 1e-8 * s.energy():
        raise InputError(
            "there is no guaranteed bound: the given pressure jumps along the boundary, or varies "
            "faster than the facets there resolve. Make it continuous, or refine the mesh"
        )
    return bound


def _oscillation(s: DarcyScheme) -> NDArray:
    """Return the square of the oscillation in each owned cell.

    The trace inequality is far from sharp. So most of the flux that u misses is carried into the
    cells by a field whose norm is computed, and the inequality bounds only the rest.
    """
    r, velocity, terms = Residuals(s, 2 * s.degree), s.velocity, {}
    if varying := [patch for patch in s.on(Flux) if forms.varies(patch.value)]:
        lift = reconstruction.lift(s, [(p, p.value - dot(velocity, s.n)) for p in varying])
        velocity, terms["lift"] = velocity + lift, forms.square(lift) * r.z * s.dx(s.fine)
        r = Residuals(s, 2 * s.degree + 4)
    poincare, height = r.h / ufl.pi, ufl.CellVolume(s.mesh) / ufl.FacetArea(s.mesh)
    # For a function of mean zero on a simplex; with Cauchy-Schwarz over the facets of one cell.
    trace = (s.dim + 1) * (poincare**2 + 2 / s.dim * r.h * poincare) / (height * r.h_facet)
    squares = r.evaluate(
        source=r.cells((poincare * (s.source - s.imbalance - div(velocity))) ** 2, s.source),
        flux=r.boundary((p, trace * (p.value - dot(velocity, s.n)) ** 2) for p in s.on(Flux)),
        **terms,
    )
    return _largest_alpha(s) * sum(map(np.sqrt, squares.values())) ** 2


def flux_bounds(solution: Solution, part: Key | tuple[Key, ...]) -> tuple[float, float]:
    """Bracket the exact flux of linear Darcy flow out through one of two pressure boundaries.

    The flow must be driven by two constant pressures alone, with all other walls sealed. The
    effective permeability is then bracketed in proportion.

    Args:
        solution: A solution of `Darcy` with barus = 0.
        part: All of the boundary that has one of the two pressures.

    Returns:
        A lower and an upper bound.
    """
    s = scheme_of(solution)
    if not isinstance(s, DarcyScheme):
        raise InputError(f"flux_bounds needs Darcy flow, not {type(s.model).__name__}")
    values = [patch.condition.value for patch in s.on(Pressure)]
    loads = s.model.force, s.model.source, *(patch.condition.value for patch in s.on(Flux))
    if not (all(map(is_literal, values)) and len(set(values)) == 2 and all(map(is_zero, loads))):
        raise InputError(
            "flux_bounds needs a flow between two different constant pressures, with no force, "
            "no source and no flux through the other walls"
        )
    facets = s.facets(part)
    facets = facets[facets < geometry.owned(s.mesh, s.dim - 1)]
    for here in set(values):
        level = np.concatenate([p.facets for p in s.on(Pressure) if p.condition.value == here])
        if not total(s.mesh.comm, np.array(len(np.setxor1d(facets, level)))):
            break
    else:
        raise InputError(f"{part!r} must be all of the boundary with one of the two pressures")
    [drop] = (value - here for value in set(values) - {here})
    guaranteed(s)  # It refuses two pressures that touch.

    # The exact flux times the drop is the dissipation. It is the least among continuous pressures
    # with this drop, and among velocities without divergence that carry the exact flux.
    slope = grad(continuous_pressure(s))
    primal = inner(s.mobility * slope, slope) * s.dx(2 * s.degree + 2, s.alpha)
    bounds = (solution.flux(part) / s.energy()) ** 2 * drop, s.integrate(p=primal)["p"] / drop
    return min(bounds), max(bounds)


def continuous_pressure(s: DarcyScheme) -> fem.Function:
    """Return P. Boundary values that are not constant are then matched to three more degrees."""
    if s not in _pressures:
        _require_assumptions(s)
        pressure = _best_fit(s)
        if not all(is_literal(patch.condition.value) for patch in s.on(Pressure)):
            space = fem.functionspace(s.mesh, ("Lagrange", s.degree + 5))
            pressure = forms.interpolate(space, pressure)
            _set_boundary_values(s, pressure)
        _pressures[s] = pressure
    return _pressures[s]


def _best_fit(s: DarcyScheme) -> fem.Function:
    """Solve (grad P / alpha, grad q) = (f / alpha - u, grad q)."""
    space = fem.functionspace(s.mesh, ("Lagrange", s.degree + 2))
    pressure = fem.Function(space, name="continuous_pressure")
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
    """Interpolate the given pressure, and return the dofs that took."""
    space = pressure.function_space
    element, layout = space.element.basix_element, space.dofmap.dof_layout
    sums, counts = np.zeros((2, len(pressure.x.array)))
    for patch in s.on(Pressure):
        cells = patch.sides[:, 0]
        values = jit.compile_expression(s.mesh, patch.value, element.points).eval(s.mesh, cells)
        nodes = np.array([layout.entity_closure_dofs(s.dim - 1, i) for i in range(s.dim + 1)])
        nodes = nodes[patch.sides[:, 1]]
        dofs = space.dofmap.list[cells[:, None], nodes]
        np.add.at(sums, dofs, np.take_along_axis(values, nodes, axis=1))
        np.add.at(counts, dofs, 1)
    sums, counts = (synchronize(space.dofmap.index_map, a, add=True) for a in (sums, counts))
    given = np.flatnonzero(counts)
    pressure.x.array[given] = sums[given] / counts[given]
    return given


def _largest_alpha(s: DarcyScheme) -> NDArray:
    """Return alpha's largest eigenvalue in each owned cell; where it varies, over some points."""
    points, _ = basix.make_quadrature(s.mesh.basix_cell(), forms.quadrature(0, s.alpha))
    cells = np.arange(geometry.owned(s.mesh, s.dim), dtype=np.int32)
    values = jit.compile_expression(s.mesh, s.alpha, points).eval(s.mesh, cells)
    return (np.linalg.eigvalsh(values)[..., -1] if s.alpha.ufl_shape else values).max(axis=1)


def _require_assumptions(s: DarcyScheme) -> None:
    if s.model.barus:
        raise InputError("guaranteed bounds need linear Darcy flow, with barus = 0")
    if mapping.is_curved(s.mesh):
        raise InputError("guaranteed bounds need straight cells: pass curved=False")
    if s.split:
        raise InputError("guaranteed bounds need the flux to hold on each facet: use no multiplier")
    model = s.model
    vertices = geometry.corners(s.mesh, s.dim, slice(None))
    inward = vertices + 1e-6 * (vertices.mean(axis=1, keepdims=True) - vertices)
    for grid in _grids([model.permeability, model.viscosity, model.force, model.source]):
        position = np.floor(grid._position(inward))
        cut = first_row(s.mesh.comm, vertices[np.ptp(position, axis=1).any(axis=1)].mean(axis=1))
        if cut is not None:
            raise InputError(
                "guaranteed bounds need each cell to lie in one cell of a Grid, and that at "
                f"{geometry.describe(cut)} does not"
            )


def _grids(data: Iterable[Data]) -> list[Grid]:
    """Find the Grids in some data."""
    found = []
    for datum in data:
        if isinstance(datum, dict | tuple | list):
            found += _grids(datum.values() if isinstance(datum, dict) else datum)
        elif isinstance(datum, Grid):
            found.append(datum)
    return found
