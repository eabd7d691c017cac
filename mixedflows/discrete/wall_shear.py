"""The wall shear stress: the size of the tangential traction, on the boundary.

It is taken from the traction that forces are taken from, which is in balance with the loads. As a
field it is the L2 projection of that size onto continuous functions on the walls: the consistent
boundary flux (after Carey, Chow and Seager, 1985). The field is zero at every other node, so that
it lives on the same cells as the others, and a viewer shows it on the surface.
"""

from collections.abc import Sequence

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from mixedflows.conditions import STRESS, VELOCITY
from mixedflows.data.patches import Patch
from mixedflows.discrete.scheme import Arrays, Scheme
from mixedflows.domain import geometry
from mixedflows.exceptions import ConvergenceError, InputError
from mixedflows.fem import evaluation, forms, jit, spaces
from mixedflows.fem.forms import Expr, tangential
from mixedflows.models.laws import magnitude
from mixedflows.solvers import petsc

NAME = "wall_shear_stress"

ON_WALL = 0.8
"""A point lies on a wall if the basis functions of the walls' nodes add up to this there."""


def walls(scheme: Scheme) -> list[Patch]:
    """Return the pieces of the boundary that have friction, and are no inlet. Collective."""
    rubbing = [x for x in scheme.patches if x.normal is VELOCITY and x.tangential is not STRESS]
    inlets = []
    for patch, given in scheme._given_velocities():
        if not patch.homogeneous:
            ds = patch.ds(degree=2)
            across = abs(ufl.dot(given, scheme.n))
            found = scheme.integrate(across=across * ds, speed=magnitude(given) * ds)
            inlets += [patch] * (found["across"] > found["speed"] / 2)
    return [patch for patch in rubbing if patch not in inlets]


def integral(scheme: Scheme, patches: Sequence[Patch], weight: Expr | float = 1) -> ufl.Form:
    """Integrate it, times a weight, as the work of the traction along its own direction."""
    return sum(scheme._traction_integral([x], weight * _direction(scheme, x)) for x in patches)


def adjoint_datum(scheme: Scheme, patches: Sequence[Patch], weight: Expr | float) -> Arrays:
    """Return the Dirichlet datum of the adjoint problem of that integral."""
    datum: Arrays = {}
    for patch in patches:
        along = -weight * _direction(scheme, patch)
        for unknown, values in scheme._adjoint_datum([patch], along).items():
            datum[unknown] = datum.get(unknown, 0) + values
    return datum


def field(scheme: Scheme) -> fem.Function:
    """Return it as a function. Collective."""
    space = _space(scheme)
    v = ufl.TestFunction(space)
    loads = [magnitude(_shear(scheme, x)) * v * x.ds(degree=scheme.fine) for x in walls(scheme)]
    if not loads:
        return spaces.function(space)
    projection = _solve_mass(
        scheme, space, *forms.assemble(scheme.mesh, [sum(loads)], scheme.entity_maps)
    )
    projection.x.array[:] = np.maximum(projection.x.array, 0)  # It undershoots beside a corner.
    return projection


def nearness(scheme: Scheme, points: NDArray) -> NDArray[np.float64]:
    """Return by how much the field has fallen towards its zeros at points, or refuse them.

    A point of a curved wall lies a little off the cells' own. Collective.
    """
    indicator = spaces.function(_space(scheme))
    indicator.x.array[_wall_dofs(scheme, indicator.function_space)] = 1
    comm = scheme.mesh.comm
    padded = np.pad(points, ((0, 0), (0, 3 - scheme.dim)))
    values, _ = comm.bcast(evaluation.values_at(indicator, padded[: len(padded) * (not comm.rank)]))
    if (off := values[:, 0] < ON_WALL).any():
        raise InputError(
            f"the point {geometry.describe(points[off][0])} lies on no wall, and only walls with "
            f"friction have a {NAME}"
        )
    return values


def point_weight(scheme: Scheme, point: NDArray) -> fem.Function:
    """Return the weight with which `integral` gives the field's value at a point. Collective."""
    space = _space(scheme)
    degree = space.ufl_element().degree
    delta, cells = evaluation.point_weight(scheme.mesh, point, degree)
    dx = forms.on_cells(scheme.mesh, 1, cells)(degree=2 * degree)
    [basis_values] = forms.assemble(scheme.mesh, [delta * ufl.TestFunction(space) * dx])
    return _solve_mass(scheme, space, basis_values / nearness(scheme, point[None])[0])


def _shear(scheme: Scheme, patch: Patch) -> Expr:
    return tangential(scheme.traction(patch), scheme.n)


def _direction(scheme: Scheme, patch: Patch) -> Expr:
    shear = _shear(scheme, patch)
    return shear / magnitude(shear)


def _space(scheme: Scheme) -> fem.FunctionSpace:
    return spaces.function_space(scheme.mesh, ("P", max(scheme._traction_degree, 1)))


def _wall_dofs(scheme: Scheme, space: fem.FunctionSpace) -> NDArray:
    sides = [np.zeros((0, 2), np.int32), *(patch.sides for patch in walls(scheme))]
    return forms.facet_dofs(space, np.concatenate(sides))


def _solve_mass(scheme: Scheme, space: fem.FunctionSpace, load: NDArray) -> fem.Function:
    """Solve with the mass matrix of the walls, by conjugate gradients on their nodes alone."""
    comm = scheme.mesh.comm
    product = ufl.TrialFunction(space) * ufl.TestFunction(space)
    [form] = jit.forms_or_none(
        scheme.mesh, [sum(product * x.ds(degree=scheme.fine) for x in walls(scheme))]
    )
    owned = space.dofmap.index_map.size_local
    on_wall = np.bincount(_wall_dofs(scheme, space), minlength=owned)[:owned] > 0
    values = np.zeros(on_wall.sum())
    with (
        petsc.temporary(dolfinx.fem.petsc.assemble_matrix(form)) as whole,
        petsc.temporary(petsc.index_set(comm, on_wall)) as nodes,
        petsc.temporary(PETSc.KSP().create(comm)) as ksp,
        petsc.vector(comm, load[:owned][on_wall]) as right,
        petsc.vector(comm, values) as unknown,
    ):
        whole.assemble()
        with petsc.temporary(whole.createSubMatrix(nodes, nodes)) as mass:
            ksp.setOperators(mass)
            ksp.setType("cg")
            ksp.getPC().setType("jacobi")
            ksp.setTolerances(rtol=1e-12, atol=0)
            ksp.solve(right, unknown)
            if ksp.getConvergedReason() < 0 and right.norm():
                raise ConvergenceError(
                    f"the projection onto the walls failed: {petsc.why_stopped(ksp)}"
                )
    result = spaces.function(space)
    result.x.array[:owned][on_wall] = values
    result.x.scatter_forward()
    return result
