"""Block-triangular preconditioning of a condensed Stokes or Oseen system, at linear cost.

The system is [[A, G], [G^T, 0]], with a block of velocities on each facet and a pressure in each
cell. GMRES is preconditioned by its upper triangle, as a Schur fieldsplit (after Elman, Silvester
and Wathen). `AuxiliarySpacePC` stands in for the inverse of A, and `SchurPC` for that of the Schur
complement.
"""

import warnings
from collections.abc import Mapping
from typing import override

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from scipy import sparse

from mixedflows.domain import geometry
from mixedflows.fem.tabulated.assembly import TabulatedForm
from mixedflows.runtime.parallel import norm, synchronize, total
from mixedflows.solvers import petsc
from mixedflows.solvers.amg import GAMG
from mixedflows.solvers.condensed import PREFIX, StokesCondensation
from mixedflows.solvers.iterative import Iterative
from mixedflows.solvers.jacobian import scaled
from mixedflows.solvers.system import System

SHIFTS = (0.03, 0.15, 0.5, 2.0)
"""The multiples of its diagonal blocks that are added to A, in turn, until its ILU is stable."""

TEST_SWEEPS = 5
"""The sweeps of the smoother, on an arbitrary error, that show where it is not."""

DIVERGENT = 2
"""A cycle of algebraic multigrid that makes an error grow by this factor is of no use to GMRES."""

CONVECTIVE = 3
"""The Reynolds number from which the Schur complement gets its convection-diffusion term."""

VERY_CONVECTIVE = 50
"""That from which algebraic multigrid fails on the auxiliary space, which is then factorised."""


class StokesMultigrid(Iterative[StokesCondensation[System]]):
    """GMRES on the reduced system, with that preconditioner."""

    rtol = 1e-10

    def __init__(self, condensation: StokesCondensation[System]) -> None:
        super().__init__(condensation)
        self._transposed = False
        self._columns = condensation.mode_matrix()
        self._rows = self._columns.transpose(PETSc.Mat())
        pinned = condensation.mode_size == 0
        self._corner = petsc.diagonal(self.system.comm, -1.0 * pinned)
        self._velocities = AuxiliarySpacePC(condensation.p1_prolongation())
        self._pressures: SchurPC | None = None

    @override
    def transpose(self) -> None:
        super().transpose()
        self._transposed = not self._transposed

    @override
    def reduced_defaults(self) -> Mapping[str, object]:
        smoother: dict[str, object] = {"pc_type": "asm" if self.system.comm.size > 1 else "bjacobi"}
        smoother |= {"sub_pc_type": "ilu", "sub_pc_factor_levels": 1}
        # At degree 0 the linear functions are much of the work, and are coarsened faster.
        aggressive = int(self.condensation.block == self.condensation.dim)
        return {
            "ksp_gmres_restart": 100,
            **petsc.prefixed("smoother_", smoother),
            **petsc.prefixed("coarse_", {**GAMG, "pc_gamg_aggressive_coarsening": aggressive}),
            **petsc.prefixed("laplacian_", {**GAMG, "pc_gamg_aggressive_coarsening": 1}),
        }

    @override
    def set_operators(self, matrix: PETSc.Mat, renew: bool) -> None:
        self._velocities.matrix = matrix
        ksp = self.solver
        if renew:
            self._pressures = None
            mass = self.condensation.mode_mass()
            wind, reynolds = self._wind(mass)
            self._velocities.set_up(factorize=reynolds > VERY_CONVECTIVE)
            wind = wind if reynolds > CONVECTIVE else None
            self._pressures = SchurPC(
                self.condensation, self._columns, self._velocities, mass, wind
            )
        assert self._pressures is not None
        operator = petsc.nest([[matrix, self._columns], [self._rows, self._corner]])
        ksp.reset()
        ksp.setOperators(operator)
        ksp.setType("gmres")
        ksp.setPCSide(PETSc.PC.Side.RIGHT)
        pc = ksp.getPC()
        pc.setType("none")
        pc.setType("fieldsplit")
        pc.setFieldSplitType(PETSc.PC.CompositeType.SCHUR)
        pc.setFieldSplitSchurFactType(PETSc.PC.FieldSplitSchurFactType.UPPER)
        pc.setFieldSplitSchurPreType(PETSc.PC.FieldSplitSchurPreType.A11)
        pc.setFieldSplitIS(*zip(("facets", "modes"), operator.getNestISs()[0], strict=True))
        pc.setUp()
        inverses = self._velocities.apply, self._pressures.apply
        for part, inverse in zip(pc.getFieldSplitSubKSP(), inverses, strict=True):
            part.setType("preonly")
            part.getPC().setType("python")
            part.getPC().setPythonContext(petsc.Action(inverse))

    def _wind(self, mass: NDArray) -> tuple[NDArray | None, float]:
        """Return each cell's mean momentum, and the Reynolds number of the whole flow."""
        system = self.system
        d = self.condensation.dim
        if system.problem.momentum is None:
            return None, 0.0
        space = fem.functionspace(system.mesh, ("DG", 0, (d,)))
        dx = ufl.dx(degree=2)
        form = ufl.dot(system.problem.momentum, ufl.TestFunction(space)) * dx
        integrals = TabulatedForm(form, system.cells).vectors()[0]
        volumes = geometry.volumes(geometry.corners(system.mesh, d, slice(system.cells.count)))
        wind = integrals / volumes[:, None] * (-1 if self._transposed else 1)
        volume = total(system.comm, volumes)
        over_viscosity = mass * self.condensation.mode_size**2
        speeds = total(system.comm, np.linalg.norm(wind, axis=1) * over_viscosity)
        return wind, speeds / volume * volume ** (1 / d)


class AuxiliarySpacePC:
    """The auxiliary space method (after Xu, 1996), with continuous P1 as that space.

    One cycle is block ILU, a correction in P1 by algebraic multigrid, and block ILU again.
    Gauss-Seidel does not smooth A, whose cells have modes of low energy that span their facets.

    Attributes:
        matrix: A. It may change while the rest is kept.
        prolongation: From P1 to the facets.
    """

    matrix: PETSc.Mat

    def __init__(self, prolongation: PETSc.Mat) -> None:
        self.prolongation = prolongation
        self._comm = prolongation.comm.tompi4py()
        self._smoother = PETSc.PC()
        self._coarse = PETSc.PC()

    def set_up(self, *, factorize: bool) -> None:
        """Make the smoother and the coarse solver: GAMG, or where that fails a factorisation."""
        self._smoother.destroy()
        self._coarse.destroy()
        with petsc.temporary(self.matrix.convert("aij", PETSc.Mat())) as plain:
            coarse = plain.ptap(self.prolongation)
            self._coarse_norm = petsc.normalize(coarse)
            coarse = petsc.regularized(coarse, 1e-10)
        self._coarse = petsc.preconditioner(coarse, PREFIX + "coarse_")
        # On coarse cells, convection can make GAMG diverge at a low Reynolds number too.
        if factorize or not self._iterate_on_noise(self._coarse, coarse)[1] < DIVERGENT:
            self._coarse.setType("lu")
            self._coarse.setFactorSolverType("mumps")
        self._coarse.setUp()

        # petsc4py sets the shape of an array in a way that NumPy has deprecated.
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            diagonal = np.linalg.inv(self.matrix.invertBlockDiagonal().mT)
        levels = np.zeros(len(diagonal), dtype=int)
        for _ in SHIFTS:
            self._factorize(np.take(SHIFTS, levels)[:, None, None] * diagonal)
            if not total(self._comm, unstable := self._unstable(diagonal.shape[1])):
                break
            levels += unstable

    def apply(self, right: NDArray) -> NDArray[np.float64]:
        """Apply the approximate inverse of A."""
        x = petsc.precondition(self._smoother, right)
        coarse = petsc.apply(self.prolongation, right - petsc.apply(self.matrix, x), transpose=True)
        x += petsc.apply(
            self.prolongation, petsc.precondition(self._coarse, coarse / self._coarse_norm)
        )
        return x + petsc.precondition(self._smoother, right - petsc.apply(self.matrix, x))

    def _factorize(self, shifts: NDArray) -> None:
        """Factorise A with larger diagonal blocks. It is changed in place, to save a copy."""
        self._smoother.destroy()
        self._add_to_diagonal(shifts)
        self._smoother = pc = petsc.preconditioner(self.matrix, PREFIX + "smoother_")
        pc.setUp()
        pc.setUpOnBlocks()
        parts = pc.getBJacobiSubKSP() if pc.getType() == "bjacobi" else []
        for frozen in pc, *(part.getPC() for part in parts):
            frozen.setReusePreconditioner(True)
        self._add_to_diagonal(-shifts)

    def _add_to_diagonal(self, blocks: NDArray) -> None:
        first = self._comm.exscan(len(blocks)) or 0
        rows = np.arange(first, first + len(blocks), dtype=PETSc.IntType)[:, None]
        if len(rows):
            self.matrix.setValuesBlockedRCV(rows, rows, blocks.reshape(len(rows), -1), addv=True)
        self.matrix.assemble()

    def _unstable(self, block: int) -> NDArray[np.bool_]:
        """Flag the facets where the smoother makes an error grow, and their neighbours."""
        error, growth = self._iterate_on_noise(self._smoother, self.matrix)
        grown = ~(np.abs(error).reshape(-1, block).max(axis=1) <= 1) & (not growth <= 1)
        # The product with A reaches the neighbours.
        reached = petsc.apply(self.matrix, np.repeat(grown, block).astype(float))
        return (reached != 0).reshape(-1, block).any(axis=1)

    def _iterate_on_noise(self, pc: PETSc.PC, matrix: PETSc.Mat) -> tuple[NDArray, float]:
        """Return what some sweeps leave of an error up to one, and by what the last one grew it."""
        error = np.random.default_rng(self._comm.rank).uniform(-1, 1, matrix.getLocalSize()[0])
        for _ in range(TEST_SWEEPS):
            last = error
            error = last - petsc.precondition(pc, petsc.apply(matrix, last))
        return error, norm(self._comm, error) / (norm(self._comm, last) or 1)


class SchurPC:
    """The Cahouet-Chabard preconditioner with a PCD term: -(M^-1 + L^-1 + L_1^-1 N V^-1).

    M is the pressures' mass matrix over the viscosity. L is a Laplacian on the cells whose
    conductivity is the torsion function, the speed that a unit force causes with no pressure. In a
    pipe that makes it Reynolds' lubrication equation, and in a porous medium Darcy's law, as in
    Cahouet and Chabard. The last term is pressure convection-diffusion (PCD, after Kay, Loghin and
    Wathen): L_1 has conductivity one, N is convection by upwind finite volumes, and V holds the
    cells' volumes.
    """

    def __init__(
        self,
        condensation: StokesCondensation[System],
        columns: PETSc.Mat,
        velocities: AuxiliarySpacePC,
        mass: NDArray,
        wind: NDArray | None,
    ) -> None:
        system = condensation.system
        d = condensation.dim
        mesh = system.mesh
        self._comm = system.comm
        self._unit = condensation.mode_size
        self._mass = np.where(self._unit, mass, 1)
        self._null = self._unit * bool(total(self._comm, system.nullspace != 0))
        corners = geometry.corners(mesh, d, slice(len(mass)))
        self._volumes = geometry.volumes(corners)
        self._layout = mesh.topology.index_map(d - 1)
        self._facets = geometry.cell_facets(mesh)[: len(mass)]

        directions, self._jumps = _mean_normal_velocities(columns, condensation.block)
        # The lumped mass of each facet's normal velocity.
        lumped = d / (d + 1) * self._on_facets(self._volumes)[: self._layout.size_local]
        # Prolonging a unit velocity along each axis gives the components of the facets' normals.
        axes = np.tile(np.eye(d), velocities.prolongation.getLocalSize()[1] // d)
        normals = np.array(
            [directions @ petsc.apply(velocities.prolongation, axis) for axis in axes]
        )
        sizes = np.linalg.norm(normals, axis=0)  # Of the dof, at a normal velocity of one.
        # One cycle on a unit force along each axis approximates the torsion function.
        forces = (scaled(lumped * normal, sizes**2) @ directions for normal in normals)
        speeds = np.linalg.norm([directions @ velocities.apply(f) for f in forces], axis=0)
        self._laplacian = self._laplacian_of(speeds * sizes / lumped)
        self._inflow = None
        if wind is not None:
            self._plain = self._laplacian_of(sizes**2 / lumped)
            # A side's outward area vector is -d V times the gradient of the opposite vertex's hat.
            along = np.linalg.solve((corners[:, 1:] - corners[:, :1]).mT, wind[..., None])[..., 0]
            derivatives = np.column_stack([-along.sum(axis=1), along])
            self._inflow = np.maximum(d * self._volumes[:, None] * derivatives, 0)

    def apply(self, right: NDArray) -> NDArray[np.float64]:
        """Apply the approximate inverse."""
        result = right / self._mass + self._solve(self._laplacian, right)
        if self._inflow is not None:
            p = self._unit * right / self._volumes
            # The sum on a facet, less the cell's own value, is the neighbour's.
            beyond = self._on_facets(p)[self._facets] - p[:, None]
            convected = np.sum(self._inflow * (p[:, None] - beyond), axis=1)
            result += self._solve(self._plain, scaled(convected, self._unit))
        return -result

    def _on_facets(self, values: NDArray) -> NDArray[np.float64]:
        """Sum on each local facet the values of its cells."""
        size = self._layout.size_local + self._layout.num_ghosts
        sums = np.bincount(self._facets.ravel(), np.repeat(values, self._facets.shape[1]), size)
        return synchronize(self._layout, sums.astype(float), add=True)

    def _laplacian_of(self, conductances: NDArray) -> PETSc.PC:
        with petsc.temporary(petsc.diagonal(self._comm, conductances)) as diagonal:
            laplacian = petsc.regularized(diagonal.ptap(self._jumps), 1e-12)
        laplacian.setNearNullSpace(petsc.span(self._comm, self._unit))
        return petsc.preconditioner(laplacian, PREFIX + "laplacian_")

    def _solve(self, laplacian: PETSc.PC, right: NDArray) -> NDArray[np.float64]:
        solution = petsc.precondition(laplacian, petsc.orthogonalize(self._comm, right, self._null))
        return petsc.orthogonalize(self._comm, solution, self._null)


def _mean_normal_velocities(columns: PETSc.Mat, block: int) -> tuple[sparse.csr_array, PETSc.Mat]:
    """Factor G as Q^T D, where the rows of Q are unit vectors, one in each owned facet's block."""
    rows = petsc.local_rows(columns)
    entries = rows.tocoo()
    count = rows.shape[0] // block
    facets = entries.row // block
    chosen = np.zeros(count, dtype=int)
    chosen[facets] = entries.col  # Either cell will do.
    own = entries.col == chosen[facets]
    values = entries.data[own]
    lengths = np.sqrt(np.bincount(facets[own], values**2, count))
    places = facets[own], entries.row[own]
    directions = sparse.csr_array(
        (scaled(values, lengths[facets[own]]), places), (count, rows.shape[0])
    )
    comm = columns.comm.tompi4py()
    return directions, petsc.matrix(comm, directions @ rows, columns.getLocalSize()[1])
