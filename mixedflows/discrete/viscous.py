"""What all schemes for viscous flow share, whatever their spaces."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import ClassVar, override

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl import dot, grad, inner, tr

from mixedflows.conditions import (
    ROBIN,
    VELOCITY,
    Condition,
    Flux,
    Outlet,
    Pressure,
    PseudoTraction,
    Velocity,
    slips,
    splits_directions,
)
from mixedflows.data.patches import Patch
from mixedflows.data.values import Role
from mixedflows.discrete import diagnostics, pieces, wall_shear
from mixedflows.discrete.scheme import Scheme, Substitution, harmonic_mean
from mixedflows.domain import geometry, mapping
from mixedflows.domain.domain import Domain, record_of
from mixedflows.fem import forms
from mixedflows.fem.forms import Expr, isotropic, square, tangential
from mixedflows.models.base import Exact
from mixedflows.models.flow import Flow
from mixedflows.models.laws import laws_of
from mixedflows.models.rheology import ShearLaw
from mixedflows.models.viscous import ViscousModel
from mixedflows.runtime.parallel import warn
from mixedflows.solvers.problem import ViscousTerm

IMBALANCE = 1e-3
"""The fraction of the gross flux of Dirichlet data that may fail to cancel without a warning."""

LAW_ERROR = 1e-5
"""What Newton's method may leave in the energy, which a law makes sensitive where shear is low."""


class ViscousScheme[M: ViscousModel](Scheme[M]):
    """A scheme with a velocity u, a velocity gradient G and a pressure p.

    Attributes:
        laws: The model's viscosity, drag and convection.
        u: The velocity.
    """

    u: fem.Function

    supports_periodic = True
    _physics = "viscous"
    _curved_by_default = True
    _shear_resists = True
    _other_method = 'use method="hdg"'

    _damps_backflow: ClassVar[bool] = True
    """Whether it takes away the kinetic energy of what enters through an `Outlet`."""

    def __init__(self, model: M, domain: Domain, degree: int, method: str | None) -> None:
        super().__init__(model, domain, degree, method)
        self.laws = laws_of(model, self.data)
        self.identity = ufl.Identity(self.dim)
        if self.laws.rheology is not None:
            self._algebraic_error = LAW_ERROR

    @property
    @abstractmethod
    def velocity_gradient(self) -> Expr:
        """G."""

    @property
    @abstractmethod
    def pressure(self) -> Expr:
        """The pressure."""

    @property
    @abstractmethod
    def field_degree(self) -> int:
        """The polynomial degree of G and p."""

    @classmethod
    @override
    def _why_not_curved(cls, model: M, domain: Domain, degree: int) -> str | None:
        return None

    @property
    @override
    def _field_degree(self) -> int:
        return max(self.degree + 1, self.field_degree)

    @property
    @override
    def _traction_degree(self) -> int:
        return self.field_degree

    # The conditions.

    @cached_property
    def closed(self) -> bool:
        """Whether no condition fixes the level of the pressure."""
        return not self._open_patches

    @cached_property
    def sealed(self) -> NDArray[np.bool_]:
        """Flags the pieces of the domain in which no condition fixes it."""
        return ~pieces.touched(self.domain, self._open_patches)

    def given_velocity(self, patch: Patch) -> Expr:
        """Return the components of the velocity that a condition fixes, with zero for the rest."""
        if not patch.is_dirichlet:
            return ufl.zero(self.dim)
        return patch.value if patch.condition.rank else patch.value * self.n

    @override
    def _given_velocities(self) -> list[tuple[Patch, Expr]]:
        return [(patch, self.given_velocity(patch)) for patch in self._dirichlet_patches]

    @override
    def _supplies(self) -> list[tuple[Expr, ufl.Measure]]:
        given = self._given_velocities()
        return [(-dot(g, self.n), patch.ds(degree=self.fine)) for patch, g in given]

    def given_traction(self, patch: Patch) -> Expr:
        """Return the Neumann datum of a condition, as a vector."""
        return patch.value if patch.condition.rank else -patch.value * self.n

    def _given_level(self, less: Expr | float = 0) -> float:
        """Average the given pressure, less some other, over the patches that fix its level."""
        given = [
            (-dot(self.given_traction(patch), self.n) - less, patch.ds(degree=2))
            for patch in self.patches
            if patch.fixes_level
        ]
        return self._mean_over(given)

    def net_fluxes(self, closed: NDArray[np.bool_]) -> NDArray[np.float64]:
        """Integrate the given u.n round the flagged pieces, and warn if it does not cancel."""
        given = [(g, patch.ds(degree=self.fine)) for patch, g in self._given_velocities()]
        if not given:
            return np.zeros(len(closed))
        net, gross, speed = (
            closed * pieces.integrals(self.domain, cells)
            for cells in forms.integrate_by_cell(
                self.data.cellwise,
                lambda z: sum(dot(g, self.n) * z * ds for g, ds in given),
                lambda z: sum(abs(dot(g, self.n)) * z * ds for g, ds in given),
                lambda z: sum(ufl.sqrt(square(g)) * z * ds for g, ds in given),
            )
        )
        for i in np.flatnonzero(abs(net) > IMBALANCE * gross + 1e-10 * speed)[:1]:
            warn(
                self.mesh.comm,
                f"the velocity data have a net outward flux of {net[i]:.4g}, beside {gross[i]:.4g} "
                "in and out; it is spread evenly as a source. Balance them, or add an Outlet",
            )
        return net

    def _spread_net_fluxes(self, source: fem.Function) -> None:
        """Set a cellwise source to the div u that balances the data round each sealed piece."""
        if self.sealed.any():
            sources = self.net_fluxes(self.sealed) / self._piece_integrals(1)
            cells = source.function_space.dofmap.list[:, 0]
            source.x.array[cells] = sources[record_of(self.domain).pieces[1]]

    def _sealed_means(self, value: Expr) -> NDArray[np.float64]:
        """Return the mean of a scalar in each sealed piece, and zero in the others."""
        return self.sealed * self._piece_integrals(value) / self._piece_integrals(1)

    def _piece_integrals(self, value: Expr | float) -> NDArray[np.float64]:
        dx = self.dx(self.degree)
        [cells] = forms.integrate_by_cell(self.data.cellwise, lambda z: value * z * dx)
        return pieces.integrals(self.domain, cells)

    def _pinned_cells(self) -> NDArray[np.intp]:
        """Choose one cell in each sealed piece, to fix its pressure's level. Return this rank's."""
        comm = self.mesh.comm
        count, piece = record_of(self.domain).pieces
        present, cells = np.unique(piece[: geometry.owned(self.mesh, self.dim)], return_index=True)
        holder = np.full(count, comm.size)  # The first rank that has a cell of each piece.
        holder[present] = comm.rank
        comm.Allreduce(MPI.IN_PLACE, holder, op=MPI.MIN)
        return cells[self.sealed[present] & (holder[present] == comm.rank)]

    def require_held(self) -> None:
        """Refuse conditions that leave the fluid in a piece of the domain free to drift."""
        count, piece = record_of(self.domain).pieces
        held = np.zeros((count, self.dim, self.dim))  # Its null vectors are the free translations.
        walls = self._dirichlet_patches + self._prescribing(tangential=ROBIN)
        for patch in walls:
            held[piece[patch.sides[:, 0]]] = np.eye(self.dim)
        split = [patch for patch in self.patches if splits_directions(patch.condition)]
        for patch in split:
            normals = geometry.unit_normals(self.mesh, patch.facets)
            fixed = normals[:, :, None] * normals[:, None]  # The projections n (x) n.
            if patch.tangential is VELOCITY:
                fixed = np.eye(self.dim) - fixed
            np.add.at(held, piece[patch.sides[:, 0]], fixed)
        if (axis := self._coordinates.axis) is not None:  # The axis is the only way to go.
            held[:, 1 - axis, 1 - axis] += 1
        free = np.linalg.eigvalsh(self.mesh.comm.allreduce(held))[:, 0] < 1e-8
        may_turn = mapping.is_curved(self.mesh) and axis is None
        if may_turn and any(slips(patch.condition) for patch in split):
            turning = pieces.free_to_turn(self.domain, split)
            free |= turning & ~pieces.touched(self.domain, walls)
        if free.any() and self.laws.darcy is not None:
            alpha = isotropic(self.laws.darcy(ufl.zero(self.dim)))
            [drag] = forms.integrate_by_cell(
                self.data.cellwise, lambda z: alpha * z * self.dx(0, alpha)
            )
            free &= pieces.integrals(self.domain, drag) == 0
        why = "without drag, a Velocity is needed on part of the boundary"
        pieces.refuse_pieces(self.domain, free, why)

    @property
    def _advice(self) -> str:
        """What to try when the nonlinear solve fails."""
        laws = self.laws
        advice = "refine the mesh, or pass as start= the solution for a slower flow"
        if laws.rheology is not None:
            advice += " or a gentler law. The stress must rise with the shear rate"
        if laws.density is not None:
            advice += ". At a high Reynolds number there may be no steady flow"
        return advice

    def _viscous_term(
        self, test: Expr, measure: ufl.Measure, stabilisation: tuple[Expr, Expr] | None = None
    ) -> ViscousTerm | None:
        """Describe the term (S(G), test) for the solver, if the viscosity follows a law."""
        laws = self.laws
        if laws.rheology is None:
            return None
        gradient = self.velocity_gradient
        return ViscousTerm(
            strain=laws.strain(gradient),
            viscosity=laws.staged_viscosity(gradient),
            thinning=laws.thinning(gradient),
            steep=laws.steep,
            test=test,
            measure=measure,
            stabilisation=stabilisation,
        )

    # What follows from the solution.

    @property
    def stress(self) -> Expr:
        """The Cauchy stress: viscosity (G + G^T) - p I."""
        gradient = self.velocity_gradient
        shear = self.laws.viscosity(gradient) * (gradient + gradient.T)
        return shear - self.pressure * ufl.Identity(gradient.ufl_shape[0])

    def surface_gradient(self, patch: Patch) -> Expr:
        """Return the derivatives of u along the boundary, which are exact where u is given."""
        given = patch.is_dirichlet and patch.condition.rank
        inside = self._coordinates.in_plane(self.velocity_gradient)
        return tangential(grad(patch.value) if given else inside, self.n)

    def surface_divergence(self, patch: Patch) -> Expr:
        """Return the rate at which the flow stretches the boundary."""
        u = self.given_velocity(patch) if patch.is_dirichlet else self.u
        return tr(self.surface_gradient(patch)) + self._coordinates.hoop(u)

    def transposed_traction(self, patch: Patch) -> Expr:
        """Return viscosity (grad u)^T n, which is made of derivatives along the boundary alone."""
        along = self.surface_gradient(patch)
        viscosity = self.laws.viscosity(self.velocity_gradient)
        return viscosity * (dot(self.n, along) - self.surface_divergence(patch) * self.n)

    @override
    def _pressure_integral(self, patches: Sequence[Patch]) -> ufl.Form:
        """Take the normal stress less its viscous part, -2 mu times the surface divergence."""
        viscosity = self.laws.viscosity(self.velocity_gradient)
        stretching = sum(
            self.surface_divergence(p) * viscosity * p.ds(degree=self.fine) for p in patches
        )
        return -self._traction_integral(patches, self.n) - 2 * stretching

    @override
    def fields(self) -> dict[str, Callable[[], fem.Function]]:
        degree = self.field_degree
        in_plane = self._coordinates.in_plane(self.velocity_gradient)
        return {
            "velocity": lambda: self.u,
            "pressure": self.field(self.pressure, degree),
            "velocity_gradient": self.field(self.velocity_gradient, degree),
            "vorticity": self.field(ufl.skew(in_plane), degree),
            "stress": self.field(self.stress, degree),
        }

    def _further_fields(self) -> dict[str, Callable[[], fem.Function]]:
        """Say how to get the wall shear stress, and the viscosity if a law gives it."""
        fields: dict[str, Callable[[], fem.Function]] = {}
        if self.laws.rheology is not None:
            viscosity = self.laws.viscosity(self.velocity_gradient)
            fields["viscosity"] = self.field(viscosity, self.field_degree)
        return fields | {wall_shear.NAME: lambda: wall_shear.field(self)}

    @override
    def _point_values(self, name: str, points: NDArray, values: NDArray) -> NDArray[np.float64]:
        return values / wall_shear.nearness(self, points) if name == wall_shear.NAME else values

    @override
    def accuracy_warnings(self) -> Iterator[str]:
        yield from diagnostics.force_along_constant_pressure(self, self._open_patches)
        if isinstance(self.model, Flow) and isinstance(law := self.model.viscosity, ShearLaw):
            rate_squared = square(self.laws.strain(self.velocity_gradient)) / 2
            yield from law._warnings(lambda: float(self.mean(rate_squared)) ** 0.5)
        yield from diagnostics.flux_meant_as_rate(self, viscous=True)
        if self._damps_backflow and self.laws.density is not None:
            yield from diagnostics.inflow_through_outlet(self, self.u, self.laws.density)

    def exact_pseudostress(self, u: Expr, p: Expr) -> Expr:
        """Return sigma = S - density u (x) u - p I."""
        viscous = self.laws.viscous_stress(self._coordinates.grad(u))
        convective = self._coordinates.embedded(self.laws.momentum_flux(u))
        return viscous - convective - p * ufl.Identity(viscous.ufl_shape[0])

    def exact_fields(self, exact: Exact) -> tuple[Expr, Expr, Expr]:
        """Return u, p and sigma of a known solution, at the scheme's own level of the pressure."""
        u, p = self.exact(exact)
        if self.closed:
            p = p - self.mean(p)
        return u, p, self.exact_pseudostress(u, p)

    @override
    def manufacture(self, exact: Exact) -> Mapping[str | type[Condition], Expr]:
        u, p = self.exact(exact)
        laws = self.laws
        n = self.n
        sigma = self.exact_pseudostress(u, p)
        gradient = self._coordinates.grad(u)
        in_plane = self._coordinates.in_plane
        return {
            "force": laws.drag(u) - self._coordinates.div(sigma),
            Velocity: u,
            Flux: dot(u, n),
            PseudoTraction: dot(in_plane(sigma), n),
            Outlet: laws.viscosity(gradient) * dot(grad(u), n) - p * n,
            Pressure: p - dot(n, dot(in_plane(laws.viscous_stress(gradient)), n)),
        }

    @override
    def errors(self, exact: Exact) -> dict[str, float]:
        u, p, _ = self.exact_fields(exact)
        dx = self.dx(2 * self.degree + 8)
        gradient_error = self._coordinates.grad(u) - self.velocity_gradient
        return self.norms(
            velocity=square(u - self.u) * dx,
            pressure=square(p - self.pressure) * dx,
            velocity_gradient=square(gradient_error) * dx,
            energy=self.energy_density(gradient_error, u - self.u) * dx,
        )

    @cached_property
    def energy_weights(self) -> tuple[Expr, Expr]:
        """The weights of |G|^2 and |u|^2 in the energy norm.

        They are the viscosity, and the drag coefficient plus viscosity / L^2 with L the domain's
        diameter. That last term makes it a norm, which a uniform flow does not slip through.
        """
        viscosity = self.laws.viscosity(self.velocity_gradient)
        least = viscosity * forms.constant(self.mesh, self.domain.diameter**-2)
        if (resistance := self.laws.resistance(self.u)) is None:
            return viscosity, least
        return viscosity, resistance + (least * self.identity if resistance.ufl_shape else least)

    def energy_density(self, gradient: Expr, u: Expr) -> Expr:
        """Return the integrand of the squared energy norm of a velocity and its gradient."""
        viscosity, drag = self.energy_weights
        return viscosity * square(gradient) + inner(drag * u, u)

    def energy_squared(self, gradient: Expr, u: Expr) -> ufl.Form:
        """Return the square of the energy norm of a velocity and its gradient."""
        return self.energy_density(gradient, u) * self.dx(self.fine)

    @override
    def energy(self) -> float:
        return self.norms(energy=self.energy_squared(self.velocity_gradient, self.u))["energy"]

    @override
    def _dissipation(self, of: Substitution) -> Expr:
        return self.energy_density(of(self.velocity_gradient), of(self.u))

    @override
    def _sensitivity(self, role: Role, of: Substitution) -> Expr | None:
        match role:
            case Role.VISCOSITY:
                return self._dissipation(of)
            case Role.PERMEABILITY:
                viscosity, drag = self.energy_weights
                u = of(self.u)
                shear = viscosity / forms.cell_diameter(self.mesh) ** 2
                return inner(drag * u, u) + shear * square(u)
            case Role.FORCE:  # The energy of the flow that a unit force drives.
                return 1 / harmonic_mean(self.energy_weights[1])
        return None

    @override
    def _paired_with(self, role: Role) -> Expr:
        return self.u
