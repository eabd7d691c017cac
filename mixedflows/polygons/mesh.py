"""The domain of the virtual element method: polygons with regions and parts."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Self

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mixedflows.domain import geometry
from mixedflows.domain.builders import checked_extent
from mixedflows.domain.checks import warn_of_seams
from mixedflows.domain.distribution import require_serial
from mixedflows.domain.domain import Domain, Predicate, record_of
from mixedflows.domain.points import wants_slits
from mixedflows.domain.tags import Key, Tags
from mixedflows.exceptions import InputError, check_integer
from mixedflows.polygons import checks, families, refinement
from mixedflows.polygons.half_edges import Polygons
from mixedflows.polygons.triangulation import Triangulation
from mixedflows.polygons.vtu import write_vtu
from mixedflows.runtime.parallel import together


class PolygonMesh:
    """An immutable mesh of polygons, on which `solve` uses virtual elements.

    Cells need not be convex, and may run either way round. A hanging node need not be listed by the
    cell whose side it lies on. Every rank holds the whole mesh, and owns some of the cells.

    Args:
        points: Coordinates, shaped (points, 2).
        cells: For each cell, its points in order along its boundary, numbered from 0.
        comm: The ranks to divide the cells among. The arrays of rank 0 are used.
        merge_points: As for `from_cells`.
    """

    def __init__(
        self,
        points: ArrayLike,
        cells: Iterable[ArrayLike],
        comm: MPI.Comm = MPI.COMM_WORLD,
        *,
        merge_points: bool | float | None = None,
    ) -> None:
        with together(comm):
            given = checks.from_lists(points, cells, merge_points) if comm.rank == 0 else None
        self._cut: Triangulation = _checked(comm, comm.bcast(given))
        if not wants_slits(merge_points):
            warn_of_seams(record_of(self.triangulation))

    @classmethod
    def rectangle(
        cls,
        nx: int,
        ny: int,
        lower: Sequence[float] = (0, 0),
        upper: Sequence[float] = (1, 1),
        *,
        family: str = "squares",
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> Self:
        """Make a rectangle of nx by ny cells, with the parts "left", "right", "bottom" and "top".

        Args:
            nx: The number of cells along x.
            ny: The number of cells along y.
            lower: The lower left corner.
            upper: The upper right corner.
            family: "squares", "triangles" (two a square), "distorted", "hexagons" or "voronoi".
            comm: The ranks to divide the cells among.
        """
        start, stop = checked_extent((nx, ny), lower, upper)
        unit = families.unit_square(family, nx, ny)
        # Both ends of a half-edge are at x = 0, x = 1, y = 0 or y = 1: one column for each.
        on_side = (unit.points[unit.ends][..., None] == (0, 1)).all(axis=1).reshape(-1, 4)
        labels = {"left": 1, "right": 2, "bottom": 3, "top": 4}
        table = (), *((label,) for label in labels.values())
        parts = Tags("part", on_side @ np.arange(1, 5, dtype=np.int32), table, labels)
        polygons = replace(unit, points=(1 - unit.points) * start + unit.points * stop)
        return cls._of(_checked(comm, polygons, parts=parts))

    @classmethod
    def l_shape(cls, n: int, *, family: str = "squares", comm: MPI.Comm = MPI.COMM_WORLD) -> Self:
        """Make (-1, 1)^2 less its first quadrant, from three n by n meshes as of `rectangle`."""
        check_integer("n", n, 1)
        return cls._of(_checked(comm, families.l_shape(family, n)))

    @classmethod
    def from_domain(cls, domain: Domain) -> Self:
        """Take the triangles of a 2D domain as polygons, with its regions and parts."""
        if not isinstance(domain, Domain) or domain.dim != 2:
            raise InputError(f"from_domain takes a Domain of triangles, not {domain!r}")
        if symmetry := record_of(domain).symmetry:
            raise InputError(f"the domain is {symmetry}, which a PolygonMesh cannot be")
        mesh = domain.mesh
        owned = slice(geometry.owned(domain.mesh, 2))
        numbers, nodes, corners, codes = (
            np.concatenate(domain.comm.allgather(rows[owned]))
            for rows in (
                mesh.topology.original_cell_index,
                mesh.geometry.input_global_indices[mesh.geometry.dofmaps[0]],
                geometry.corners(mesh, 2, owned),
                record_of(domain).codes,
            )
        )
        order = np.argsort(numbers)
        _, first, rows = np.unique(nodes, return_index=True, return_inverse=True)
        polygons = Polygons.from_rows(corners.reshape(-1, 2)[first], rows[order])
        regions = replace(record_of(domain).regions, codes=codes[order, 0])
        # Column 1 + i is the facet opposite vertex i, and half-edge i runs from vertex i to i + 1.
        parts = replace(record_of(domain).parts, codes=codes[order][:, [3, 1, 2]].ravel())
        return cls._of(_checked(domain.comm, polygons, regions, parts))

    @classmethod
    def _of(cls, cut: Triangulation) -> Self:
        mesh = cls.__new__(cls)
        mesh._cut = cut
        return mesh

    @property
    def triangulation(self) -> Domain:
        """The cells cut into triangles. A solution's fields live on this."""
        return self._cut.domain

    @property
    def comm(self) -> MPI.Comm:
        """The communicator that the cells are divided over."""
        return self.triangulation.comm

    @property
    def dim(self) -> int:
        """The dimension, which is 2."""
        return self.triangulation.dim

    @property
    def num_cells(self) -> int:
        """The number of polygons on all ranks together."""
        return len(self._cut.polygons)

    @property
    def regions(self) -> list[Key]:
        """The regions: by name, or by label where there is no name."""
        return self.triangulation.regions

    @property
    def parts(self) -> list[Key]:
        """The parts: by name, or by label where there is no name."""
        return self.triangulation.parts

    def measure(self, part: Key | None = None, *, dim: int | None = None) -> float:
        """Return the length of a part, or the area of a region or of all, as `Domain` does."""
        return self.triangulation.measure(part, dim=dim)

    def with_region(self, name: str, predicate: Predicate) -> Self:
        """Return the mesh with one more region: the cells whose centroids meet a predicate."""
        centroids = np.pad(self._cut.polygons.centroids[self._cut.parent], ((0, 0), (0, 1)))
        domain = self.triangulation.with_region(name, lambda _: predicate(centroids.T))
        return self._of(replace(self._cut, domain=domain))

    def with_boundary(self, name: str, predicate: Predicate) -> Self:
        """Return the mesh with one more part: the boundary edges whose midpoints qualify."""
        domain = self.triangulation.with_boundary(name, predicate)
        return self._of(replace(self._cut, domain=domain))

    def refine(self, cells: ArrayLike | None = None) -> Self:
        """Return a finer mesh, with the same regions and parts, balanced anew among the ranks.

        Args:
            cells: This rank's cells to refine, as indices or as a flag for each. Default: all.
        """
        fine, parents, half_edges = refinement.refine(self._cut.polygons, self._marked(cells))
        regions, parts = self._cut.tags()
        part_codes = np.append(parts.codes, 0)[half_edges]  # A new edge, at -1, is in no part.
        return self._with_polygons(fine, regions.codes[parents], part_codes)

    def write(self, path: str | PathLike) -> None:
        """Save the mesh and its groups, for `read_mesh(path, polygons=True)` and for ParaView.

        Args:
            path: Ends in ".vtu".
        """
        regions, parts = self._cut.tags()
        with together(self.comm):
            if self.comm.rank == 0:
                write_vtu(Path(path).expanduser(), self._cut.polygons, regions, parts)

    def __reduce__(self) -> tuple[Callable, tuple]:
        require_serial(self.comm, "PolygonMesh")
        return _unpickled, (replace(self._cut.polygons), *self._cut.tags())

    def __repr__(self) -> str:
        return (
            f"<PolygonMesh of {self.num_cells} cells; regions {self.regions}; parts {self.parts}>"
        )

    def _marked(self, cells: ArrayLike | None) -> NDArray[np.bool_]:
        """Flag, among all cells, those that any rank chose."""
        owned = np.flatnonzero(self._cut.owned)
        with together(self.comm):
            chosen = np.asarray(cells)
            if cells is None:
                chosen = np.arange(len(owned))
            elif chosen.dtype == bool:
                if chosen.shape != owned.shape:
                    raise InputError(f"got {chosen.size} flags for this rank's {len(owned)} cells")
                chosen = np.flatnonzero(chosen)
            elif not np.isin(chosen, np.arange(len(owned))).all():
                raise InputError(f"cells to refine must be integers from 0 to {len(owned) - 1}")
        marked = np.zeros(self.num_cells, dtype=bool)
        marked[np.concatenate(self.comm.allgather(owned[chosen.ravel().astype(int)]))] = True
        return marked

    def _with_polygons(
        self, polygons: Polygons, region_codes: NDArray, part_codes: NDArray
    ) -> Self:
        """Make a mesh with the groups of this one, from the codes of cells and half-edges."""
        regions = replace(record_of(self.triangulation).regions, codes=region_codes)
        parts = replace(record_of(self.triangulation).parts, codes=part_codes)
        return self._of(Triangulation.of(self.comm, polygons, regions, parts))

    def _simplices(self) -> Domain:
        return self.triangulation

    def _outlines(self) -> list[NDArray[np.float64]]:
        """Return the coordinates of each cell's vertices."""
        polygons = self._cut.polygons
        return np.split(polygons.points[polygons.vertices], polygons.offsets[1:-1])

    def _arrays(self) -> dict[str, NDArray]:
        """Return the mesh as a checkpoint stores it. Collective.

        Corners are told from hanging nodes by their angle, so refinement needs no history.

        Returns:
            "points": float64, shaped (points, 2).
            "vertices": int64, the points of all cells, counterclockwise and cell after cell.
            "offsets": int64, where each cell begins in "vertices", and where the last one ends.
            "region_codes": int32, one a cell, in the table of the first mesh's regions.
            "part_codes": int32, for the edge that leaves each of "vertices", likewise.
        """
        polygons = self._cut.polygons
        regions, parts = self._cut.tags()
        return {
            "points": polygons.points,
            "vertices": polygons.vertices,
            "offsets": polygons.offsets,
            "region_codes": regions.codes,
            "part_codes": parts.codes,
        }

    def _restored(self, arrays: Mapping[str, NDArray]) -> Self:
        """Rebuild a refinement of this mesh from its `_arrays`, given on rank 0. Collective."""
        stored = self.comm.bcast(dict(arrays) if self.comm.rank == 0 else None)
        polygons = Polygons(stored["points"], stored["vertices"], stored["offsets"])
        return self._with_polygons(polygons, stored["region_codes"], stored["part_codes"])


def polygon_mesh(comm: MPI.Comm, polygons: Polygons, regions: Tags, parts: Tags) -> PolygonMesh:
    """Check the polygons that every rank holds, given with the tags of cells and half-edges."""
    return PolygonMesh._of(_checked(comm, polygons, regions, parts))


def triangulation_of(mesh: PolygonMesh) -> Triangulation:
    """Return the polygons with their triangles, for the rest of the package."""
    return mesh._cut


def _unpickled(polygons: Polygons, regions: Tags, parts: Tags) -> PolygonMesh:
    return PolygonMesh._of(Triangulation.of(MPI.COMM_SELF, polygons, regions, parts))


def _checked(
    comm: MPI.Comm, given: Polygons, regions: Tags | None = None, parts: Tags | None = None
) -> Triangulation:
    polygons, origin = checks.validate(given)
    regions = regions or Tags.empty("region", len(given))
    parts = parts or Tags.empty("part", len(given.vertices))
    return Triangulation.of(comm, polygons, regions, replace(parts, codes=parts.codes[origin]))
