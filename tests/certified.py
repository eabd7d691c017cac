"""Problems for the guaranteed bounds, whose answers are known."""

from itertools import permutations

import numpy as np
import ufl

import mixedflows as mf
from mixedflows import goals
from mixedflows.data.sampler import Sampler
from mixedflows.domain import geometry
from mixedflows.fem import forms

WALL = {"*": mf.Velocity()}
DRIVEN = {"left": mf.Outlet((1, 0)), "right": mf.Outlet(), **WALL}


def brinkman(permeability=np.inf, viscosity=1, **options):
    return mf.BrinkmanForchheimer(
        viscosity=viscosity, permeability=permeability, convection=False, **options
    )


def _eddy(x):
    stream = np.prod([ufl.sin(ufl.pi * xi) ** 2 for xi in x])
    return [stream.dx(1), -stream.dx(0), 0][: len(x)]


EDDY = mf.Exact(_eddy, lambda x: ufl.cos(ufl.pi * x[0]) * ufl.sin(x[1]))
"""A smooth flow that rests on the boundary of the unit square or cube."""


def error(solution, exact):
    """The error in the norm of the viscous bound: viscosity |G|^2 + drag |u|^2."""
    s = solution._scheme
    u, _ = s.exact(exact)
    density = s.laws.zero_shear_viscosity * forms.square(ufl.grad(u) - s.velocity_gradient)
    density += ufl.dot(s.laws.drag(u - s.u), u - s.u)
    return s.norms(error=density * s.dx(s.fine + 6))["error"]


def without(domain_size, cells, hole):
    """A rectangle of squares less a box, with the parts left, right, bottom and body."""
    (nx, ny), (lower, upper) = cells, np.array(hole)
    points = np.mgrid[: nx + 1, : ny + 1].reshape(2, -1).T * np.divide(domain_size, cells)
    simplices = _kuhn(np.arange(len(points)).reshape(nx + 1, ny + 1))
    centres = points[simplices].mean(axis=1)
    simplices = simplices[~((centres > lower) & (centres < upper)).all(axis=1)]
    used, simplices = np.unique(simplices, return_inverse=True)
    domain = mf.from_cells(points[used], simplices.reshape(-1, 3))
    parts = {
        "left": lambda x: np.isclose(x[0], 0),
        "right": lambda x: np.isclose(x[0], domain_size[0]),
        "bottom": lambda x: np.isclose(x[1], 0),
        "body": lambda x: ((lower - 1e-9 < x[:2].T) & (upper + 1e-9 > x[:2].T)).all(axis=1),
    }
    for name, predicate in parts.items():
        domain = domain.with_boundary(name, predicate)
    return domain


def channel():
    """Stokes flow past a block, whose drag is in [32.710766, 32.710807]."""
    inflow = mf.Velocity(lambda x: (4 * x[1] * (1 - x[1]), 0))
    model = mf.Stokes(viscosity=1, boundary={"left": inflow, "right": mf.Outlet(), **WALL})
    return model, without((4, 1), (16, 4), [(1, 0.25), (1.5, 0.5)])


def obstacle(permeability):
    """Half of a channel with a block on its axis."""
    model = brinkman(permeability, boundary={"bottom": mf.Slip(), **DRIVEN})
    return model, without((2, 0.5), (8, 2), [(0.75, 0), (1.25, 0.25)])


def duct(n):
    """A quarter of the square duct, with a force that makes its flux the whole duct's flow rate."""
    ends = {"left": mf.Pressure(4), "right": mf.Pressure(), ("bottom", "front"): mf.Slip()}
    return mf.Stokes(viscosity=1, boundary=ends | WALL), mf.box(1, n, n, upper=(1, 0.5, 0.5))


def duct_flow_rate():
    """The series for the unit square duct under a unit gradient."""
    n = np.arange(1, 2000, 2.0)
    return (1 - 192 / np.pi**5 * np.sum(np.tanh(n * np.pi / 2) / n**5)) / 12


def _kuhn(numbers):
    """Cut each box of a lattice of vertex numbers into simplices."""
    d, simplices = numbers.ndim, []
    for order in permutations(range(d)):
        steps = np.vstack([np.zeros(d, int), np.eye(d, dtype=int)[list(order)].cumsum(axis=0)])
        corners = [tuple(slice(1, None) if up else slice(-1) for up in step) for step in steps]
        simplices.append(np.column_stack([numbers[corner].ravel() for corner in corners]))
    return np.concatenate(simplices)


class RandomProblem:
    """A polynomial flow in a turned and stretched box, on a jittered mesh, with a rough medium.

    All numbers are constants or cellwise data, so that all seeds share their compiled forms.

    Args:
        seed: Decides the mesh, the coefficients and the flow.
        dim: 2 or 3.
        kind: "stokes", "brinkman", "flow" or "darcy". The last two have a tensor permeability.
        closed: Whether no condition fixes the level of the pressure.
    """

    def __init__(self, seed, dim, kind, closed=False):
        self.rng = rng = np.random.default_rng(seed)
        self.porous, self.closed = kind == "darcy", closed
        self.domain = self._domain(dim)
        self.viscosity = 10 ** rng.uniform(-3, 3)
        self.numbers = rng.normal(size=12)
        self.stress = self.viscosity / self.size[0] * 10 ** rng.uniform(0, 2)
        self.exact = mf.Exact(self._seepage if self.porous else self._velocity, self._pressure)

        if self.porous:
            boundary = {"*": mf.Flux()} | ({} if closed else {("left", "right"): mf.Pressure()})
        elif closed:
            boundary = {"bottom": mf.Slip(), "*": mf.Velocity()}
        else:
            boundary = {"left": mf.Velocity(), "right": mf.Pressure(), "bottom": mf.Slip()}
            boundary["*"] = mf.Outlet()
        data = {"viscosity": self.viscosity, "boundary": boundary}
        if kind != "stokes":
            data["permeability"] = self._permeability(tensor=kind != "brinkman")
        models = {"stokes": mf.Stokes, "brinkman": brinkman, "darcy": mf.Darcy}
        model = mf.Flow(density=0, **data) if kind == "flow" else models[kind](**data)
        self.model = model.manufactured(self.exact)

    def _domain(self, dim):
        rng = self.rng
        counts = np.array([2 * rng.integers(1, 4 if dim == 2 else 2), *rng.integers(1, 4, dim - 1)])
        counts[1] += 1
        lattice = np.indices(counts + 1).reshape(dim, -1).T
        movable = (lattice > 0) & (lattice < counts)
        movable[:, 0] &= 2 * lattice[:, 0] != counts[0]
        points = (lattice + movable * rng.uniform(-0.2, 0.2, lattice.shape)) / counts
        self.axes = np.linalg.qr(rng.normal(size=(dim, dim)))[0]
        self.size = 10 ** rng.uniform(-2, 2) * rng.uniform(0.4, 1, dim)
        order = rng.permutation(len(points))
        cells = rng.permuted(_kuhn(np.argsort(order).reshape(counts + 1)), axis=1)
        domain = mf.from_cells(points[order] * self.size @ self.axes, cells)

        def plane(axis, level):
            return lambda x: np.isclose(self.axes[axis] @ x[:dim] / self.size[axis], level)

        planes = {"left": (0, 0), "right": (0, 1), "bottom": (1, 0), "top": (1, 1)}
        for name, place in planes.items():
            domain = domain.with_boundary(name, plane(*place))
        return domain.with_interface("middle", plane(0, 0.5)).with_region(
            "half", lambda x: self.axes[0] @ x[:dim] < self.size[0] / 2
        )

    def _permeability(self, tensor):
        rng, mesh, count, d = self.rng, self.domain.mesh, self.domain.num_cells, self.domain.dim
        decades = rng.uniform(-6, 2) + rng.uniform(0, 2) * rng.normal(size=count)
        values = self.size[0] ** 2 * 10**decades
        if tensor:
            root = rng.normal(size=(count, d, d))
            values = values[:, None, None] * (root @ root.mT + np.eye(d) / 2)
        space = forms.dg_space(mesh, 0, values.shape[1:])
        return forms.from_cell_values(space, values[mesh.topology.original_cell_index])

    def _local(self, x):
        return ufl.as_matrix((self.axes / self.size[:, None]).tolist()) * x

    def _velocity(self, x):
        """The curl of a stream function that is odd about the bottom, and even about the right."""
        (a, b, c, d, e, *_), y = self.numbers.tolist(), self._local(x)
        even = a + b * (y[0] - 1) ** 2 + c * y[1] ** 2
        if len(x) == 2:
            stream = y[1] * (even + d * (y[0] - 1) ** 4 * y[1] ** 2 + e * y[1] ** 6)
        else:  # The given velocity must be cubic.
            stream = y[1] * even * (d + e * y[2])
        turn = np.outer(self.axes[0], self.axes[1]) * self.size[0]
        return ufl.as_matrix((turn - turn.T).tolist()) * ufl.grad(stream)

    def _seepage(self, x):
        y, c = self._local(x), self.numbers.tolist()
        return [c[i] * y[i] ** 4 + c[i + 3] * y[0] ** 2 * y[1] for i in range(len(x))]

    def _pressure(self, x):
        """In a closed box its mean is zero."""
        (*_, a, b, c), y = (self.stress * self.numbers).tolist(), self._local(x)
        return (-b / 8 - c / 3 if self.closed else a) + b * y[0] ** 3 * y[1] + c * y[1] ** 2

    def _along(self, x):
        """In viscous flow, the left wall may not cross the bottom, nor part from other walls."""
        y, vector = self._local(x), self.axes[0] + (self.porous or len(x) == 3) * self.axes[-1]
        shape = y[1] * (1 - y[1]) if self.closed and not self.porous else 1 + y[0] + y[1]
        return shape * ufl.as_vector(vector.tolist())

    def goals(self, *names):
        """Return goals by name, with their exact values. Default: of every kind that has bounds."""
        domain, mesh, data = self.domain, self.domain.mesh, Sampler(self.domain, 1)
        u, p = data("velocity", self.exact.velocity, 1), data("pressure", self.exact.pressure)
        n, axis = ufl.FacetNormal(mesh), forms.constant(mesh, self.axes[0])
        stress = -p * ufl.Identity(domain.dim)
        if not self.porous:
            stress += forms.constant(mesh, 2 * self.viscosity) * ufl.sym(ufl.grad(u))

        def on(where):
            if where in domain.regions:
                cells = domain.cells(where)
                cells = cells[cells < geometry.owned(mesh, domain.dim)]
                return forms.on_cells(mesh, 1, cells)(degree=10)
            facets = domain.facets(where)
            facets = facets[facets < geometry.owned(mesh, domain.dim - 1)]
            return forms.on_sides(mesh, 1, geometry.sides(mesh, facets))(degree=10)

        def mean(field, where, value, component=None):
            value = value if component is None else value[component]
            share = forms.constant(mesh, 1 / domain.measure(where))
            return goals.mean(field, where, component=component), share * value * on(where)

        wall = "top" if self.porous else "left"
        work = -ufl.dot(stress * n, data("along", self._along, 1)) * on(wall)
        found = {
            "flux right": (goals.flux("right"), ufl.dot(u, n) * on("right")),
            "flux left": (goals.flux("left"), ufl.dot(u, n) * on("left")),
            "flux top": (goals.flux("top"), ufl.dot(u, n) * on("top")),
            "flux inside": (goals.flux("middle", out_of="half"), ufl.dot(u, axis) * on("middle")),
            "pressure": mean("pressure", "half", p),
            "velocity": mean("velocity", "half", u, 1),
        }
        if self.porous or not self.closed or domain.dim == 2:
            found["force"] = goals.force(wall, self._along), work
        if self.porous or not self.closed:
            found["wall pressure"] = mean("pressure", wall, p)
            found["given pressure"] = mean("pressure", "right", p)
        if self.porous:
            found["pressure inside"] = mean("pressure", "middle", p)
        else:
            found["velocity top"] = mean("velocity", "top", u, 0)
            found["stress"] = mean("stress", "half", stress, (0, 0))
            found["vorticity"] = mean("vorticity", "half", ufl.skew(ufl.grad(u)), (0, 1))
        exact = forms.integrate(mesh, {name: found[name][1] for name in names or found})
        return {name: (found[name][0], value) for name, value in exact.items()}

    def bound_over_error(self, solution):
        """Divide the guaranteed bound, less its term that the proof does not need, by the error."""
        found = mf.estimate(solution, estimator="guaranteed")
        if self.porous:
            return found.total / mf.errors(solution, self.exact)["energy"]
        return np.sqrt(found.total**2 - found.terms["velocity"] ** 2) / error(solution, self.exact)


def miss(ends, exact):
    """The distance from a bracket's midpoint to the exact value, over its half width."""
    return abs(2 * exact - ends[0] - ends[1]) / (ends[1] - ends[0])
