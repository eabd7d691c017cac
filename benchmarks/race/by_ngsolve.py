"""NGSolve's entries: Taylor-Hood and Lagrange elements of any degree, statically condensed."""

import netgen.meshing
import ngsolve as ng
import numpy as np
import problems
from netgen import geom2d, occ
from ngsolve import InnerProduct, div, dx, grad
from problems import BALL, CENTRES, HEIGHT, RADIUS

ng.SetNumThreads(1)
ng.ngsglobals.msg_level = 0

ENTRIES = {
    "cylinder": [
        *((k, ("channel", 8, 0.2)) for k in (3, 4, 5, 6, 7, 8)),
        *((k, ("channel", 12, 0.14)) for k in (4, 6, 7, 8, 9)),
        *((k, ("channel", 24, 0.07)) for k in (5, 6)),
    ],
    "cavity": [(k, ("square", n)) for k in (3, 4, 5, 6) for n in (6, 8, 10, 12, 16) if k * n < 65],
    "checkerboard, adaptive": [(k, ("rings", 0), n) for k in (3, 4) for n in (20, 25, 30, 35, 40)],
    "checkerboard, graded": [(k, ("rings", n)) for k in (3, 4, 5) for n in (10, 14, 20)],
    "sphere": [(k, ("ball", *h)) for k in (2, 3, 4) for h in ((0.15, 0.3), (0.1, 0.2))],
    "3D-1Z": [
        *((k, ("block", *h)) for k in (2, 3) for h in ((0.05, 0.2), (0.035, 0.14))),
        (2, ("block", 0.025, 0.1)),
        (4, ("block", 0.05, 0.2)),
    ],
}


def channel(segments, far):
    shape = geom2d.SplineGeometry()
    shape.AddRectangle((0, 0), (2.2, HEIGHT), bcs=["wall", "outlet", "wall", "inlet"])
    edge = 1.001 * 2 * np.pi * RADIUS / segments
    shape.AddCircle(CENTRES[2], RADIUS, leftdomain=0, rightdomain=1, bc="body", maxh=edge)
    return shape.GenerateMesh(maxh=far, grading=0.4, curvaturesafety=0.5)


def _duct(box, body, near, far, grading):
    box.faces.Min(occ.X).name, box.faces.Max(occ.X).name = "inlet", "outlet"
    body.faces.name, body.faces.maxh = "body", near
    return occ.OCCGeometry(box - body).GenerateMesh(maxh=far, grading=grading, curvaturesafety=1)


def ball(near, far):
    box = occ.Box((-1, 0, 0), (1, 0.5, 0.5))
    for name, axis in {"y": occ.Y, "z": occ.Z}.items():
        box.faces.Min(axis).name = box.faces.Max(axis).name = name
    return _duct(box, occ.Sphere((0, 0, 0), BALL), near, far, 0.7)


def block(near, far):
    box = occ.Box((0, 0, 0), (2.5, HEIGHT, HEIGHT / 2))
    box.faces.name = "wall"
    box.faces.Max(occ.Z).name = "z"
    return _duct(box, occ.Cylinder((*CENTRES[3], -1), occ.Z, r=RADIUS, h=3), near, far, 0.5)


GENERATORS = {"channel": channel, "ball": ball, "block": block}


def store(mesh, folder):
    """Save one of Netgen's meshes for the other racers."""
    if mesh[0] in GENERATORS:
        made = GENERATORS[mesh[0]](*mesh[1:])
        cells = (made.Elements2D() if made.dim == 2 else made.Elements3D()).NumPy()["nodes"]
        np.savez(problems.stored(mesh, folder), made.Coordinates(), cells[:, : made.dim + 1] - 1)


def prepare(mesh, folder):
    if mesh[0] in GENERATORS:
        return ng.Mesh(GENERATORS[mesh[0]](*mesh[1:]))
    (points, cells), made = problems.arrays(mesh, folder), netgen.meshing.Mesh(dim=2)
    made.AddPoints(points)
    made.AddElements(2, made.AddRegion("fluid", dim=2), cells.astype(np.int32), base=0)
    edges = np.dstack([cells, np.roll(cells, -1, axis=1)]).reshape(-1, 2).astype(np.int32)
    edges = edges[~np.isin(edges @ (1, len(points)), edges @ (len(points), 1))]
    middles = points[edges].mean(axis=1).T
    parts = {name: where(middles) for name, where in problems.PARTS[mesh[0]].items()}
    for name, chosen in (parts | {"wall": ~np.any([*parts.values()], axis=0)}).items():
        made.AddElements(1, made.AddRegion(name, dim=1), edges[chosen], base=0)
    return ng.Mesh(made)


class TaylorHood:
    """A viscous flow. With the small penalty, the condensed matrix needs no pivoting."""

    def __init__(self, mesh, degree, viscosity):
        held = "wall|inlet|body|lid"
        fixed = {f"dirichlet{axis}": f"{held}|{axis}" for axis in "xyz"[: mesh.dim]}
        self.mesh, velocities = mesh, ng.VectorH1(mesh, order=degree, **fixed)
        self.space = velocities * ng.H1(mesh, order=degree - 1)
        self.state = ng.GridFunction(self.space)
        self.velocity = self.state.components[0]
        (self.u, p), (self.v, q) = self.space.TnT()
        self.stokes = viscosity * InnerProduct(grad(self.u), grad(self.v)) - 1e-10 * p * q
        self.stokes -= div(self.u) * q + div(self.v) * p
        self.residual = self.state.vec.CreateVector()

    def creep(self):
        form = ng.BilinearForm(self.stokes.Compile() * dx, symmetric=True, condense=True).Assemble()
        inverse = form.mat.Inverse(self.space.FreeDofs(True), inverse="sparsecholesky")
        self.state.vec.data -= inverse * (form.mat * self.state.vec).Evaluate()
        self.evaluate = lambda: form.mat.Mult(self.state.vec, self.residual)

    def convect(self, tolerance):
        u, v, wind, weight = self.u, self.v, self.velocity, ng.Parameter(0)
        operator = ng.BilinearForm(self.space, nonassemble=True)
        operator += (self.stokes + grad(u) * u * v).Compile() * dx
        matrix = ng.BilinearForm(self.space, condense=True)
        matrix += (self.stokes + (grad(u) * wind + weight * grad(wind) * u) * v).Compile() * dx
        self.evaluate = lambda: operator.Apply(self.state.vec, self.residual)
        change, velocities = self.residual.CreateVector(), self.space.Range(0)

        def factorize(newton):
            weight.Set(newton)
            self.inverse = matrix.Assemble().mat.Inverse(self.space.FreeDofs(True), "umfpack")

        def step():
            self.evaluate()
            self.residual.data += matrix.harmonic_extension_trans * self.residual
            change.data = self.inverse * self.residual
            change.data += matrix.harmonic_extension * change + matrix.inner_solve * self.residual
            self.state.vec.data -= change
            # The basis is hierarchical, so the size of a function is that of its vertex values.
            moved, size = (x[velocities].FV().NumPy()[: self.mesh.nv] for x in (change, wind.vec))
            return np.linalg.norm(moved) / np.linalg.norm(size)

        problems.iterate(factorize, step, tolerance)

    def drag(self, near=None):
        """Take it from the residual, where it has twice the order.

        A body that stands on a wall needs a test function whose moments vanish there.
        """
        along, axis = ng.GridFunction(self.space), ng.CF((1, 0, 0)[: self.mesh.dim])
        if near is None:
            along.components[0].Set(axis, definedon=self.mesh.Boundaries("body"))
        else:
            along.components[0].Set(near * axis, definedon=self.mesh.Boundaries(".*"), dual=True)
        self.evaluate()
        return -InnerProduct(self.residual, along.vec)


def cylinder(mesh, degree):
    mesh.Curve(degree)
    flow, x = TaylorHood(mesh, degree, 1e-3), (ng.x, ng.y, ng.z)[: mesh.dim]
    flow.velocity.Set(ng.CF(problems.inflow(x)), definedon=mesh.Boundaries("inlet"))
    flow.convect(max(10.0 ** -(degree + 1), 1e-8))
    distance = ng.Norm(ng.CF(x[:2]) - ng.CF(CENTRES[mesh.dim]))
    near = ng.IfPos(distance - 1.05 * RADIUS, 0, 1) if mesh.dim == 3 else None
    return problems.COEFFICIENT[mesh.dim] * flow.drag(near)


def cavity(mesh, degree):
    flow = TaylorHood(mesh, degree, 1e-3)
    moving = ng.CF((ng.IfPos(ng.x * (1 - ng.x) - 1e-12, 1, 0), 0))  # The corners rest.
    given = mesh.BoundaryCF({"lid": moving}, default=(0, 0))
    flow.velocity.Set(given, definedon=mesh.Boundaries(".*"), dual=True)
    flow.convect(1e-4)
    return flow.velocity(mesh(*problems.CENTRE_LINE.T))[:, 0].min()


def sphere(mesh, degree):
    mesh.Curve(degree)
    flow = TaylorHood(mesh, degree, 1)
    flow.velocity.Set(ng.CF((1, 0, 0)), definedon=mesh.Boundaries("inlet"))
    flow.creep()
    return flow.drag()


def checkerboard(mesh, degree, steps=1):
    """Adapt by the distance to a recovered flux, as NGSolve's tutorial does."""
    space = ng.H1(mesh, order=degree, dirichlet="inlet|outlet", autoupdate=True)
    (p, q), pressure = space.TnT(), ng.GridFunction(space, autoupdate=True)
    permeability = ng.IfPos(ng.x * ng.y, 100, 1)
    form = ng.BilinearForm(permeability * grad(p) * grad(q) * dx, symmetric=True, condense=True)
    flux, recovered = permeability * grad(pressure), None
    for remaining in reversed(range(steps)):
        pressure.Set(1, definedon=mesh.Boundaries("inlet"))
        inverse = form.Assemble().mat.Inverse(space.FreeDofs(True), inverse="sparsecholesky")
        pressure.vec.data -= inverse * (form.mat * pressure.vec).Evaluate()
        if not remaining:
            return InnerProduct((form.mat * pressure.vec).Evaluate(), pressure.vec)
        pressure.vec.data += form.harmonic_extension * pressure.vec
        if recovered is None:
            fluxes = ng.HDiv(mesh, order=degree - 1, autoupdate=True)
            recovered = ng.GridFunction(fluxes, autoupdate=True)
        recovered.Set(flux)
        distance = (flux - recovered) * (flux - recovered) / permeability
        squares = ng.Integrate(distance, mesh, order=2 * degree, element_wise=True).NumPy()
        mesh.ngmesh.Elements2D().NumPy()["refine"] = squares > squares.max() / 10
        mesh.Refine()


RUN = {
    "channel": cylinder,
    "square": cavity,
    "rings": checkerboard,
    "ball": sphere,
    "block": cylinder,
}
