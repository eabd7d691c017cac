"""All that a domain carries beside its mesh, in one place, so that no copy leaves a piece out."""

import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, Topology
from numpy.typing import NDArray

from mixedflows.domain import (
    bending,
    cutting,
    geometry,
    gluing,
    quadratic,
    refinement,
    revolution,
    wrapping,
)
from mixedflows.domain.distribution import distribute, gather
from mixedflows.domain.lifting import CurvedCells, LegacyCells, Shapes
from mixedflows.domain.pieces import find_pieces
from mixedflows.domain.raw import RawMesh
from mixedflows.domain.refinement import Projection
from mixedflows.domain.seams import Seams
from mixedflows.domain.shapes import Scaled
from mixedflows.domain.symmetry import Symmetry
from mixedflows.domain.tags import Key, Tags
from mixedflows.exceptions import InputError
from mixedflows.runtime.limits import require_communicators
from mixedflows.runtime.parallel import fetch, together, total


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
        exact: The parts, or "*" for all, whose flat facets are said to be the true wall.
        values: Named data, with a row for each local cell.
        symmetry: The periods, and the axis of revolution.
        shifts: How the nodes of each local cell move, if a file or a wall's layers curve the cells.
        ancestry: Where the cells come from, if they come from a refinement.
        connected: Whether the mesh is known to be in one piece.
        straight: The record that this one was lifted from, if any.
        straightened: If so, flags the local cells that would have folded had they followed a shape.
        opened: The record that this one was glued from, if any. Its cells are numbered alike.
        legacy: Whether cells that fold are straightened at once, with no try at bending their
            neighbours. A legacy checkpoint's solutions come out the same only so. Refinement
            ends it.
    """

    mesh: Mesh
    exterior: NDArray[np.bool_]
    regions: Tags
    parts: Tags
    shapes: Mapping[Key, Projection] = field(default_factory=dict)
    exact: frozenset[Key] = frozenset()
    values: Mapping[str, NDArray[np.float64]] = field(default_factory=dict)
    shifts: NDArray[np.float64] | None = None
    symmetry: Symmetry = field(default_factory=Symmetry)
    ancestry: Ancestry | None = None
    connected: bool = False
    straight: "Record | None" = None
    straightened: NDArray[np.bool_] | None = None
    opened: "Record | None" = None
    legacy: bool = False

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
        """Tag a new mesh from the `codes` of its cells, in their original order and partition."""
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
        record = cls.from_codes(mesh, codes, raw.regions, raw.parts)
        record = replace(record, values=values, symmetry=raw.symmetry or Symmetry())
        if not raw.shifts:
            return record
        shifts = quadratic.by_cell(raw.shifts, raw.cells)
        return replace(record, shifts=fetch(comm, shifts, original))

    def to_raw(self) -> RawMesh:
        """Collect the mesh on rank 0. The other ranks get one without rows."""
        raw = gather(self.mesh, self.regions, self.parts, self.values, self.shifts)
        return replace(raw, symmetry=self.symmetry or None)

    @property
    def codes(self) -> NDArray[np.int32]:
        """For each local cell, its own tag code and then those of its facets."""
        on_facets = self.parts.codes[geometry.cell_facets(self.mesh)]
        return np.column_stack([self.regions.codes, on_facets])

    @cached_property
    def pieces(self) -> tuple[int, NDArray[np.int32]]:
        """The number of connected pieces, and the piece of each local cell."""
        return (1, np.zeros_like(self.regions.codes)) if self.connected else find_pieces(self.mesh)

    @cached_property
    def seams(self) -> Seams:
        """The matched facets of a straight mesh that has periods."""
        advice = (
            "Whatever changes one side must change the other alike: give a grain's shape to all "
            "its images, and call with_periodic after without and cut_along"
        )
        return Seams.of(self.mesh, self.parts, self.symmetry.periods, advice)

    @cached_property
    def torus(self) -> Topology:
        """Its glued topology. It is kept, so that schemes of all degrees share it."""
        d = self.mesh.topology.dim
        torus = gluing.torus(self.mesh, self.seams)
        lost = self.mesh.topology.index_map(d - 1).size_global - torus.index_map(d - 1).size_global
        if lost != len(self.seams.cells):
            raise InputError(
                "the cells are too coarse for the periods: gluing would join facets that are no "
                "partners, as the sides of a short slit. Refine the domain"
            )
        return torus

    def on(self, mesh: Mesh, codes: NDArray, parents: NDArray) -> Self:
        """Carry everything over to a refinement.

        Args:
            mesh: The refinement.
            codes: Those of its cells, in their original order and partition.
            parents: For the same cells, the local cell of this mesh that each lies in.
        """

        def inherited(rows: NDArray) -> NDArray:
            return fetch(mesh.comm, rows[parents], mesh.topology.original_cell_index)

        cells = np.arange(len(self.regions.codes), dtype=np.int32)
        numbers = self.mesh.topology.index_map(mesh.topology.dim).local_to_global(cells)
        ancestry = self.ancestry or Ancestry(weakref.ref(self.mesh), numbers)
        shifts = None
        if self.shifts is not None:
            coarse = geometry.corners(self.mesh, mesh.topology.dim, slice(None))
            fine = geometry.corners(mesh, mesh.topology.dim, slice(None))
            shifts = quadratic.restricted(inherited(self.shifts), inherited(coarse), fine)
        return replace(
            self.from_codes(mesh, codes, self.regions, self.parts),
            shapes=self.shapes,
            exact=self.exact,
            values={name: inherited(rows) for name, rows in self.values.items()},
            shifts=shifts,
            symmetry=self.symmetry,
            ancestry=replace(ancestry, cells=inherited(ancestry.cells)),
            connected=self.pieces[0] == 1,
        )

    def refined(self, cells: NDArray | None) -> Self:
        """Split some local cells, or all, and move the new vertices onto the shapes."""
        if not self.symmetry.periods:
            return self._split(cells)
        edges = None if cells is None else gluing.edges_to_split(self.torus, self.mesh, cells)
        fine = self._split(cells, edges)
        fine.mesh.geometry.x[:] = fine.seams.aligned(fine.mesh, self.symmetry)
        return fine

    def _split(self, cells: NDArray | None, edges: NDArray | None = None) -> Self:
        split = refinement.split(self.mesh, cells, self.codes, edges)
        if self.shifts is None:
            fine = self.on(*split)
            if not self.shapes or bending.snap(fine.mesh, fine._shaped):
                return fine
        fine = replace(self, shifts=self._bends()).on(*split)
        if not self.shapes:
            return fine
        assert fine.shifts is not None
        return replace(fine, shifts=bending.follow(fine.mesh, fine.shifts, fine._shaped))

    def scaled(self, factor: float) -> Self:
        """Multiply every coordinate by a factor. The numbering stays."""
        mesh = wrapping.with_points(self.mesh, factor * self.mesh.geometry.x)
        require_communicators(mesh.comm)
        wrapping.check_cells(mesh, self.exterior)
        return replace(
            self,
            mesh=mesh,
            shapes={part: Scaled(shape, factor) for part, shape in self.shapes.items()},
            shifts=None if self.shifts is None else factor * self.shifts,
            symmetry=self.symmetry.scaled(factor),
            ancestry=None,
        )

    def edited(self, edit: Callable[[RawMesh], RawMesh]) -> Self:
        """Change the whole mesh on rank 0, and divide it anew. Parts may become vacant."""
        comm = self.mesh.comm
        raw = self.to_raw()
        with together(comm):
            changed = edit(raw) if comm.rank == 0 else None
        record = self.from_raw(comm, changed)
        parts = record.parts.pruned(comm).knowing(record.parts.names)
        record = replace(
            record,
            regions=record.regions.pruned(comm),
            parts=parts,
            shapes={part: shape for part, shape in self.shapes.items() if part in parts},
            exact=frozenset(part for part in self.exact if part == "*" or part in parts),
        )
        if record.symmetry.periods:
            _ = record.torus  # Refuses seams that no longer match.
        return record

    def lifted(self, order: int) -> Self:
        """Return the same cells, with maps of some order that follow the shapes."""
        if not self.shapes and self.shifts is None:
            return self
        comm = self.mesh.comm
        kind = LegacyCells if self.legacy else CurvedCells
        cells = kind(self.mesh, order, self._shaped, self.shifts)
        if not comm.allreduce(len(cells.moved())):
            return self
        if self.legacy:
            straightened = cells.unfold()
        elif total(comm, straightened := cells.folded()):
            cells, straightened = self._bent(order)
        connected = self.pieces[0] == 1
        return replace(
            self, mesh=cells.mesh, connected=connected, straight=self, straightened=straightened
        )

    def _bent(self, order: int) -> tuple[CurvedCells, NDArray[np.bool_]]:
        """Return cells that bend with their walls, and flag those that were straightened too."""
        cells = CurvedCells(self.mesh, order, self._shaped, self._bends())
        folded = cells.folded()
        if not total(self.mesh.comm, folded):
            return cells, folded
        # The layers are thinner than the parabolas are accurate.
        bending.relieve(cells, cells.shifted, *self._held())
        return cells, cells.unfold()

    @property
    def _shaped(self) -> Shapes:
        return [(self.facets(part), shape) for part, shape in self.shapes.items()]

    def _bends(self) -> NDArray[np.float64]:
        """Return shifts that follow the shapes too, and that take thin cells along with a wall."""
        cells = CurvedCells(self.mesh, 2, self._shaped, self.shifts)
        bending.relieve(cells, cells.shifted, *self._held())
        if self.shifts is not None and total(self.mesh.comm, cells.folded()):  # As a file's may.
            bending.relieve(cells, cells.flat, *self._held())
        return cells.shifts()

    def _held(self) -> tuple[NDArray, NDArray, NDArray]:
        """Return the curved and the plane facets that keep their form, and the latter's codes."""
        held = self.borders | (self.parts.codes > 0)
        # The two sides of a seam would slide differently in their planes.
        fixed = self.curved_facets | self.parts.mask(self.symmetry.periodic_parts)
        walls = np.flatnonzero(held & fixed)
        planes = np.flatnonzero(held & ~fixed).astype(np.int32)
        return walls, planes, self.parts.codes[planes]

    @cached_property
    def curved_facets(self) -> NDArray[np.bool_]:
        """Flags the local facets that have a shape, or that the shifts curve."""
        if self.opened is not None:
            return gluing.by_glued_facet(
                self.mesh.topology, self.opened.mesh, self.opened.curved_facets
            )
        if self.straight is not None:
            return self.straight.curved_facets
        flags = self.parts.mask(tuple(self.shapes))
        if self.shifts is not None:
            flags |= quadratic.curved_facets(self.mesh, self.shifts)
        return flags

    @cached_property
    def fins(self) -> NDArray[np.bool_]:
        """Flags the owned facets at which an inner part ends in the open, as a baffle does."""
        if self.opened is not None:
            return gluing.by_glued_facet(self.mesh.topology, self.opened.mesh, self.opened.fins)
        inner = (self.parts.codes > 0) & ~self.exterior
        flags = np.zeros_like(inner)
        if total(self.mesh.comm, inner):
            owned = geometry.owned(self.mesh, self.mesh.topology.dim - 1)
            facets = np.flatnonzero(inner[:owned]).astype(np.int32)
            flags[cutting.loose_ends(self.mesh, facets, np.flatnonzero(self.borders))] = True
        return flags

    @cached_property
    def on_axis(self) -> NDArray[np.bool_]:
        """Flags the local facets that lie on the axis of revolution."""
        if self.symmetry.axis is None:
            return np.zeros_like(self.exterior)
        return revolution.on_axis(self.mesh, self.symmetry.axis, self.exterior)

    @property
    def borders(self) -> NDArray[np.bool_]:
        """Flags the local facets on the boundary, and those between regions."""
        cells = geometry.facet_cells(self.mesh, np.arange(len(self.exterior)))
        first, second = self.regions.codes[cells].T
        return self.exterior | (first != second)

    def facets(self, part: Key | tuple[Key, ...]) -> NDArray[np.int32]:
        """Return the local facets of a part or parts."""
        return np.flatnonzero(self.parts.mask(part)).astype(np.int32)
