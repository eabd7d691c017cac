"""The entries of a DOLFINx script: Taylor-Hood and Lagrange elements of any degree, and MUMPS.

It borrows from mixedflows the curving of cells and MUMPS's options, and keeps its compiled forms.
"""

from functools import cache

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import numpy as np
import problems
import ufl
from by_mixedflows import prepare  # noqa: F401
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix, create_matrix
from dolfinx.mesh import exterior_facet_indices
from ufl import div, dot, grad, inner

from mixedflows.domain.domain import record_of
from mixedflows.fem.evaluation import values_at

ENTRIES = {
    "cylinder": [
        (2, ("channel", 24, 0.07)),
        *((k, ("channel", 8, 0.2)) for k in (4, 6, 8)),
        *((k, ("channel", 12, 0.14)) for k in (4, 6, 8)),
        *((k, ("channel", 24, 0.07)) for k in (4, 6)),
    ],
    "cavity": [(2, ("square", n)) for n in (12, 16, 24, 32)]
    + [(k, ("square", n)) for k in (3, 4) for n in (8, 10, 12, 16)],
    "checkerboard, graded": [(k, ("rings", n)) for k in (3, 4, 5) for n in (10, 14, 20)],
    "sphere": [(k, ("ball", *h)) for k in (2, 3, 4) for h in ((0.15, 0.3), (0.1, 0.2))],
    "3D-1Z": [(2, ("block", 0.025, 0.1)), (3, ("block", 0.05, 0.2)), (3, ("block", 0.035, 0.14))],
}


def compiled(*forms):
    options = {"scalar_type": np.float64}
    return [fem.compile_form(MPI.COMM_SELF, form, options) for form in forms]


@cache
def navier_stokes(coordinates, element, convective):
    """Return the symbols of the state, the viscosity and Newton's weight, and the two forms."""
    mesh, degree = ufl.Mesh(coordinates), element.embedded_superdegree
    space = ufl.FunctionSpace(mesh, element)
    state, viscosity, weight = ufl.Coefficient(space), ufl.Constant(mesh), ufl.Constant(mesh)
    (wind, _), (v, q) = ufl.split(state), ufl.TestFunctions(space)

    def oseen(u, p):
        terms = viscosity * inner(grad(u), grad(v)) - p * div(v) - div(u) * q - 1e-10 * p * q
        return terms + convective * dot(dot(grad(u), wind), v)

    u, p = ufl.TrialFunctions(space)
    dx = ufl.dx(degree=3 * degree - 1 if convective else 2 * degree)
    matrix = (oseen(u, p) + convective * weight * dot(dot(grad(wind), u), v)) * dx
    return state, viscosity, weight, *compiled(oseen(*ufl.split(state)) * dx, matrix)


def mumps(matrix, kind, dim):
    solver = PETSc.PC().create(MPI.COMM_SELF)
    solver.setOperators(matrix)
    solver.setType(kind)
    solver.setFactorSolverType("mumps")
    solver.setFactorSetUpSolverType()
    for option, value in {6: 0, 8: 0, 14: 100}.items():
        solver.getFactorMatrix().setMumpsIcntl(option, value)
    if dim == 2:
        solver.getFactorMatrix().setMumpsIcntl(7, 2)
    return solver


class TaylorHood:
    """A viscous flow, with a velocity that is given at the inlet or on the lid."""

    def __init__(self, domain, degree, viscosity, given, convective=True):
        mesh, d = record_of(domain).lifted(degree).mesh, domain.dim
        cell, self.domain, self.convective = mesh.basix_cell(), domain, convective
        element = basix.ufl.mixed_element(
            [
                basix.ufl.element("P", cell, degree, shape=(d,)),
                basix.ufl.element("P", cell, degree - 1),
            ]
        )
        self.space = space = fem.functionspace(mesh, element)
        self.state, self.weight = fem.Function(space), fem.Constant(mesh, 0.0)
        coordinates = mesh.ufl_domain().ufl_coordinate_element()
        state, nu, weight, *forms = navier_stokes(coordinates, element, convective)
        constants = {nu: fem.Constant(mesh, float(viscosity)), weight: self.weight}
        self.residual, self.jacobian = (
            fem.create_form(
                form,
                [space] * rank,
                mesh,
                {},
                {state: self.state} if rank == 1 or convective else {},
                {symbol: constants[symbol] for symbol in form.ufl_form.constants()},
            )
            for rank, form in enumerate(forms, 1)
        )
        self.velocities, dofs = space.sub(0).collapse()
        self.dofs = np.reshape(dofs, (-1, d))

        free = [domain.facets(name) for name in ("outlet", "y", "z") if name in domain.parts]
        walls = np.setdiff1d(exterior_facet_indices(mesh.topology), np.concatenate([[], *free]))
        held = [self.dofs[self.nodes(walls)].ravel()]
        for axis, name in (1, "y"), (2, "z"):
            held += (
                [self.dofs[self.nodes(domain.facets(name)), axis]] if name in domain.parts else []
            )
        self.held = np.unique(np.concatenate(held)).astype(np.int32)
        moving = self.nodes(domain.facets("lid" if "lid" in domain.parts else "inlet"))
        x = self.velocities.tabulate_dof_coordinates()[moving, :d].T
        self.state.x.array[self.dofs[moving, 0]] = given(x)

    def nodes(self, facets):
        return fem.locate_dofs_topological(self.velocities, self.domain.dim - 1, facets)

    def solve(self, tolerance=None):
        matrix, x = create_matrix(self.jacobian), self.state.x.array
        conditions = [fem.dirichletbc(fem.Function(self.space), self.held)]
        solver = mumps(matrix, "lu" if self.convective else "cholesky", self.domain.dim)
        change, right = matrix.createVecs()

        def factorize(newton):
            self.weight.value = newton
            matrix.zeroEntries()
            assemble_matrix(matrix, self.jacobian, conditions).assemble()
            solver.setUp()

        def step():
            right.array[:] = fem.assemble_vector(self.residual).array
            right.array[self.held] = 0
            solver.apply(right, change)
            x[:] -= change.array
            return np.linalg.norm(change.array[self.dofs]) / np.linalg.norm(x[self.dofs])

        if self.convective:
            problems.iterate(factorize, step, tolerance)
        else:
            factorize(0)
            step()
        return self

    def drag(self):
        """Take it from the residual, where it has twice the order."""
        on_body = self.dofs[self.nodes(self.domain.facets("body")), 0]
        return -fem.assemble_vector(self.residual).array[on_body].sum()


def cylinder(domain, degree):
    flow = TaylorHood(domain, degree, 1e-3, lambda x: problems.inflow(x)[0])
    return problems.COEFFICIENT[domain.dim] * flow.solve(max(10.0 ** -(degree + 1), 1e-8)).drag()


def cavity(domain, degree):
    flow = TaylorHood(domain, degree, 1e-3, lambda x: x[0] * (1 - x[0]) > 1e-9).solve(1e-4)
    points = np.pad(problems.CENTRE_LINE, ((0, 0), (0, 1)))
    return values_at(flow.state.sub(0).collapse(), points)[0][:, 0].min()


def sphere(domain, degree):
    return TaylorHood(domain, degree, 1, lambda x: 1, convective=False).solve().drag()


@cache
def laplacian(coordinates, degree):
    mesh = ufl.Mesh(coordinates)
    space = ufl.FunctionSpace(mesh, basix.ufl.element("P", "triangle", degree))
    permeability = ufl.Coefficient(ufl.FunctionSpace(mesh, basix.ufl.element("DG", "triangle", 0)))
    slopes = grad(ufl.TrialFunction(space)), grad(ufl.TestFunction(space))
    return permeability, *compiled(permeability * dot(*slopes) * ufl.dx)


def checkerboard(domain, degree):
    mesh = domain.mesh
    space, permeability = (
        fem.functionspace(mesh, ("P", degree)),
        fem.Function(fem.functionspace(mesh, ("DG", 0))),
    )
    permeability.interpolate(lambda x: 1 + 99.0 * (x[0] * x[1] > 0))
    symbol, form = laplacian(mesh.ufl_domain().ufl_coordinate_element(), degree)
    whole = assemble_matrix(
        fem.create_form(form, [space] * 2, mesh, {}, {symbol: permeability}, {})
    )
    whole.assemble()
    ends = [fem.locate_dofs_topological(space, 1, domain.facets(p)) for p in ("inlet", "outlet")]
    held, (pressure, load) = whole.copy(), whole.createVecs()
    pressure.array[ends[0]] = 1
    held.zeroRowsColumns(np.concatenate(ends), 1, pressure, load)
    mumps(held, "cholesky", 2).apply(load, pressure)
    return (whole @ pressure).dot(pressure)


RUN = {
    "channel": cylinder,
    "square": cavity,
    "rings": checkerboard,
    "ball": sphere,
    "block": cylinder,
}
