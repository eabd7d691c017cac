"""The domain of a flow: a mesh with regions and parts."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Self

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import ArrayLike, NDArray

from mixedflows.domain import checks, geometry, mapping, refinement, storage, wrapping
from mixedflows.domain.distribution import in_input_order, require_serial
from mixedflows.domain.raw import RawMesh
from mixedflows.domain.record import Record
from mixedflows.domain.refinement import Projection
from mixedflows.domain.summary import summarize
from mixedflows.domain.tags import Key, Tags
from mixedflows.exceptions import InputError, listing
from mixedflows.parallel import maximum, synchronize, together, total

type Predicate = Callable[[NDArray[np.float64]], ArrayLike]
"""Flags points, with x[i] an array of their coordinates."""


class Domain:
    """An immutable mesh of triangles or tetrahedra, with regions of cells and parts of facets.

    Regions and parts are addressed by name or by integer label, and may overlap.

    Args:
        mesh: A DOLFINx mesh. In parallel it must have `GhostMode.shared_facet`.
        cell_tags: The label of each cell that is in a region.
        facet_tags: The label of each facet that is in a part.
        names: The label that each name stands for. Where cells and facets use the same label, a
            pair (dimension, label) tells them apart.
    """

    def __init__(
        self,
        mesh: Mesh,
        cell_tags: MeshTags | None = None,
        facet_tags: MeshTags | None = None,
        names: Mapping[str, int | tuple[int, int]] | None = None,
    ) -> None:
        record = checks.check_wrapped(Record.untagged(mesh))
        d, names = mesh.topology.dim, names or {}
        regions = wrapping.read_tags("region", mesh, d, cell_tags, names)
        parts = wrapping.read_tags("part", mesh, d - 1, facet_tags, names)
        for name, label in names.items():
            if name not in regions and name not in parts:
                raise InputError(f"the name {name!r} stands for {label}, which nothing is tagged")
        self._hold(replace(record, regions=regions, parts=parts))

    def _hold(self, record: Record) -> None:
        self._record = record
        # Measured now, so that one rank can print the domain without the others.
        self._summary = summarize(record.mesh, record.regions, record.parts)

    def _with(self, record: Record) -> Self:
        """Copy the domain, with another record of the same mesh."""
        new = copy.copy(self)
        new._hold(record)
        return new

    @property
    def mesh(self) -> Mesh:
        """The DOLFINx mesh."""
        return self._record.mesh

    @property
    def comm(self) -> MPI.Comm:
        """The communicator that the mesh is divided over."""
        return self.mesh.comm

    @property
    def dim(self) -> int:
        """The dimension, 2 or 3."""
        return self.mesh.topology.dim

    @property
    def num_cells(self) -> int:
        """The number of cells on all ranks together."""
        return self.mesh.topology.index_map(self.dim).size_global

    @cached_property
    def bounds(self) -> NDArray[np.float64]:
        """The lower and the upper corner of the bounding box, as two rows."""
        axes = self.mesh.geometry.x.T[: self.dim]
        return np.array([[s * maximum(self.comm, s * x) for x in axes] for s in (-1, 1)])

    @property
    def diameter(self) -> float:
        """The diagonal of the bounding box."""
        return float(np.linalg.norm(self.bounds[1] - self.bounds[0]))

    @property
    def regions(self) -> list[Key]:
        """The regions: by name, or by label where there is no name."""
        return self._record.regions.keys

    @property
    def parts(self) -> list[Key]:
        """The parts: by name, or by label where there is no name."""
        return self._record.parts.keys

    @property
    def cell_tags(self) -> MeshTags:
        """The regions as DOLFINx tags. A cell in several has the label that it was given last."""
        return wrapping.write_tags(self.mesh, self.dim, self._record.regions)

    @property
    def facet_tags(self) -> MeshTags:
        """The parts as DOLFINx tags. A facet in several has the label that it was given last."""
        return wrapping.write_tags(self.mesh, self.dim - 1, self._record.parts)

    @cached_property
    def cell_data(self) -> Mapping[str, fem.Function]:
        """The values that the mesh file gave its cells, by name, ready to be coefficients."""
        return {k: wrapping.cell_function(self.mesh, k, v) for k, v in self._record.values.items()}

    def cells(self, region: Key | tuple[Key, ...]) -> NDArray[np.int32]:
        """Return this rank's cells of a region or regions, ghosts included."""
        return np.flatnonzero(self._record.regions.mask(region)).astype(np.int32)

    def facets(self, part: Key | tuple[Key, ...]) -> NDArray[np.int32]:
        """Return this rank's facets of a part or parts, ghosts included."""
        return self._record.facets(part)

    def measure(self, part: Key | None = None, *, dim: int | None = None) -> float:
        """Return the length, area or volume of a region, of a part or of the whole domain.

        Args:
            part: A region or a part.
            dim: Its dimension. Needed only where a region and a part have the same label.
        """
        entities: NDArray
        if part is None:
            dim, entities = self.dim, np.arange(len(self._record.regions.codes))
        else:
            dim = self._dimension_of(part) if dim is None else dim
            entities = self.cells(part) if dim == self.dim else self.facets(part)
        entities = entities[entities < geometry.owned(self.mesh, dim)]
        return total(self.comm, mapping.measures(self.mesh, dim, entities))

    def with_region(self, name: str, predicate: Predicate) -> Self:
        """Return the domain with one more region: the cells whose midpoints meet a predicate."""
        everywhere = np.ones(len(self._record.regions.codes), dtype=bool)
        regions = self._with_group(self._record.regions, self.dim, everywhere, name, predicate)
        return self._with(replace(self._record, regions=regions))

    def with_boundary(self, name: str, predicate: Predicate) -> Self:
        """Return the domain with one more part: the boundary facets whose midpoints qualify."""
        return self._with_part(self._record.exterior, name, predicate)

    def with_interface(self, name: str, predicate: Predicate) -> Self:
        """Return the domain with one more part: the interior facets whose midpoints qualify."""
        return self._with_part(~self._record.exterior, name, predicate)

    def with_shape(self, part: Key, projection: Projection) -> Self:
        """Return the domain with a curved part, of the boundary or between regions.

        Refinement moves the part's vertices onto its shape, and curved cells follow it.

        Args:
            part: The part that is curved.
            projection: `sphere(...)`, `cylinder(...)`, or a function that maps points near the
                curve or surface onto it, as `lambda x: x / np.hypot(x[0], x[1])`.
        """
        x = self.mesh.geometry.x[refinement.nodes_of(self.mesh, self.facets(part)), : self.dim]
        refinement.project(self.comm, x, projection)  # Refuse a bad one now.
        return self._with(replace(self._record, shapes={**self._record.shapes, part: projection}))

    def refine(self, cells: ArrayLike | None = None) -> "Domain":
        """Return a finer domain, with the same regions and parts, balanced anew among the ranks.

        Args:
            cells: This rank's cells to refine, as indices or as a flag for each. Default: all.
        """
        return domain_of(self._record.refined(None if cells is None else self._marked(cells)))

    def write(self, path: str | PathLike) -> None:
        """Save the mesh, its groups and its cell data, for `read_mesh` and for ParaView.

        Args:
            path: Ends in ".xdmf". The arrays go beside it, in a file that ends in ".h5".
        """
        raw = self._record.to_raw()
        with together(self.comm):
            if self.comm.rank == 0:
                storage.write_xdmf(raw, Path(path).expanduser())

    def _simplices(self) -> "Domain":
        return self

    def _outlines(self) -> None:
        return None

    def _arrays(self) -> dict[str, NDArray]:
        return storage.to_arrays(self._record.to_raw())

    def _restored(self, arrays: Mapping[str, NDArray]) -> "Domain":
        with together(self.comm):
            raw = storage.from_arrays(arrays) if self.comm.rank == 0 else None
        return domain_of(replace(Record.from_raw(self.comm, raw), shapes=self._record.shapes))

    def __copy__(self) -> Self:
        new = object.__new__(type(self))
        new.__dict__.update(self.__dict__)
        return new

    def __del__(self) -> None:
        # mpi4py deadlocks if a communicator is freed while an exception is being raised, as in
        # `rectangle(1, 1).with_shape(part, 1 / 0)`. In here, Python has set the exception aside.
        self.__dict__.clear()

    def __reduce__(self) -> tuple[Callable, tuple]:
        require_serial(self.comm, "Domain")
        return _unpickled, (in_input_order(self._record.to_raw(), self.mesh), self._record.shapes)

    def __repr__(self) -> str:
        kind = "triangles" if self.dim == 2 else "tetrahedra"
        return f"<Domain of {self.num_cells} {kind}; regions {self.regions}; parts {self.parts}>"

    def __str__(self) -> str:
        return self._summary

    def _marked(self, cells: ArrayLike) -> NDArray:
        """Check the cells that a user marked, and return their indices."""
        size = len(self._record.regions.codes)
        with together(self.comm):
            marked = np.asarray(cells)
            if marked.dtype == bool:
                if marked.shape not in {(size,), (geometry.owned(self.mesh, self.dim),)}:
                    raise InputError(f"got {marked.size} flags for this rank's {size} cells")
                marked = np.flatnonzero(marked)
            elif marked.size and not (
                marked.dtype.kind in "iu" and marked.min() >= 0 and marked.max() < size
            ):
                raise InputError(f"cells to refine must be integers from 0 to {size - 1}")
        return marked.ravel()

    def _dimension_of(self, key: Key) -> int:
        if key in self._record.regions and key in self._record.parts:
            raise InputError(
                f"{key!r} is both a region and a part; pass dim={self.dim} or dim={self.dim - 1}"
            )
        if key not in self._record.regions and key not in self._record.parts:
            raise InputError(
                f"unknown region or part {key!r}; the domain's regions are: "
                f"{listing(self.regions)}; its parts are: {listing(self.parts)}"
            )
        return self.dim if key in self._record.regions else self.dim - 1

    def _with_part(self, eligible: NDArray[np.bool_], name: str, predicate: Predicate) -> Self:
        parts = self._with_group(self._record.parts, self.dim - 1, eligible, name, predicate)
        return self._with(replace(self._record, parts=parts))

    def _with_group(
        self, tags: Tags, dim: int, eligible: NDArray[np.bool_], name: str, predicate: Predicate
    ) -> Tags:
        if not isinstance(name, str) or name == "*":
            raise InputError(f"the name of a {tags.noun} must be a string other than '*'")
        candidates = np.flatnonzero(eligible)
        members = np.zeros_like(eligible)
        with together(self.comm):
            x = geometry.midpoints(self.mesh, dim, candidates).T
            flags = np.asanyarray(predicate(x) if candidates.size else False)
            if np.ma.is_masked(flags):
                raise InputError(f"the predicate of {name!r} gives masked values; fill them")
            if flags.dtype != bool or flags.shape not in {(), candidates.shape}:
                raise InputError(f"the predicate of {name!r} must give one True or False a point")
            members[candidates] = flags
        members = synchronize(self.mesh.topology.index_map(dim), members)
        if not total(self.comm, members):
            raise InputError(f"the predicate of {name!r} holds at no midpoint: it would be empty")
        label = 1 + max([0, *self._record.regions.labels, *self._record.parts.labels])
        return tags.with_group(self.comm, members, label, name)


def domain_of(record: Record) -> Domain:
    """Present a record to the user. Collective."""
    domain = Domain.__new__(Domain)
    domain._hold(record)
    return domain


def _unpickled(raw: RawMesh, shapes: Mapping[Key, Projection]) -> Domain:
    return domain_of(replace(Record.from_raw(MPI.COMM_SELF, raw), shapes=shapes))


def record_of(domain: Domain) -> Record:
    """Return what a domain carries, for the rest of the package."""
    return domain._record
