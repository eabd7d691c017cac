"""The hybridised virtual element system: its unknowns, its residual and its conditions."""

import basix
import numpy as np
import ufl
from numpy.typing import NDArray

from mixedflows.conditions import VELOCITY
from mixedflows.data.patches import Patch
from mixedflows.fem import jit
from mixedflows.polygons.half_edges import dot
from mixedflows.schemes.pseudostress.gradient import GradientScheme
from mixedflows.schemes.vem.equations import Equations
from mixedflows.schemes.vem.law import Linearized, ProjectedLaw
from mixedflows.schemes.vem.local import edge_frames, edge_gram
from mixedflows.schemes.vem.spaces import Batched, Spaces

STABILIZATION_MISFIT = 3
"""The factor by which the stabilisation of a cell may miss the range that fits its viscosity."""


class HybridSystem:
    """The equations of all cells. It is an `AlgebraicSystem`.

    Attributes:
        equations: Those of each batch.
        law: The viscous stress. At first it is linearized about the scheme's t.
        state: The unknowns.
        fixed: Flags those that the boundary conditions give.
        load: The right-hand side of the linearized equations for the others.
    """

    def __init__(self, scheme: GradientScheme, spaces: Spaces, law: ProjectedLaw) -> None:
        self.spaces = spaces
        self.comm = spaces.mesh.comm
        self.global_size = self.comm.allreduce(spaces.size)
        drag = spaces.sample(spaces.compile(scheme.alpha))
        force = spaces.project(scheme.force, scheme.dx(2 * scheme.degree + 2, scheme.force))
        self.equations = [
            Equations(batch, scheme.zero_shear_viscosity, *data)
            for batch, *data in zip(spaces, drag, force, strict=True)
        ]
        guess = spaces.project(scheme.t, scheme.dx(2 * scheme.degree))
        self.law: ProjectedLaw | Linearized = Linearized(
            law, [t.reshape(len(t), -1) for t in guess]
        )

        self.state, self.pressure_mode = np.zeros((2, spaces.size))
        self.fixed = np.zeros(spaces.size, dtype=bool)
        inner = np.arange(spaces.first_edge_dof).reshape(-1, spaces.cell_size)
        velocity, pressure = np.split(inner, [2 * spaces.cell_size // 3], axis=1)
        self.blocks = [velocity.ravel(), pressure.ravel(), np.arange(inner.size, spaces.size)]
        self.pressure_mode[pressure[:, 0]] = 1
        self.nullspace = scheme.closed * self.pressure_mode
        self._load = spaces.assemble(e.load(float(scheme.dilation)) for e in self.equations)
        for patch in scheme.patches:
            self._impose(patch, scheme.fine)
        self.load = -self.residual()

    @property
    def linear(self) -> bool:
        """Whether the Jacobian is free of the unknowns."""
        return isinstance(self.law, Linearized)

    def t(self, x: Batched) -> Batched:
        """Return the velocity gradient, given the cells' unknowns."""
        return [equations.t(local) for equations, local in zip(self.equations, x, strict=True)]

    def residual(self) -> NDArray[np.float64]:
        """Assemble the operator less the load, at the present state."""
        x = self.spaces.local(self.state)
        parts = map(Equations.operator, self.equations, x, self.law.stress(self.t(x)))
        return self.spaces.assemble(parts) - self._load

    def tangents(self) -> Batched:
        """Return the law's derivative at the present state."""
        return self.law.tangent(self.t(self.spaces.local(self.state)))

    def restabilize(self) -> bool:
        """Fit the stabilisation to the present viscosity, if it is far off. Tell whether it was."""
        t = self.t(self.spaces.local(self.state))
        fitting = list(map(Equations.fitting_stiffness, self.equations, t, self.law.stress(t)))
        pairs = list(zip(self.equations, fitting, strict=True))
        misfits = (np.abs(np.log(c / equations.stiffness)).max() for equations, c in pairs)
        if not self.comm.allreduce(
            sum(misfit > np.log(STABILIZATION_MISFIT) for misfit in misfits)
        ):
            return False
        for equations, stiffness in pairs:
            equations.stabilize(stiffness)
        return True

    def _impose(self, patch: Patch, quadrature: int) -> None:
        """Fix lambda = P g, or lambda.n = 0, or add <traction, v> to the load."""
        spaces = self.spaces
        k = self.spaces.degree
        half_edges = spaces.cut.half_edges[tuple(patch.sides.T)]
        dofs = spaces.edge_dofs(half_edges).reshape(-1, 2, k + 1)
        if patch.normal is VELOCITY and not patch.is_dirichlet:
            self.fixed[dofs[:, 0]] = True
            return
        moments = _edge_moments(spaces, patch, half_edges, quadrature)
        if patch.is_dirichlet:
            self.fixed[dofs] = True
            self.state[dofs] = moments @ np.linalg.inv(edge_gram(k))
        else:
            self._load[dofs] += spaces.cut.polygons.lengths[half_edges, None, None] * moments


def _edge_moments(spaces: Spaces, patch: Patch, half_edges: NDArray, quadrature: int) -> NDArray:
    """Average xi^j times the normal and the tangential part of a condition's value, by edge."""
    mesh = spaces.mesh
    polygons = spaces.cut.polygons
    points, weights = basix.make_quadrature(basix.CellType.interval, quadrature)
    both = ufl.as_tensor([patch.value, ufl.SpatialCoordinate(mesh)])
    samples = jit.compile_expression(mesh, both, points).eval(mesh, patch.sides)
    value, x = np.moveaxis(samples.reshape(-1, len(weights), 2, 2), 2, 0)
    vectors = polygons.vectors[half_edges]
    # DOLFINx may run along a facet either way. Odd powers of xi change sign if against the edge.
    direction = np.sign(dot(x[:, -1] - x[:, 0], vectors) * (points[-1, 0] - points[0, 0]))
    powers = (direction[:, None, None] * (points - 0.5)) ** np.arange(spaces.degree + 1)
    return (value @ edge_frames(vectors)).mT @ (weights[:, None] * powers)
