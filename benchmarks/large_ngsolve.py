"""The peer of `large.py`: the same elements and the same kind of solver, written for NGSolve.

One scalar Laplacian serves the three components. Each gets a correction on the vertices, by
algebraic multigrid or by Cholesky factors, then Gauss-Seidel. The pressure gets its mass matrix.
The sides of the duct are planes of the axes, so its conditions are strong ones on components.
"""

import netgen.meshing
import ngsolve as ng
import numpy as np
from ngsolve import dx, grad

ng.SetNumThreads(1)

FIXED = "inlet|ball", "inlet|ball|y", "inlet|ball|z"
"""The parts on which each component is given."""


def read(path):
    with np.load(path) as arrays:
        points, cells = arrays["points"], arrays["cells"].astype(np.int32)
    triangles = np.sort([np.delete(cells, i, axis=1) for i in range(4)]).reshape(-1, 3)
    triangles = triangles[np.lexsort(triangles.T)]
    twins = (triangles[1:] == triangles[:-1]).all(axis=1)  # An inner one is listed twice.
    outer = triangles[~(np.append(twins, False) | np.append(False, twins))]
    x, y, z = points[outer].mean(axis=1).T
    tests = [x < -1 + 1e-9, x > 1 - 1e-9, *(abs(t - 0.25) > 0.25 - 1e-9 for t in (y, z))]
    names = np.select(tests, ["inlet", "outlet", "y", "z"], "ball")
    mesh = netgen.meshing.Mesh(dim=3)
    mesh.AddPoints(points)
    mesh.AddElements(3, mesh.AddRegion("fluid", dim=3), cells, base=0)
    for name in np.unique(names):
        mesh.AddElements(2, mesh.AddRegion(str(name), dim=2), outer[names == name], base=0)
    return ng.Mesh(mesh)


class Action(ng.BaseMatrix):
    """A function of two vectors, as a square matrix."""

    def __init__(self, function, like):
        super().__init__()
        self.function = function
        self.like = like

    def Mult(self, x, y):
        self.function(x, y)

    def Shape(self):
        return len(self.like), len(self.like)

    def CreateVector(self, column):
        return self.like.CreateVector()


def vertex_solver(mesh, fixed, coarse):
    space = ng.H1(mesh, order=1, dirichlet=fixed)
    u, v = space.TnT()
    laplacian = ng.BilinearForm(grad(u) * grad(v) * dx)
    if coarse == "cholesky":
        return laplacian.Assemble().mat.Inverse(space.FreeDofs(), inverse="sparsecholesky"), None
    multigrid = ng.Preconditioner(laplacian, "h1amg")
    laplacian.Assemble()
    return multigrid, laplacian  # The form must outlive it.


def drag(mesh, coarse):
    """Return the drag, from the residual, and the iterations of GMRES."""
    components = [ng.H1(mesh, order=2, dirichlet=fixed) for fixed in FIXED]
    pressures = ng.H1(mesh, order=1)
    space = ng.FESpace([*components, pressures])
    *rows, last = (space.Range(i) for i in range(4))
    u, v = components[0].TnT()
    p, q = pressures.TnT()
    laplacian = ng.BilinearForm(grad(u) * grad(v) * dx).Assemble().mat
    divergences = [ng.BilinearForm(-grad(u)[i] * q * dx).Assemble().mat for i in range(3)]
    gradients = [matrix.CreateTranspose() for matrix in divergences]
    mass = ng.BilinearForm(p * q * dx).Assemble().mat
    mass_sweeps = mass.CreateSmoother()
    sweeps = [laplacian.CreateSmoother(c.FreeDofs()) for c in components]
    zero_fixed = [ng.Projector(c.FreeDofs(), True) for c in (*components, space)]
    on_vertices = [vertex_solver(mesh, fixed, coarse) for fixed in FIXED]
    right = laplacian.CreateColVector()

    def stokes(x, y):
        y[last] = 0
        for row, divergence, gradient in zip(rows, divergences, gradients, strict=True):
            y[row].data = laplacian * x[row] + gradient * x[last]
            y[last].data += divergence * x[row]

    def constrained(x, y):
        stokes(x, y)
        zero_fixed[3].Project(y)

    def block_triangle(x, y):
        y[:] = 0
        mass_sweeps.Smooth(y[last], x[last])
        mass_sweeps.SmoothBack(y[last], x[last])
        y[last] *= -1
        for i, row in enumerate(rows):
            right.data = x[row] - gradients[i] * y[last]
            # In NGSolve's hierarchical basis, the vertices' functions come first, and are P1's.
            y[row][: mesh.nv].data = on_vertices[i][0] * right[: mesh.nv]
            zero_fixed[i].Project(y[row])
            sweeps[i].Smooth(y[row], right)
            sweeps[i].SmoothBack(y[row], right)

    state = ng.GridFunction(space)
    state.components[0].Set(1, definedon=mesh.Boundaries("inlet"))
    residual = state.vec.CreateVector()
    constrained(state.vec, residual)
    matrix, preconditioner = (Action(f, residual) for f in (constrained, block_triangle))
    gmres = ng.krylovspace.GMResSolver(matrix, pre=preconditioner, tol=1e-6, maxiter=200)
    state.vec.data -= gmres.Solve(residual)
    stokes(state.vec, residual)
    test = ng.GridFunction(space)
    test.components[0].Set(1, definedon=mesh.Boundaries("ball"))
    return -ng.InnerProduct(residual, test.vec), gmres.iterations
