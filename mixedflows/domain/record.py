"""All that a domain carries beside its mesh, in one place, so that no copy leaves a piece out."""

import weakref
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from mixedflows.domain import geometry, lifting, quadratic, refinement, wrapping
from mixedflows.domain.distribution import distribute, gather
from mixedflows.domain.pieces import find_pieces
from mixedflows.domain.raw import RawMesh
from mixedflows.domain.refinement import Projection
from mixedflows.domain.tags import Key, Tags
from mixedflows.limits import require_communicators
from mixedflows.parallel import fetch


@dataclass(frozen=True, eq=False)
class Ancestry:
    """The mesh that a refined one descends from, and there the global number of each local cell."""

    mesh: weakref.ref[Mesh]
    cells: NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class Record:
    """A mesh of simplices with its groups, shapes and cell data. Every method is collective.

    Attributes:
        mesh: The cells. They are straight, unless the record comes from `lifted`.
        exterior: Flags the local facets on the boundary.
        regions: The groups of cells.
        parts: The groups of facets.
        shapes: The projection onto each curved part.
        values: Named data, with a row for each local cell.
        shifts: How a file's second-order cells move the nodes of each local cell, if they do.
        ancestry: Where the cells come from, if they come from a refinement.
        connected: Whether the mesh is known to be in one piece.
        straight: The record that this one was lifted from, if any.
        straightened: If so, flags the local cells that would have folded had they followed a shape.
    """

    mesh: Mesh
    exterior: NDArray[np.bool_]
    regions: Tags
    parts: Tags
    shapes: Mapping[Key, Projection] = field(default_factory=dict)
    values: Mapping[str, NDArray[np.float64]] = field(default_factory=dict)
    shifts: NDArray[np.float64] | None = None
    ancestry: Ancestry | None = None
    connected: bool = False
    straight: "Record | None" = None
    straightened: NDArray[np.bool_] | None = None

    @classmethod
    def untagged(cls, mesh: Mesh) -> Self:
        """Check a mesh, and give it no groups."""
        wrapping.prepare(mesh)
        require_communicators(mesh.comm)
        exterior = geometry.exterior(mesh)
        wrapping.check_cells(mesh, exterior)
        regions = Tags.empty("region", geometry.local(mesh, mesh.topology.dim))
        return cls(mesh, exterior, regions, Tags.empty("part", len(exterior)))

    @classmethod
    def from_codes(cls, mesh: Mesh, codes: NDArray, regions: Tags, parts: Tags) -> Self:
        """Tag a new mesh from the `codes` of its cells, in their original order and division."""
        record = cls.untagged(mesh)
        codes = fetch(mesh.comm, codes, mesh.topology.original_cell_index)
        on_facets = np.zeros_like(record.parts.codes)
        on_facets[geometry.cell_facets(mesh)] = codes[:, 1:]
        return replace(
            record,
            regions=replace(regions, codes=codes[:, 0].copy()),
            parts=replace(parts, codes=on_facets),
        )

    @classmethod
    def from_raw(cls, comm: MPI.Comm, raw: RawMesh | None) -> Self:
        """Divide the simplices that rank 0 holds among the ranks."""
        outline = comm.bcast(raw and raw.emptied())
        raw = raw or outline
        on_facets = raw.part_codes(geometry.simplex_facets(raw.cells))
        codes = np.column_stack([raw.regions.codes, on_facets])
        mesh = distribute(comm, raw.points, raw.cells)
        original = mesh.topology.original_cell_index
        values = {name: fetch(comm, rows, original) for name, rows in raw.cell_data.items()}
        record = replace(cls.from_codes(mesh, codes, raw.regions, raw.parts), values=values)
        if not raw.shifts:
            return record
        shifts = quadratic.by_cell(raw.shifts, raw.cells)
        return replace(record, shifts=fetch(comm, shifts, original))

    def to_raw(self) -> RawMesh:
        """Collect the mesh on rank 0. The other ranks get one without rows."""
        return gather(self.mesh, self.regions, self.parts, self.values, self.shifts)

    @property
    def codes(self) -> NDArray[np.int32]:
        """For each local cell, its own tag code and then those of its facets."""
        on_facets = self.parts.codes[geometry.cell_facets(self.mesh)]
        return np.column_stack([self.regions.codes, on_facets])

    @cached_property
    def pieces(self) -> tuple[int, NDArray[np.int32]]:
        """The number of connected pieces, and the piece of each local cell."""
        return (1, np.zeros_like(self.regions.codes)) if self.connected else find_pieces(self.mesh)

    def on(self, mesh: Mesh, codes: NDArray, parents: NDArray) -> Self:
        """Carry everything over to a refinement.

        Args:
            mesh: The refinement.
            codes: Those of its cells, in their original order and division.
            parents: For the same cells, the local cell of this mesh that each lies in.
        """

        def inherited(rows: NDArray) -> NDArray:
            return fetch(mesh.comm, rows[parents], mesh.topology.original_cell_index)

        cells = np.arange(len(self.regions.codes), dtype=np.int32)
        numbers = self.mesh.topology.index_map(mesh.topology.dim).local_to_global(cells)
        ancestry = self.ancestry or Ancestry(weakref.ref(self.mesh), numbers)
        shifts = None
        if self.shifts is not None:
            coarse, fine = (
                geometry.corners(m, m.topology.dim, slice(None)) for m in (self.mesh, mesh)
            )
            shifts = quadratic.restricted(inherited(self.shifts), inherited(coarse), fine)
        return replace(
            self.from_codes(mesh, codes, self.regions, self.parts),
            shapes=self.shapes,
            values={name: inherited(rows) for name, rows in self.values.items()},
            shifts=shifts,
            ancestry=replace(ancestry, cells=inherited(ancestry.cells)),
            connected=self.pieces[0] == 1,
        )

    def refined(self, cells: NDArray | None) -> Self:
        """Split some local cells, or all, and move the new vertices onto the shapes."""
        fine = self.on(*refinement.split(self.mesh, cells, self.codes))
        for part, projection in self.shapes.items():
            refinement.snap(fine.mesh, fine.facets(part), projection, part)
        if self.shapes and fine.shifts is not None:  # Those vertices are in place now.
            snapped = refinement.nodes_of(fine.mesh, fine.facets(tuple(self.shapes)))
            vertices = np.isin(fine.mesh.geometry.dofmaps[0], snapped)
            return replace(fine, shifts=quadratic.pinned(fine.shifts, vertices))
        return fine

    def lifted(self, order: int) -> Self:
        """Return the same cells, with maps of some order that follow the shapes."""
        shapes = [(self.facets(part), projection) for part, projection in self.shapes.items()]
        if not shapes and self.shifts is None:
            return self
        if (found := lifting.lift(self.mesh, order, shapes, self.shifts)) is None:
            return self
        mesh, straightened = found
        connected = self.pieces[0] == 1
        return replace(
            self, mesh=mesh, connected=connected, straight=self, straightened=straightened
        )

    @cached_property
    def curved_facets(self) -> NDArray[np.bool_]:
        """Flags the local facets that have a shape, or that a file has curved."""
        if self.straight is not None:
            return self.straight.curved_facets
        flags = self.parts.mask(tuple(self.shapes))
        if self.shifts is not None:
            flags |= quadratic.curved_facets(self.mesh, self.shifts)
        return flags

    def facets(self, part: Key | tuple[Key, ...]) -> NDArray[np.int32]:
        """Return the local facets of a part or parts."""
        return np.flatnonzero(self.parts.mask(part)).astype(np.int32)
