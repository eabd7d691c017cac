"""The benchmark problems as a DOLFINx user writes them: the block system, MUMPS LU and Newton.

A dof is pinned where the pressure's level is free, which is faster than a multiplier's dense row.
"""

import cases
import numpy as np
import ours
import ufl
from cases import Case
from dolfinx import fem
from dolfinx import mesh as dmesh
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem
from ufl import curl, dev, div, dot, grad, inner, outer

LU = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 100,
    "ksp_error_if_not_converged": True,
}
NEWTON = {"snes_linesearch_type": "basic", "snes_rtol": 1e-8, "snes_error_if_not_converged": True}


def lu(mesh):
    """In 2D, MUMPS gets the ordering that mixedflows gives it."""
    return LU | ({"mat_mumps_icntl_7": 2} if mesh.geometry.dim == 2 else {})


def solve(case: Case, domain):
    script = {"darcy": darcy, "barus": barus, "coupled": coupled}.get(case.model, pseudostress)
    return script(case, domain, domain.mesh), {}


def exact(case, mesh):
    x = list(ufl.SpatialCoordinate(mesh))
    return ufl.as_vector(case.exact[0](x, ufl)), case.exact[1](x, ufl)


def by_cell(mesh, values):
    result = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    result.x.array[:] = values
    return result


def given(space, facets, expression=None):
    value = fem.Function(space)
    if expression is not None:
        value.interpolate(fem.Expression(expression, space.element.interpolation_points))
    dofs = fem.locate_dofs_topological(space, space.mesh.topology.dim - 1, facets)
    return fem.dirichletbc(value, dofs)


def pinned(space, sizes):
    return fem.dirichletbc(fem.Function(space), np.array([np.abs(sizes).argmax()], dtype=np.int32))


def linear(mesh, a, load, bcs, **options):
    blocks = ufl.extract_blocks(a), ufl.extract_blocks(load)
    problem = LinearProblem(
        *blocks, bcs=bcs, petsc_options=lu(mesh), petsc_options_prefix="p_", **options
    )
    return problem.solve()


def darcy(case, domain, mesh):
    k, n = case.degree, ufl.FacetNormal(mesh)
    spaces = fem.functionspace(mesh, ("RT", k + 1)), fem.functionspace(mesh, ("DG", k))
    mixed = ufl.MixedFunctionSpace(*spaces)
    (u, p), (v, q) = ufl.TrialFunctions(mixed), ufl.TestFunctions(mixed)
    if case.mesh == "spe10":
        cells = spaces[0].mesh.topology.index_map(2).size_local
        x = dmesh.compute_midpoints(mesh, 2, np.arange(cells, dtype=np.int32))[:, :2]
        mobility = by_cell(mesh, ours.permeability(case)[*(x / (6.096, 3.048)).astype(int).T])
        source, level = fem.Constant(mesh, 0.0), 1 - ufl.SpatialCoordinate(mesh)[1] / 670.56
        bcs = [given(spaces[0], domain.facets(("left", "right")))]
    else:
        level = exact(case, mesh)[1]
        mobility, source, bcs = 1, cases.source(list(ufl.SpatialCoordinate(mesh)), ufl), []
    a = (inner(u, v) / mobility - p * div(v) - div(u) * q) * ufl.dx
    load = -source * q * ufl.dx(degree=2 * k + 6) - level * dot(v, n) * ufl.ds(degree=2 * k + 6)
    return linear(mesh, a, load, bcs)[0]


def barus(case, domain, mesh):
    mesh, gamma = dmesh.create_unit_square(mesh.comm, case.n, case.n), cases.BARUS
    spaces = fem.functionspace(mesh, ("RT", 1)), fem.functionspace(mesh, ("DG", 0))
    mixed, n = ufl.MixedFunctionSpace(*spaces), ufl.FacetNormal(mesh)
    (u, p), (v, q) = ufl.TrialFunctions(mixed), ufl.TestFunctions(mixed)
    t = cases.transformed(ufl.SpatialCoordinate(mesh), ufl)
    force, dx = (0.1 * exact(case, mesh)[0] - grad(t) / gamma) / (1 + t), ufl.dx(degree=6)
    a = (0.1 * inner(u, v) - p * div(v) - div(u) * q) * ufl.dx + gamma * p * inner(force, v) * dx
    load = inner(force, v) * dx + t / gamma * dot(v, n) * ufl.ds + fem.Constant(mesh, 0.0) * q * dx
    walls = dmesh.locate_entities_boundary(
        mesh, 1, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1) | np.isclose(x[1], 1)
    )
    walls = walls[dmesh.compute_midpoints(mesh, 1, walls)[:, 1] > 0]
    return linear(mesh, a, load, [given(spaces[0], walls)])[0]


def coupled(case, domain, mesh):
    inside, nu = domain.cells("box"), 0.01
    box, entity_map, *_ = dmesh.create_submesh(mesh, 3, inside)
    box.topology.create_connectivity(2, 3)
    V, Q = fem.functionspace(mesh, ("RT", 1)), fem.functionspace(mesh, ("DG", 0))
    Z = fem.functionspace(box, ("N1curl", 1))
    mixed = ufl.MixedFunctionSpace(V, Q, Z)
    (u, p, w), (v, q, z) = ufl.TrialFunctions(mixed), ufl.TestFunctions(mixed)
    chi = by_cell(mesh, np.isin(np.arange(domain.num_cells), inside))
    drag, zero = 50 - 40 * chi, fem.Constant(mesh, 0.0)
    dx = ufl.Measure("dx", mesh, subdomain_data=domain.cell_tags)
    [label] = np.unique(domain.cell_tags.values).tolist()
    velocity, pressure = exact(case, mesh)
    force = drag * velocity + chi * nu * curl(curl(velocity)) + grad(pressure)
    a = (drag * inner(u, v) - p * div(v) - div(u) * q + zero * p * q) * dx
    a += nu * (inner(curl(w), v) + inner(u, curl(z)) - inner(w, z)) * dx(label)
    load = inner(force, v) * dx(degree=6) + zero * q * dx + zero * z[0] * dx(label)
    bcs = [
        given(V, dmesh.exterior_facet_indices(mesh.topology)),
        given(Z, dmesh.exterior_facet_indices(box.topology), curl(exact(case, box)[0])),
        pinned(Q, [1]),
    ]
    return linear(mesh, a, load, bcs, entity_maps=[entity_map])[0]


def pseudostress(case, domain, mesh):
    k, d, n = case.degree, case.dim, ufl.FacetNormal(mesh)
    spaces = [fem.functionspace(mesh, ("RT", k + 1)) for _ in range(d)]
    spaces.append(fem.functionspace(mesh, ("DG", k, (d,))))
    if case.model == "carreau":
        spaces.append(fem.functionspace(mesh, ("DG", k, (3,))))
    unknowns = [fem.Function(space) for space in spaces]
    tests = ufl.TestFunctions(ufl.MixedFunctionSpace(*spaces))
    sigma, u, tau, v = ufl.as_tensor(unknowns[:d]), unknowns[d], ufl.as_tensor(tests[:d]), tests[d]
    darcy, forchheimer, power = 1, 10, 3.5
    if case.mesh == "fractures":
        rock = by_cell(mesh, np.isin(np.arange(domain.num_cells), domain.cells(33)))
        darcy, forchheimer, power = 1 + 999 * rock, 10 - 9 * rock, 4

    def viscous(t):
        return (2 + (1 + inner(t, t)) ** (-1 / 6)) * t if case.model == "carreau" else t

    def convected(u):
        return outer(u, u) if case.model == "forchheimer" else ufl.zero(d, d)

    def drag(u):
        fast = darcy + forchheimer * (inner(u, u) + 1e-30) ** (power / 2 - 1)
        return {"stokes": 0, "carreau": 1, "forchheimer": fast}[case.model] * u

    dx, gradient = ufl.dx(degree=4 * k + 2), dev(sigma + convected(u))
    residual = (inner(u, div(tau)) + inner(div(sigma) - drag(u), v)) * dx
    if case.model == "carreau":
        gradient, s = (
            ufl.as_tensor([[t[0], t[1]], [t[2], -t[0]]]) for t in (unknowns[-1], tests[-1])
        )
        residual += (
            inner(sigma - viscous(gradient), s) + fem.Constant(mesh, 0.0) * inner(sigma, tau)
        ) * dx
    residual += inner(gradient, tau) * dx

    if case.mesh == "fractures":
        x, boundary = ufl.SpatialCoordinate(mesh), dmesh.exterior_facet_indices(mesh.topology)
        traction = -(1 - x[0]) * (1 - x[1]) / 4 * ufl.Identity(2)
        bcs = [given(spaces[i], boundary, traction[i, :]) for i in range(2)]
    else:
        velocity, pressure = exact(case, mesh)
        force = drag(velocity) - div(viscous(grad(velocity)) - convected(velocity)) + grad(pressure)
        load = fem.Function(spaces[d])  # Projected once, not integrated at every step.
        w, z = ufl.TrialFunction(spaces[d]), ufl.TestFunction(spaces[d])
        options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12}
        forms = inner(w, z) * ufl.dx, inner(force, z) * ufl.dx(degree=2 * k + 6)
        LinearProblem(*forms, u=load, petsc_options=options, petsc_options_prefix="f_").solve()
        residual += inner(load, v) * dx - inner(dot(tau, n), velocity) * ufl.ds(degree=2 * k + 6)
        identity = fem.Function(spaces[0])
        identity.interpolate(lambda x: np.eye(d)[:, :1] + 0 * x[0])
        bcs = [pinned(spaces[0], identity.x.array)]

    rows = ufl.extract_blocks(residual)
    trials = ufl.TrialFunctions(ufl.MixedFunctionSpace(*spaces))
    jacobian = [
        [
            ufl.derivative(row, f, df) if f in row.coefficients() else None
            for f, df in zip(unknowns, trials, strict=True)
        ]
        for row in rows
    ]
    options = lu(mesh) | ({"snes_type": "ksponly"} if case.model == "stokes" else NEWTON)
    NonlinearProblem(
        rows, unknowns, J=jacobian, bcs=bcs, petsc_options=options, petsc_options_prefix="p_"
    ).solve()
    return u
