"""What the models share whose unknowns are a pseudostress sigma and a velocity u.

With G the velocity gradient that sigma stands for, and R(u) the drag, they all solve

    (G, tau) + (u, div tau) - <tau n, phi>_N = <tau n, g>_D
    (div sigma - R(u), v) = -(f, v)
    <sigma n, psi>_N = <t, psi>_N

Each row of sigma is in RT_k and u is in discontinuous P_k. D is where the velocity is given. On
the rest of the boundary, N, the multiplier phi is the velocity's trace, in P_k on each facet.
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import override

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import create_submesh
from numpy.typing import NDArray
from ufl import div, dot, grad, inner, tr

from mixedflows.conditions import Condition, Outlet, Patch, PseudoTraction, Slip, Velocity
from mixedflows.domain import geometry
from mixedflows.domain.domain import Domain, record_of
from mixedflows.fem import forms, jit
from mixedflows.fem.forms import Expr, square, tangential
from mixedflows.models.base import Exact
from mixedflows.models.viscous import ViscousModel
from mixedflows.parallel import warn
from mixedflows.schemes import reconstruction
from mixedflows.schemes.base import Scheme, size
from mixedflows.solvers.problem import Options, Problem, Statistics


class Pseudostress[M: ViscousModel](Scheme[M]):
    """The scheme above. A model supplies its constitutive law and its drag.

    Attributes:
        rows: The rows of sigma. Each has a space of its own, because DOLFINx 0.11 assembles wrong
            signs where a mixed Raviart-Thomas trial space meets another test space.
        coefficients: The data that G holds.
        dilation: The constant lambda with div u = d lambda. It is zero unless the velocity data of
            a closed domain have a net flux.
    """

    def __init__(self, model: M, domain: Domain, degree: int, method: str | None) -> None:
        super().__init__(model, domain, degree, method)
        space = fem.functionspace(self.mesh, ("RT", degree + 1))
        self.rows = [fem.Function(space.clone(), name=f"sigma{i}") for i in range(self.dim)]
        self.sigma = ufl.as_tensor(self.rows)
        self.u = fem.Function(forms.dg_space(self.mesh, degree, (self.dim,)), name="velocity")
        self.identity = ufl.Identity(self.dim)
        self.dilation = forms.constant(self.mesh, 0)
        self.unknowns = [*self.rows, self.u]
        self.coefficients: list[Expr] = []

    # The model's own laws.

    @abstractmethod
    def viscosity(self, gradient: Expr) -> Expr:
        """Return the viscosity at a velocity gradient."""

    def resistance(self, u: Expr) -> Expr | None:
        """Return the coefficient of u in the drag R(u), or None if there is no drag."""
        return None

    def momentum_flux(self, u: Expr) -> Expr:
        """Return the convective flux, which sigma holds with a minus sign."""
        return ufl.zero(self.dim, self.dim)

    @property
    @abstractmethod
    def gradient(self) -> Expr:
        """G, the velocity gradient."""

    @property
    def weak_gradient(self) -> Expr:
        """All that is tested with tau in the first equation: G, and any stabilising term."""
        return self.gradient

    @property
    def pressure(self) -> Expr:
        """The pressure: p = -tr(sigma + u (x) u) / d."""
        return -tr(self.sigma + self.momentum_flux(self.u)) / self.dim

    @property
    def field_degree(self) -> int:
        """The polynomial degree of G and p."""
        return self.degree + 1

    def drag(self, u: Expr) -> Expr:
        """Return R(u)."""
        resistance = self.resistance(u)
        return ufl.zero(self.dim) if resistance is None else resistance * u

    # The equations.

    @cached_property
    def closed(self) -> bool:
        """Whether no condition fixes the level of the pressure."""
        return not self.on(Outlet, PseudoTraction)

    @cached_property
    def phi(self) -> fem.Function | None:
        """The velocity on the part of the boundary where it is not given."""
        if not (patches := self.on(Outlet, PseudoTraction, Slip)):
            return None
        facets = np.sort(np.concatenate([patch.facets for patch in patches]))
        surface, entity_map, *_ = create_submesh(self.mesh, self.dim - 1, facets)
        self.entity_maps.append(entity_map)
        space = forms.dg_space(surface, self.degree, (self.dim,))
        self.unknowns.append(fem.Function(space, name="boundary_velocity"))
        return self.unknowns[-1]

    @abstractmethod
    def cell_terms(self, test: Mapping[fem.Function, Expr], tau: Expr) -> tuple[ufl.Form, ufl.Form]:
        """Return the operator and the load of the equations, less their boundary terms."""

    def gradient_term(self, tau: Expr) -> ufl.Form:
        """(G, tau)."""
        dx = self.dx(self.field_degree + self.degree + 1, *self.coefficients)
        return inner(self.gradient, tau) * dx

    def divergence_terms(self, tau: Expr, v: Expr) -> ufl.Form:
        """(u, div tau) + (div sigma, v)."""
        return (inner(self.u, div(tau)) + inner(div(self.sigma), v)) * self.dx(2 * self.degree)

    def force_term(self, v: Expr) -> ufl.Form:
        """-(f, v)."""
        return -inner(self.force, v) * self.dx(2 * self.degree, self.force)

    def boundary_residual(self, patch: Patch, trace: Expr) -> Expr:
        """Return what a condition on sigma n sets equal to its value, given the velocity there."""
        traction = dot(self.sigma, self.n)
        if isinstance(patch.condition, Outlet):
            return traction + dot(self.momentum_flux(trace), self.n)
        return tangential(traction, self.n) if isinstance(patch.condition, Slip) else traction

    def boundary_terms(self, patch: Patch, tau: Expr, psi: Expr) -> tuple[ufl.Form, ufl.Form]:
        """Return the operator and the load that one condition adds."""
        ds, n, phi = patch.ds(degree=self.fine), self.n, self.phi
        if isinstance(patch.condition, Velocity):
            return ufl.Form([]), inner(dot(tau, n), patch.value) * ds
        imposed, trace = self.boundary_residual(patch, phi), phi
        if isinstance(patch.condition, Slip):  # Any weight of the right units makes phi.n zero.
            weight = self.viscosity(ufl.zero(self.dim, self.dim)) / ufl.CellDiameter(self.mesh)
            imposed, trace = imposed + weight * dot(phi, n) * n, tangential(phi, n)
        operator = -(inner(dot(tau, n), trace) + inner(imposed, psi)) * ds
        return operator, -inner(patch.value, psi) * ds

    def prepare(self) -> None:
        """Refuse a problem with many solutions, and make a closed one solvable."""
        self._require_determined()
        if self.closed:
            self.dilation.value = self._net_flux() / (self.dim * self.domain.measure())

    @override
    def problem(self) -> Problem:
        self.prepare()
        phi = self.phi
        test = dict(zip(self.unknowns, self.tests(), strict=True))
        tau = ufl.as_tensor([test[row] for row in self.rows])
        terms = [self.cell_terms(test, tau)]
        terms += [self.boundary_terms(patch, tau, test.get(phi)) for patch in self.patches]
        return Problem(
            unknowns=self.unknowns,
            operator=sum(operator for operator, _ in terms),
            load=sum(load for _, load in terms),
            nullspace=self.pressure_mode if self.closed else {},
            cell_mode=self.pressure_mode,
            mode_weight=tr(tau) / self.viscosity(self.gradient) * self.dx(self.degree + 1),
            entity_maps=self.entity_maps,
        )

    @override
    def solve(self, options: Options) -> Statistics:
        statistics = super().solve(options)
        if self.closed:
            level = float(self.mean(self.pressure))
            for unknown, mode in self.pressure_mode.items():
                unknown.x.array[:] += level * mode
        return statistics

    @override
    def accuracy_warning(self) -> str | None:
        if self.degree > 0 or self.resistance(self.u) is None:
            return None
        # A flow can pass through a cell's facets with no mean velocity, and so feel no drag.
        viscosity, drag = self.energy_weights
        ratio = ufl.CellDiameter(self.mesh) ** 2 * drag / viscosity
        centre = np.full((1, self.dim), 1 / (self.dim + 1))
        cells = np.arange(geometry.owned(self.mesh, self.dim), dtype=np.int32)
        ratios = jit.compile_expression(self.mesh, ratio, centre).eval(self.mesh, cells).ravel()
        if (place := geometry.describe_first(self.mesh, self.dim, cells[ratios > 30])) is None:
            return None
        return (
            f"at degree 0, cells as at {place} are too large for the drag, and can lose most of "
            "it; use degree=1, or cells no larger than the square root of the permeability"
        )

    @cached_property
    def pressure_mode(self) -> dict[fem.Function, NDArray]:
        """The change of the unknowns that lowers the pressure by one: sigma = I."""
        axes = (forms.constant(self.mesh, axis) for axis in np.eye(self.dim))
        return {
            row: forms.interpolate(row.function_space, axis).x.array
            for row, axis in zip(self.rows, axes, strict=True)
        }

    @property
    @override
    def dofs(self) -> int:
        return sum(
            size(unknown) for unknown in self.unknowns if unknown.function_space.mesh is self.mesh
        )

    def _net_flux(self) -> float:
        """Integrate g.n, and warn if it does not cancel."""
        if not (patches := self.on(Velocity)):
            return 0.0
        pieces = [(patch.value, patch.ds(degree=self.fine)) for patch in patches]
        net, gross, speed = self.integrate(
            net=sum(dot(g, self.n) * ds for g, ds in pieces),
            gross=sum(abs(dot(g, self.n)) * ds for g, ds in pieces),
            speed=sum(ufl.sqrt(square(g)) * ds for g, ds in pieces),
        ).values()
        if abs(net) > 1e-3 * gross + 1e-10 * speed:
            warn(
                self.mesh.comm,
                f"the velocity data have a net outward flux of {net:.4g}, beside {gross:.4g} in "
                "and out; it is spread evenly as a source. Balance them, or add an Outlet",
            )
        return net

    def _require_determined(self) -> None:
        """Refuse conditions that leave a piece of the domain free to drift, or its pressure."""
        count, piece = record_of(self.domain).pieces
        open_cells = [patch.sides[:, 0] for patch in self.on(Outlet, PseudoTraction)]
        self.require_in_every_piece(np.concatenate([np.zeros(0, int), *open_cells]), "an Outlet")
        held = np.zeros((count, self.dim, self.dim))  # Its null vectors are the free translations.
        for patch in self.on(Velocity):
            held[piece[patch.sides[:, 0]]] = np.eye(self.dim)
        for patch in self.on(Slip):
            normals = geometry.area_vectors(geometry.corners(self.mesh, self.dim - 1, patch.facets))
            normals /= np.linalg.norm(normals, axis=1, keepdims=True)
            np.add.at(held, piece[patch.sides[:, 0]], normals[:, :, None] * normals[:, None])
        free = np.linalg.eigvalsh(self.mesh.comm.allreduce(held))[:, 0] < 1e-8
        if free.any() and (resistance := self.resistance(ufl.zero(self.dim))) is not None:
            z = ufl.TestFunction(self.data.cellwise)
            [drag] = forms.assemble(self.mesh, [resistance * z * self.dx(0, resistance)])
            dragged = piece[drag[self.data.cellwise.dofmap.list[:, 0]] > 1e-60]
            free &= self.mesh.comm.allreduce(np.bincount(dragged, minlength=count)) == 0
        self.refuse_pieces(free, "without drag, a Velocity is needed on part of the boundary")

    # What follows from the solution.

    @property
    def stress(self) -> Expr:
        """The Cauchy stress: viscosity (G + G^T) - p I."""
        shear = self.viscosity(self.gradient) * (self.gradient + self.gradient.T)
        return shear - self.pressure * self.identity

    @override
    def fields(self) -> dict[str, Callable[[], fem.Function]]:
        degree = self.field_degree
        return {
            "velocity": lambda: self.u,
            "pressure": self.field(self.pressure, degree),
            "pseudostress": self.field(self.sigma, self.degree + 1),
            "velocity_gradient": self.field(self.gradient, degree),
            "vorticity": self.field(ufl.skew(self.gradient), degree),
            "stress": self.field(self.stress, degree),
            "postprocessed_velocity": lambda: reconstruction.potential(self, self.gradient, self.u),
        }

    @override
    def conservative_velocity(self) -> fem.Function:
        return self._facet_velocity

    @cached_property
    def _facet_velocity(self) -> fem.Function:
        return reconstruction.facet_means(self, self.weak_gradient, self.u)

    @override
    def traction(self, patch: Patch) -> Expr:
        """Build on sigma n, which is in exact balance with the loads.

        What the stress has beyond it, (grad u)^T n, is made of derivatives along the boundary, so
        it is known exactly where the velocity is given.
        """
        given = isinstance(patch.condition, Velocity)
        along = tangential(grad(patch.value) if given else self.gradient, self.n)
        transposed = self.viscosity(self.gradient) * (dot(self.n, along) - tr(along) * self.n)
        convected = self.momentum_flux(patch.value if given else self.phi)
        return dot(self.sigma + convected, self.n) + transposed

    def exact_pseudostress(self, u: Expr, p: Expr) -> Expr:
        """Return sigma = viscosity grad u - u (x) u - p I."""
        return self.viscosity(grad(u)) * grad(u) - self.momentum_flux(u) - p * self.identity

    def exact_fields(self, exact: Exact) -> tuple[Expr, Expr, Expr]:
        """Return u, p and sigma of a known solution, at the scheme's own level of the pressure."""
        u, p = self.exact(exact)
        if self.closed:
            p = p - self.mean(p)
        return u, p, self.exact_pseudostress(u, p)

    @override
    def manufacture(self, exact: Exact) -> Mapping[str | type[Condition], Expr]:
        u, p = self.exact(exact)
        sigma = self.exact_pseudostress(u, p)
        return {
            "force": self.drag(u) - div(sigma),
            Velocity: u,
            PseudoTraction: dot(sigma, self.n),
            Outlet: dot(sigma + self.momentum_flux(u), self.n),
        }

    @cached_property
    def energy_weights(self) -> tuple[Expr, Expr]:
        """The weights of |G|^2 and |u|^2 in the energy norm.

        They are the viscosity, and the drag coefficient plus viscosity / L^2 with L the domain's
        diameter. That last share makes it a norm, which a uniform flow does not slip through.
        """
        viscosity, resistance = self.viscosity(self.gradient), self.resistance(self.u)
        least = viscosity * forms.constant(self.mesh, self.domain.diameter**-2)
        return viscosity, least if resistance is None else resistance + least

    def energy_squared(self, gradient: Expr, u: Expr) -> ufl.Form:
        """Return the square of the energy norm of a velocity and its gradient."""
        viscosity, drag = self.energy_weights
        return (viscosity * square(gradient) + drag * square(u)) * self.dx(self.fine)

    @override
    def energy(self) -> float:
        return self.norms(energy=self.energy_squared(self.gradient, self.u))["energy"]
