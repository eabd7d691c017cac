"""The multipliers of a hybridisation as functions on the facets: what multigrid needs to know."""

from functools import cached_property

from petsc4py import PETSc

import basix
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mixedflows.domain import geometry
from mixedflows.fem.dense import index_type
from mixedflows.runtime.parallel import total
from mixedflows.solvers import petsc
from mixedflows.solvers.hybrid.cellwise import Cellwise
from mixedflows.solvers.hybrid.numbering import Numbering, facet_places
from mixedflows.solvers.jacobian import scaled

JUMP = 10
"""The ratio of conductances, among the facets of one cell, from which it counts as rough."""


ANISOTROPY = 30
"""The condition number of a cell's mass matrix from which it counts as flat. A cube's have 6."""

SAMPLE = 1000
"""So many cells of each rank are examined for that."""


class Multipliers:
    """Finds the reduced vector y whose loads B y on the cells best fit those of a function.

    Args:
        cellwise: The Jacobian.
        numbering: That of y.
        columns: B.
        conforming: Flags the dofs that are no multipliers, in a vector of the system.

    Attributes:
        continuous: Flags the entries of y that belong to continuous unknowns.
    """

    def __init__(
        self,
        cellwise: Cellwise,
        numbering: Numbering,
        columns: sparse.csr_array,
        conforming: NDArray,
    ) -> None:
        self._cellwise = cellwise
        self._numbering = numbering
        self._columns = columns
        self._system = system = cellwise.system
        continuous = (u for u in system.unknowns if not u.ufl_element().discontinuous)
        flags = system.stack({u: np.ones(len(u.x.array)) for u in continuous}) > 0
        self.continuous = numbering.pick(flags & conforming)
        # The inverse of B^T B, which is diagonal: the normal equations of the least-squares fit.
        self._fit = scaled(1.0 * ~self.continuous, self._reduced(columns.power(2).sum(axis=0)))

    @cached_property
    def constant(self) -> NDArray[np.float64]:
        """The y of a constant."""
        outflow = np.zeros(self._cellwise.dofs.shape)
        for i, loads in self._loads.items():
            # The basis is orthogonal on each facet, so only its first function feels a constant.
            outflow[:, self._cellwise.slots[i]][:, self._first_dofs] = loads[
                :, self._first_dofs
            ].sum(axis=2)
        return self._fit * self._reduced(outflow.ravel() @ self._columns)

    @property
    def facets(self) -> NDArray[np.intp]:
        """The local facet that each entry of y lies on, if all are multipliers."""
        block, places = facet_places(self._system)
        return self._numbering.pick(places[self._system.owned]) // block

    def roughness(self) -> float:
        """Return the fraction of the cells whose facets differ much in their conductance."""
        comm = self._system.comm
        loads = next(iter(self._loads.values()))
        # The load of a constant on each facet's first dof goes like the root of its conductance.
        sizes = np.abs(loads[:, self._first_dofs].sum(axis=2))
        least = np.where(sizes > 0, sizes, np.inf).min(axis=1)
        return total(comm, sizes.max(axis=1) ** 2 > JUMP * least**2) / comm.allreduce(len(sizes))

    def flatness(self) -> float:
        """Estimate the fraction of the cells that are flat, in the metric of the permeability."""
        comm = self._system.comm
        cellwise = self._cellwise
        cells = np.random.default_rng(0).permutation(cellwise.count)[:SAMPLE]
        first = cellwise.slots[self._system.fluxes[0]].start + self._first_dofs
        scale = cellwise.cell_scale[cells[:, None], first]
        free = scale.all(axis=1)
        scale = scale[free]
        mass = cellwise.cells[np.ix_(cells[free], first, first)] / scale[:, None] / scale[..., None]
        values = np.linalg.eigvalsh(mass)
        flat = values[:, -1] > ANISOTROPY * values[:, 0]
        return total(comm, flat) / max(comm.allreduce(len(flat)), 1)

    @property
    def lowest_order(self) -> bool:
        """Whether each facet has one multiplier."""
        return bool(self._first_dofs[1] == 1)

    def p0_prolongation(self) -> PETSc.Mat:
        """Assemble the prolongation to y from the functions that are constant on each facet."""
        comm = self._system.comm
        rows = np.flatnonzero(self.constant)
        columns = (comm.exscan(len(rows)) or 0) + np.arange(len(rows))
        shape = len(self.constant), comm.allreduce(len(rows))
        entries = sparse.csr_array((self.constant[rows], (rows, columns)), shape=shape)
        return petsc.matrix(comm, entries, len(rows))

    def p1_prolongation(self) -> PETSc.Mat:
        """Assemble the prolongation to y from continuous P1, a copy for each unknown in H(div)."""
        mesh = self._system.mesh
        cellwise = self._cellwise
        size = len(self._loads)
        d = mesh.topology.dim
        vertices = mesh.topology.index_map(0)
        numbers = vertices.local_to_global(np.arange(geometry.local(mesh, 0), dtype=np.int32))
        numbers = (size * numbers[:, None] + np.arange(size)).astype(PETSc.IntType).ravel()
        corners = mesh.topology.connectivity(d, 0).array.reshape(-1, d + 1)[: cellwise.count]
        values = np.stack(list(self._loads.values()), axis=1)  # (cells, unknowns, dofs, vertices)
        columns = size * corners[:, None, None] + np.arange(size, dtype=np.int32)[:, None, None]
        # As a CSR matrix: a row for each dof of each cell, with d + 1 entries if it is on a facet.
        counts = np.zeros(cellwise.dofs.shape, dtype=np.int32)
        for i in self._loads:
            counts[:, cellwise.slots[i]][:, : values.shape[2]] = d + 1
        starts = np.append(np.int32(0), counts.cumsum(dtype=index_type(values.size)))
        entries = values.ravel(), np.broadcast_to(columns, values.shape).ravel(), starts
        loads = sparse.csr_array(entries, shape=(counts.size, len(numbers)))
        width = size * vertices.size_local
        rows = self._numbering.distribute(self._columns.T.tocsr() @ loads, numbers, width)
        rows.data *= np.repeat(self._fit, np.diff(rows.indptr))
        return petsc.matrix(self._system.comm, rows, width)

    @cached_property
    def _loads(self) -> dict[int, NDArray]:
        """<hat, v.n> for each unknown in H(div), shaped (cells, dofs on facets, vertices)."""
        mesh = self._system.mesh
        cellwise = self._cellwise
        loads = {}
        cells = self._system.cells
        d = mesh.topology.dim
        signs = np.sign(geometry.signed_volumes(geometry.corners(mesh, d, slice(cellwise.count))))
        for i in self._system.fluxes:
            space = self._system.spaces[i]
            count = (d + 1) * len(space.dofmap.dof_layout.entity_dofs(d - 1, 0))
            oriented = (
                cells.transformations(space) @ _reference_loads(space.element.basix_element)
            )[:, :count]
            oriented[np.abs(oriented) < 1e-10] = 0
            scale = signs[:, None] * cellwise.cell_scale[:, cellwise.slots[i]][:, :count]
            loads[i] = oriented[cells.orientations] * scale[..., None]
        return loads

    @cached_property
    def _first_dofs(self) -> NDArray[np.intp]:
        """The first dof on each facet, among a cell's dofs of an unknown in H(div)."""
        d = self._system.mesh.topology.dim
        layout = self._system.spaces[self._system.fluxes[0]].dofmap.dof_layout
        return np.array([layout.entity_dofs(d - 1, facet)[0] for facet in range(d + 1)])

    def _reduced(self, local: NDArray) -> NDArray[np.float64]:
        return self._numbering.pick(self._system.scatter_reverse(local))


def _reference_loads(element: basix.finite_element.FiniteElement) -> NDArray[np.float64]:
    """Integrate div(hat v) over the reference cell, for each basis function and each vertex."""
    points, weights = basix.make_quadrature(element.cell_type, element.degree + 1)
    linear = basix.create_element(basix.ElementFamily.P, element.cell_type, 1)
    v = element.tabulate(1, points)
    hat = linear.tabulate(1, points)[..., 0]
    divergence = np.einsum("q,aqia,qk->ik", weights, v[1:], hat[0])
    return divergence + np.einsum("q,qia,aqk->ik", weights, v[0], hat[1:])
