"""The domain of a flow: a mesh with regions and parts."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Literal, Self

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import ArrayLike, NDArray

from mixedflows.domain import (
    checks,
    cutting,
    geometry,
    mapping,
    periodic,
    revolution,
    storage,
    wrapping,
)
from mixedflows.domain.distribution import in_input_order, require_serial
from mixedflows.domain.raw import RawMesh
from mixedflows.domain.record import Record
from mixedflows.domain.refinement import Projection
from mixedflows.domain.shapes import check_shape
from mixedflows.domain.summary import summarize
from mixedflows.domain.tags import Key, Tags
from mixedflows.exceptions import InputError, listing
from mixedflows.runtime.parallel import maximum, synchronize, together, total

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
        d = mesh.topology.dim
        names = names or {}
        regions = wrapping.read_tags("region", mesh, d, cell_tags, names)
        parts = wrapping.read_tags("part", mesh, d - 1, facet_tags, names)
        for name, label in names.items():
            if name not in regions and name not in parts:
                raise InputError(f"the name {name!r} stands for {label}, which nothing is tagged")
        self._hold(replace(record, regions=regions, parts=parts))

    def _hold(self, record: Record) -> None:
        self._record = record
        # Measured now, so that one rank can print the domain without the others.
        self._summary = summarize(record.mesh, record.regions, record.parts, record.symmetry.axis)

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
        lower = [-maximum(self.comm, -x) for x in axes]
        upper = [maximum(self.comm, x) for x in axes]
        return np.array([lower, upper])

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

        Of a revolved domain, it is the area or the volume that they sweep out.

        Args:
            part: A region or a part.
            dim: Its dimension. Needed only where a region and a part have the same label.
        """
        entities: NDArray
        if part is None:
            dim = self.dim
            entities = np.arange(len(self._record.regions.codes))
        else:
            dim = self._dimension_of(part) if dim is None else dim
            entities = self.cells(part) if dim == self.dim else self.facets(part)
        entities = entities[entities < geometry.owned(self.mesh, dim)]
        axis = self._record.symmetry.axis
        return total(self.comm, mapping.measures(self.mesh, dim, entities, axis))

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

    def with_shape(self, part: Key, projection: Projection | Literal["exact"]) -> Self:
        """Return the domain with a curved part, of the boundary or between regions.

        Refinement moves the part's vertices onto its shape, and curved cells follow it.

        Args:
            part: The part that is curved.
            projection: `sphere(...)`, `cylinder(...)`, or a function that maps points near the
                curve or surface onto it, as `lambda x: x / np.hypot(x[0], x[1])`. "exact" says
                that the facets are the true wall, so that `adapt` does not take them for a curve;
                the part may then be "*", for all walls.
        """
        record = self._record
        if not isinstance(projection, str):
            check_shape(self.mesh, self.facets(part), projection, part)
            shapes = {**record.shapes, part: projection}
            return self._with(replace(record, shapes=shapes, exact=record.exact - {part}))
        if projection != "exact":
            raise InputError(f"a shape must be a function or 'exact', not {projection!r}")
        if part != "*":
            record.parts.codes_of(part)  # Refuses an unknown one.
        shapes = {key: shape for key, shape in record.shapes.items() if key != part}
        return self._with(replace(record, shapes=shapes, exact=record.exact | {part}))

    def revolved(self, about: Literal["x", "y"]) -> Self:
        """Return the plane domain as the section of a body of revolution, for flow without swirl.

        Facets on the axis take no condition. Fluxes, forces, means and volumes are those of the
        whole body.

        Args:
            about: The axis. The other coordinate is the radius, and must not be negative.
        """
        axis = revolution.checked_axis(self.mesh, about)
        symmetry = replace(self._record.symmetry, axis=axis)
        symmetry.check()
        symmetry.check()
        return self._with(replace(self._record, symmetry=symmetry))

    def with_periodic(self, *pairs: tuple[Key, Key]) -> "Domain":
        """Return the domain in which what leaves by one part of each pair enters by the other.

        The second part must be the first, translated, with the same facets. Neither takes a
        condition. A mesh is refined until no cell spans half a period.
        """
        periods = [periodic.period_between(self._record, pair) for pair in pairs or [()]]
        return domain_of(periodic.with_periods(self._record, periods))

    def scaled(self, factor: float) -> "Domain":
        """Return the domain with every coordinate multiplied, as by 1e-3 from mm to metres.

        Shapes and curved cells are scaled too. Cell data keep their values.
        """
        if isinstance(factor, bool) or not (isinstance(factor, Real) and 0 < factor < np.inf):
            raise InputError(f"the factor of scaled must be one positive number, not {factor!r}")
        return domain_of(self._record.scaled(float(factor)))

    def without(self, region: Key | tuple[Key, ...]) -> "Domain":
        """Return the domain less a region or regions, such as a solid.

        The wall that each leaves is a part with the region's name, or "region 2" for a region that
        has only the label 2.
        """
        record = self._record
        removed = record.regions.mask(region)
        if not total(self.comm, ~removed):
            raise InputError(f"without {region!r}, no cell is left")
        cells = geometry.facet_cells(self.mesh, np.arange(len(record.exterior)))
        between = removed[cells].sum(axis=1) == 1
        layout = self.mesh.topology.index_map(self.dim - 1)
        names = {label: name for name, label in record.regions.names.items()}
        parts = record.parts
        for key in region if isinstance(region, tuple) else (region,):
            name = key if isinstance(key, str) else names.get(key, f"region {key}")
            wall = synchronize(layout, between & record.regions.mask(key)[cells].any(axis=1))
            if name in parts.keys:
                parts = parts.with_group(self.comm, wall & ~parts.mask(name), parts.names[name])
            else:
                parts = parts.with_group(self.comm, wall, self._new_label(parts), name)
        record = replace(record, parts=parts)
        return domain_of(record.edited(lambda raw: raw.of_cells(~raw.regions.mask(region))))

    def cut_along(self, part: Key | tuple[Key, ...]) -> "Domain":
        """Return the domain with an inner part or parts made into a thin wall, such as a baffle.

        Its two sides are then boundary. Both belong to the part, and take its condition.
        """
        for key in part if isinstance(part, tuple) and part else (part,):
            if not total(self.comm, ~self._record.exterior[self.facets(key)]):
                raise InputError(
                    f"cannot cut along {key!r}: it is no inner part, having no facet between two "
                    "cells; with_interface names such facets"
                )
        return domain_of(self._record.edited(lambda raw: cutting.cut(raw, part)))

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
        record = Record.from_raw(self.comm, raw)
        return domain_of(replace(record, shapes=self._record.shapes, exact=self._record.exact))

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
        record = self._record
        state = in_input_order(record.to_raw(), self.mesh), record.shapes
        return _unpickled, (*state, record.exact) if record.exact else state

    def __repr__(self) -> str:
        kind = "triangles" if self.dim == 2 else "tetrahedra"
        groups = f"regions {self.regions}; parts {self.parts}"
        symmetry = f"; {self._record.symmetry}" if self._record.symmetry else ""
        return f"<Domain of {self.num_cells} {kind}; {groups}{symmetry}>"

    def __str__(self) -> str:
        symmetry = self._record.symmetry
        return f"{self._summary}\n{symmetry}" if symmetry else self._summary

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
        return tags.with_group(self.comm, members, self._new_label(self._record.parts), name)

    def _new_label(self, parts: Tags) -> int:
        return 1 + max([0, *self._record.regions.labels, *parts.labels, *parts.names.values()])


def domain_of(record: Record) -> Domain:
    """Wrap a record in a `Domain`. Collective."""
    domain = Domain.__new__(Domain)
    domain._hold(record)
    return domain


def _unpickled(
    raw: RawMesh, shapes: Mapping[Key, Projection], exact: frozenset[Key] = frozenset()
) -> Domain:
    return domain_of(replace(Record.from_raw(MPI.COMM_SELF, raw), shapes=shapes, exact=exact))


def record_of(domain: Domain) -> Record:
    """Return what a domain carries, for the rest of the package."""
    return domain._record
