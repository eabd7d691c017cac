"""The Oseen system [[A, B^T], [B, 0]], solved by GMRES with an upper block triangle.

It is a PETSc KSP whose preconditioner is a Schur field split (after Murphy, Golub and Wathen,
2000). PETSc sees the system scaled on both sides by its diagonal, and by that of the Schur
complement, so that norms are free of units.
"""

from collections.abc import Mapping

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from scipy import sparse

from mixedflows.fem import jit, spaces
from mixedflows.runtime.parallel import maximum
from mixedflows.schemes.taylor_hood import preconditioners
from mixedflows.schemes.taylor_hood.discretization import Discretization, pair
from mixedflows.schemes.taylor_hood.matrix import (
    GaussSeidel,
    KroneckerSum,
    assemble,
    owned_rows,
)
from mixedflows.schemes.taylor_hood.preconditioners import CahouetChabardPC, VelocityPC
from mixedflows.solvers import petsc
from mixedflows.solvers.ports import Ports

DEFAULTS: dict[str, object] = {
    "ksp_type": "gmres",
    "ksp_pc_side": "right",
    "ksp_gmres_restart": 50,
    "ksp_max_it": 150,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "upper",
    "pc_fieldsplit_schur_precondition": "self",
    "fieldsplit_velocity_ksp_type": "preonly",
    "fieldsplit_velocity_pc_type": "python",
    "fieldsplit_pressure_ksp_type": "preonly",
    "fieldsplit_pressure_pc_type": "python",
}

STALE = 1.4
"""The preconditioners are also renewed once an entry of the diagonal has changed by this factor."""


def default_options(problem: Discretization) -> Mapping[str, object]:
    """Return all PETSc options that a user can override."""
    return {**DEFAULTS, **preconditioners.default_options(problem.terms.density is not None)}


class OseenSystem:
    """The matrix at one wind, and its solver. Every method is collective, and needs the options.

    Attributes:
        ksp: The Krylov method.
        scale: The diagonal scaling.
        transposed: Whether it is the transpose, or None before the first assembly.
    """

    ksp: PETSc.KSP

    def __init__(self, problem: Discretization) -> None:
        self._problem = problem
        self._comm = problem.mesh.comm
        self.scale = np.ones(problem.pressures.stop)
        self._nodes = spaces.reshaped(problem.u.function_space, ())
        self._renewed_diagonal = np.zeros(0)
        self._forms: dict[bool, list[fem.Form | None]] = {}
        self._owned: list[PETSc.Object] = []
        self._divergence = self._own(_divergence_matrix(problem, self._nodes))
        diffusion, _, coupling = self._compiled(transposed=False)
        assert diffusion is not None
        self._matrix = KroneckerSum(diffusion, coupling, problem.dim)
        self._smoother = GaussSeidel(self._matrix)
        self._velocity_pc = VelocityPC(problem, self._smoother)
        self._schur_pc = CahouetChabardPC(problem)
        self._diffusion: NDArray | None = None  # The entries of S without the convection.
        self.transposed: bool | None = None
        self._ports: Ports | None = None
        if problem.ports:
            pressures = np.zeros_like(problem.p.x.array)
            rows = [problem.join(port.outflow[problem.u], pressures) for port in problem.ports]
            self._ports = Ports(self._comm, problem.ports, np.array(rows))

    def _own[T: PETSc.Object](self, item: T) -> T:
        self._owned.append(item)
        return item

    def _compiled(self, transposed: bool) -> list[fem.Form | None]:
        """Return the forms of S without its convection, of that convection, and of C."""
        if transposed not in self._forms:
            terms = self._problem.terms
            scalars = pair(self._nodes, transposed)
            vectors = pair(self._problem.u.function_space, transposed)
            diffusion = terms.diffusion(*pair(self._nodes))  # It is symmetric.
            wanted = [diffusion, terms.convection(*scalars), terms.coupling(*vectors)]
            self._forms[transposed] = jit.forms_or_none(self._problem.mesh, wanted)
        return self._forms[transposed]

    def update(self, *, renew: bool, at_rest: bool = False, transposed: bool = False) -> None:
        """Assemble at the present velocity.

        Args:
            renew: Whether to set up the preconditioners anew too.
            at_rest: Whether the velocity is zero, so that there is no convection to assemble.
            transposed: Whether to become the transpose.
        """
        matrix = self._matrix
        diffusion, convection, coupling = self._compiled(transposed)
        terms = self._problem.terms
        first = self.transposed is None
        if first or terms.varying_diffusion:
            assemble(matrix.scalar, diffusion)
            self._plain_diagonal = matrix.scalar_diagonal()
            if not renew:  # A plug's viscosity changes long after its velocity has settled.
                drift = np.abs(np.log(self._plain_diagonal / self._renewed_diagonal))
                renew = maximum(self._comm, drift) > np.log(STALE)
            self._diffusion = None if convection is None else matrix.scalar.data.copy()
        # The grad-div term only stabilises, so its weight may lag as the preconditioners do.
        weighted = renew and convection is not None and terms.grad_div is not None
        if weighted or terms.varying_diffusion or transposed != self.transposed:
            assemble(matrix.coupling, coupling)
        diagonal = self._plain_diagonal
        convecting = convection is not None and not at_rest
        if convecting:
            assemble(matrix.scalar, convection)
            if renew:  # A larger diagonal keeps the sweeps stable.
                diagonal = np.maximum(diagonal, (diagonal + matrix.scalar_row_sums()) / 2)
            matrix.scalar.data[:] += self._diffusion
        self.transposed = self._schur_pc.transposed = transposed
        if not renew:
            return
        self._renewed_diagonal = self._plain_diagonal
        self._smoother.set_diagonal(diagonal)
        self._velocity_pc.renew(transposed)
        if first or terms.varying_diffusion:
            self._schur_pc.renew(self._velocity_pc.coarse)
            self._rescale()
        if convecting:
            self._schur_pc.renew_transport()
        if first:
            self._create_ksp()

    def _rescale(self) -> None:
        problem = self._problem
        inverse_diagonal = np.einsum("ijj->ij", self._smoother.inverse_blocks).ravel()
        scale = np.sqrt(np.concatenate([inverse_diagonal, self._schur_pc.diagonal]))
        ratio = scale / self.scale
        with (
            petsc.vector(self._comm, ratio[problem.pressures]) as rows,
            petsc.vector(self._comm, ratio[problem.velocities]) as columns,
        ):
            self._divergence.diagonalScale(rows, columns)
        self.scale = scale
        if self._ports is not None:
            self._ports.scale_by(scale)

    def _create_ksp(self) -> None:
        problem = self._problem
        comm = self._comm
        velocity_block = petsc.shell(comm, problem.velocities.stop, self._multiply_velocity)
        gradient = PETSc.Mat().createTranspose(self._divergence)
        zero = petsc.diagonal(comm, np.zeros(problem.pressures.stop - problem.pressures.start))
        blocks = [[velocity_block, gradient], [self._divergence, zero]]
        self._operator = self._own(petsc.nest(blocks))
        self._owned += [velocity_block, gradient, zero]
        self.ksp = self._own(PETSc.KSP().create(comm))
        self.ksp.setOptionsPrefix(petsc.PREFIX)
        bordered = self._operator
        if self._ports is not None:
            bordered = self._own(petsc.shell(comm, len(self.scale), self._multiply_bordered))
        self.ksp.setOperators(bordered, self._operator)
        self.ksp.setFromOptions()
        pc = self.ksp.getPC()
        fields = [self._own(field) for field in self._operator.getNestISs()[0]]
        pc.setFieldSplitIS(*zip(("velocity", "pressure"), fields, strict=True))
        pc.setUp()
        actions = self._invert_velocity, self._invert_schur
        for inner, action in zip(pc.getFieldSplitSubKSP(), actions, strict=True):
            if self._own(inner).getPC().getType() == "python":
                inner.getPC().setPythonContext(petsc.Action(action))

    def _multiply_velocity(self, x: NDArray) -> NDArray[np.float64]:
        scale = self.scale[self._problem.velocities]
        np.multiply(scale, x, out=self._smoother.x)
        self._smoother.multiply(x)  # It is a copy, and takes the product.
        x *= scale
        return x

    def _multiply_bordered(self, x: NDArray) -> NDArray[np.float64]:
        assert self._ports is not None
        border = self._ports.border
        return border.eliminate(petsc.apply(self._operator, x), border.a * border.outflows(x))[0]

    def _invert_velocity(self, residual: NDArray) -> NDArray[np.float64]:
        scale = self.scale[self._problem.velocities]
        residual /= scale
        return np.divide(self._velocity_pc(residual), scale, out=residual)

    def _invert_schur(self, residual: NDArray) -> NDArray[np.float64]:
        scale = self.scale[self._problem.pressures]
        return -self._schur_pc(residual / scale) / scale

    def residual(self, load: NDArray, state: NDArray) -> NDArray[np.float64]:
        """Return the load less the matrix times a state. The ports' pressures follow the state."""
        residual = load - petsc.apply(self._operator, state / self.scale) / self.scale
        return residual if self._ports is None else -self._ports.complete(-residual, state)

    def adjoint_residual(self, load: NDArray, state: NDArray) -> NDArray[np.float64]:
        """Return the same for an adjoint, whose ports have no data, and leave the flow's alone."""
        scaled = state / self.scale
        residual = petsc.apply(self._operator, scaled) - self.scale * load
        if self._ports is not None:
            border = self._ports.border
            residual, _ = border.eliminate(residual, border.a * border.outflows(scaled))
        return -residual / self.scale

    def solve(self, residual: NDArray, rtol: float) -> NDArray[np.float64]:
        """Return the correction that lowers a residual by a factor, or as far as `ksp` gets."""
        correction = np.zeros_like(residual)
        self.ksp.setTolerances(rtol=rtol, atol=0)
        with (
            petsc.vector(self._comm, self.scale * residual) as right,
            petsc.vector(self._comm, correction) as unknown,
        ):
            self.ksp.solve(right, unknown)
        correction *= self.scale
        return correction

    def destroy(self) -> None:
        """Free the PETSc objects."""
        for item in *self._owned, self._velocity_pc, self._schur_pc:
            item.destroy()


def _divergence_matrix(problem: Discretization, nodes: fem.FunctionSpace) -> PETSc.Mat:
    """Assemble B one component at a time, which is faster than PETSc's insertion of blocks."""
    d = problem.dim
    u = ufl.TrialFunction(nodes)
    q = ufl.TestFunction(problem.p.function_space)
    along = [ufl.as_vector([u if i == axis else 0 for i in range(d)]) for axis in range(d)]
    components = jit.forms_or_none(problem.mesh, [problem.terms.divergence(v, q) for v in along])
    matrix = fem.create_matrix(components[0])
    rows = owned_rows(matrix)
    values = np.empty((rows.nnz, d))
    for axis, form in enumerate(components):
        assemble(matrix, form)
        values[:, axis] = matrix.data[: rows.nnz]
    layout = matrix.index_map(1)
    numbers = layout.local_to_global(np.arange(rows.shape[1], dtype=np.int32)).astype(PETSc.IntType)
    # Each entry becomes d neighbouring ones: node j has the columns d j to d j + d - 1.
    columns = (d * numbers)[rows.indices][:, None] + np.arange(d, dtype=PETSc.IntType)
    arrays = values.ravel(), columns.ravel(), d * rows.indptr.astype(PETSc.IntType)
    entries = sparse.csr_array(arrays, shape=(rows.shape[0], d * layout.size_global))
    return petsc.matrix(problem.mesh.comm, entries, columns=problem.velocities.stop)
