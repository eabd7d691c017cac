"""A hierarchical estimator (after Bank and Smith, 1993): residuals tested one degree higher.

R_i is the momentum residual at node i of P_k+1, and m_j the mass residual at node j of P_k. They
are the scheme's own forms, Nitsche's terms included, so no jump or strong form is needed. The
diagonals A_i of the velocity's matrix and S_j of the Schur complement turn them into errors:

    (e, e')  is about  sum of R_i . R'_i / A_i  +  sum of m_j m'_j / S_j
"""

from dataclasses import dataclass, replace

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl import dot, grad

from mixedflows.domain import geometry
from mixedflows.estimators import singular_data
from mixedflows.estimators.estimate import Estimate, estimator
from mixedflows.fem import forms, jit, spaces
from mixedflows.runtime.parallel import synchronize
from mixedflows.schemes.taylor_hood.discretization import assemble_vector, pair
from mixedflows.schemes.taylor_hood.scheme import TaylorHoodScheme


@dataclass(frozen=True, eq=False)
class NodalResiduals:
    """R and m at the owned nodes, as (nodes, d) and (nodes,)."""

    momentum: NDArray[np.float64]
    mass: NDArray[np.float64]


class HigherDegree:
    """The test functions of one degree more, on a solved scheme. Every method is collective.

    Attributes:
        terms: The scheme's, with the quadrature that these functions need.
        v: The test function of the momentum.
        q: That of the mass.
        flow: The residuals of the solution.
    """

    def __init__(self, scheme: TaylorHoodScheme) -> None:
        self._scheme = scheme
        self._velocities = fem.functionspace(scheme.mesh, ("P", scheme.degree + 1, (scheme.dim,)))
        self._pressures = spaces.reshaped(scheme.u.function_space, ())
        self.terms = replace(scheme.discretization.terms, test_degree=scheme.degree + 1)
        self.v = ufl.TestFunction(self._velocities)
        self.q = ufl.TestFunction(self._pressures)
        self.flow = self.assemble(*scheme.residual(self.terms, self.v, self.q))
        self._stiffness = self._velocity_diagonal()
        self._compliance = self._schur_diagonal()

    def assemble(self, momentum: ufl.Form, mass: ufl.Form) -> NodalResiduals:
        """Assemble a linear form in v, and one in q."""
        compiled = jit.forms_or_none(self._scheme.mesh, [momentum, mass])
        vectors = assemble_vector(compiled[0], self._velocities).reshape(-1, self._scheme.dim)
        return NodalResiduals(vectors, assemble_vector(compiled[1], self._pressures))

    def without_ports(self, residuals: NodalResiduals) -> NodalResiduals:
        """Take from an adjoint's residuals the loads of its ports' pressures, by least squares."""
        scheme = self._scheme
        unknown = [port.pressure for port in scheme.discretization.ports]
        patches = [x for x in scheme.patches if x.port and any(x.value is p for p in unknown)]
        if not patches:
            return residuals
        outflows = [dot(self.v, scheme.n) * self.terms.ds(patch) for patch in patches]
        compiled = jit.forms_or_none(scheme.mesh, outflows)
        rows = np.array([assemble_vector(form, self._velocities) for form in compiled])
        momentum = residuals.momentum.ravel()
        comm = scheme.mesh.comm
        pressures = np.linalg.solve(comm.allreduce(rows @ rows.T), comm.allreduce(rows @ momentum))
        return replace(residuals, momentum=(momentum - pressures @ rows).reshape(-1, scheme.dim))

    def products(self, other: NodalResiduals) -> dict[str, NDArray[np.float64]]:
        """Return both sums for the flow's residuals and others, by owned cell.

        Magnitudes are taken node by node. Signed sums cancel, and miss the error.
        """
        momentum = np.abs(np.einsum("ij,ij->i", self.flow.momentum, other.momentum))
        mass = np.abs(self.flow.mass * other.mass)
        return {
            "momentum": self._among_cells(self._velocities, momentum / self._stiffness),
            "mass": self._among_cells(self._pressures, mass / self._compliance),
        }

    def _velocity_diagonal(self) -> NDArray[np.float64]:
        scheme = self._scheme
        terms = self.terms
        nodes = spaces.reshaped(self._velocities, ())
        u, v = pair(nodes)
        viscosity = terms.viscosity
        if scheme.laws.rheology is not None:
            # Along its shear, a thinning fluid resists a change by the slope of its stress alone.
            faster = scheme.laws.viscosity(1.01 * scheme.velocity_gradient)
            slope = 101 * faster - 100 * viscosity
            viscosity = ufl.sqrt(
                viscosity * ufl.min_value(ufl.max_value(slope, viscosity / 100), viscosity)
            )
        form = viscosity * dot(grad(u), grad(v)) * terms.dx(2 * scheme.degree)
        if terms.drag is not None:
            form += forms.isotropic(terms.drag) / 2 * u * v * terms.dx(2 * scheme.degree + 2)
        for patch in scheme._dirichlet_patches:
            form += terms.penalty(patch) * u * v * terms.ds(patch)
        [compiled] = jit.compile_forms(scheme.mesh, [form], {"part": "diagonal"})
        return assemble_vector(jit.bind(scheme.mesh, compiled, spaces=[nodes]), nodes)

    def _schur_diagonal(self) -> NDArray[np.float64]:
        """Return a lumped mass over what resists a flow within one cell. The weights are fitted."""
        scheme = self._scheme
        viscosity, drag, momentum = scheme.discretization.cell_coefficients()
        size = forms.cell_values(scheme.cell_size)[: len(drag), 0, 0]
        [volume] = forms.integrate_by_cell(scheme.data.cellwise, lambda z: z * self.terms.dx(1))
        compliance = volume / (viscosity + drag * size**2 / 50 + momentum * size / 10)
        nodes = self._pressures.dofmap.list[: len(volume)]
        by_node = np.repeat(compliance / nodes.shape[1], nodes.shape[1])
        return _sum_at_nodes(self._pressures, nodes, by_node)[: len(self.flow.mass)]

    def _among_cells(self, space: fem.FunctionSpace, values: NDArray) -> NDArray[np.float64]:
        """Divide the value of each owned node equally among the cells that hold it."""
        nodes = space.dofmap.list[: geometry.owned(space.mesh, self._scheme.dim)]
        counts = _sum_at_nodes(space, nodes, None)[: len(values)]
        return synchronize(space.dofmap.index_map, values / counts)[nodes].sum(axis=1)


def _sum_at_nodes(space: fem.FunctionSpace, nodes: NDArray, values: NDArray | None) -> NDArray:
    """Sum, over all ranks, a value for each entry of the cells' nodes. None counts them."""
    sums = np.bincount(nodes.ravel(), values).astype(float)
    return synchronize(space.dofmap.index_map, sums, add=True)


@estimator(TaylorHoodScheme, "scaled")
def scaled(s: TaylorHoodScheme) -> Estimate:
    """Estimate the error in the energy norm."""
    higher = HigherDegree(s)
    weights = singular_data.weights(s)
    squares = {name: weights * cells for name, cells in higher.products(higher.flow).items()}
    return Estimate.from_squares(s, squares)
