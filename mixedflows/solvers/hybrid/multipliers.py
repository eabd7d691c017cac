"""The multipliers of a hybridisation as functions on the facets: what multigrid needs to know."""

from functools import cached_property

from petsc4py import PETSc

import basix
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mixedflows.domain import geometry
from mixedflows.parallel import total
from mixedflows.solvers import petsc
from mixedflows.solvers.hybrid.cellwise import Cellwise
from mixedflows.solvers.hybrid.numbering import Numbering
from mixedflows.solvers.jacobian import scaled

JUMP = 10
"""The ratio of conductances, among the facets of one cell, from which it counts as rough."""


class Multipliers:
    """Finds the reduced vector y whose loads B y on the cells best fit those of a function.

    Args:
        cellwise: The Jacobian.
        numbering: That of y.
        columns: B.
        kept: Flags the dofs that are no multipliers, in a vector of the system.

    Attributes:
        conforming: Flags the entries of y that belong to continuous unknowns.
    """

    def __init__(
        self, cellwise: Cellwise, numbering: Numbering, columns: sparse.csr_array, kept: NDArray
    ) -> None:
        self._cellwise, self._numbering, self._columns = cellwise, numbering, columns
        self._system = system = cellwise.system
        continuous = (u for u in system.unknowns if not u.ufl_element().discontinuous)
        flags = system.stack({u: np.ones(len(u.x.array)) for u in continuous}) > 0
        self.conforming = numbering.pick(flags & kept)
        self._fit = scaled(1.0 * ~self.conforming, self._reduced(columns.power(2).sum(axis=0)))

    @cached_property
    def constant(self) -> NDArray[np.float64]:
        """The y of a constant."""
        outflow = np.zeros(self._cellwise.dofs.shape)
        for i, loads in self._loads.items():
            outflow[:, self._cellwise.slots[i]][:, : loads.shape[1]] = loads.sum(axis=2)
        return self._fit * self._reduced(outflow.ravel() @ self._columns)

    def roughness(self) -> float:
        """Return the share of the cells whose facets differ much in their conductance."""
        comm, d = self._system.comm, self._system.mesh.topology.dim
        loads = next(iter(self._loads.values()))
        sizes = np.abs(loads[:, :: loads.shape[1] // (d + 1)].sum(axis=2))
        least = np.where(sizes > 0, sizes, np.inf).min(axis=1)
        return total(comm, sizes.max(axis=1) ** 2 > JUMP * least**2) / comm.allreduce(len(sizes))

    def hats(self) -> PETSc.Mat:
        """Assemble the y of the vertices' hat functions, for each unknown in H(div), as columns."""
        mesh, cellwise, size = self._system.mesh, self._cellwise, len(self._loads)
        d, vertices = mesh.topology.dim, mesh.topology.index_map(0)
        numbers = vertices.local_to_global(np.arange(geometry.local(mesh, 0), dtype=np.int32))
        numbers = (size * numbers[:, None] + np.arange(size)).astype(PETSc.IntType).ravel()
        corners = mesh.topology.connectivity(d, 0).array.reshape(-1, d + 1)[: cellwise.count]
        values = np.stack(list(self._loads.values()), axis=1)  # (cells, unknowns, dofs, vertices)
        columns = size * corners[:, None, None] + np.arange(size, dtype=np.int32)[:, None, None]
        counts = np.zeros(cellwise.dofs.shape, dtype=np.int32)
        for i in self._loads:
            counts[:, cellwise.slots[i]][:, : values.shape[2]] = d + 1
        starts = np.append(np.int32(0), counts.cumsum(dtype=np.int32))
        entries = values.ravel(), np.broadcast_to(columns, values.shape).ravel(), starts
        loads = sparse.csr_array(entries, shape=(counts.size, len(numbers)))
        width = size * vertices.size_local
        rows = self._numbering.distribute(self._columns.T.tocsr() @ loads, numbers, width)
        rows.data *= np.repeat(self._fit, np.diff(rows.indptr))
        return petsc.matrix(self._system.comm, rows, width)

    @cached_property
    def _loads(self) -> dict[int, NDArray]:
        """<hat, v.n> for each unknown in H(div), shaped (cells, dofs on facets, vertices)."""
        mesh, cellwise, loads = self._system.mesh, self._cellwise, {}
        cells, d = self._system.cells, mesh.topology.dim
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

    def _reduced(self, local: NDArray) -> NDArray[np.float64]:
        return self._numbering.pick(self._system.collect(local))


def _reference_loads(element: basix.finite_element.FiniteElement) -> NDArray[np.float64]:
    """Integrate div(hat v) over the reference cell, for each basis function and each vertex."""
    points, weights = basix.make_quadrature(element.cell_type, element.degree + 1)
    linear = basix.create_element(basix.ElementFamily.P, element.cell_type, 1)
    v, hat = element.tabulate(1, points), linear.tabulate(1, points)[..., 0]
    divergence = np.einsum("q,aqia,qk->ik", weights, v[1:], hat[0])
    return divergence + np.einsum("q,qia,aqk->ik", weights, v[0], hat[1:])
