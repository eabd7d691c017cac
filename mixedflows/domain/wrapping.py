"""Checks on a DOLFINx mesh, and conversions of its tags and cell values."""

from collections.abc import Mapping

import numpy as np
import ufl
from dolfinx import cpp, fem
from dolfinx.mesh import Mesh, MeshTags, create_geometry, meshtags
from numpy.typing import NDArray

from mixedflows.domain import geometry
from mixedflows.domain.tags import Tags
from mixedflows.exceptions import InputError
from mixedflows.runtime.parallel import first_row, synchronize, total


def prepare(mesh: Mesh) -> None:
    """Refuse a mesh of a kind that the schemes do not cover, and compute its adjacency."""
    if not isinstance(mesh, Mesh):
        raise InputError(f"Domain takes a DOLFINx mesh, not {mesh!r}; read_mesh reads a file")
    d = mesh.topology.dim
    kind = mesh.topology.cell_name()
    if kind not in {"triangle", "tetrahedron"} or mesh.geometry.cmaps[0].degree != 1:
        raise InputError(
            f"a Domain needs straight-sided triangles or tetrahedra, not {kind} cells "
            f"of order {mesh.geometry.cmaps[0].degree}"
        )
    if mesh.geometry.dim != d:
        raise InputError("the mesh is a surface in 3D; a flat mesh must have two coordinates")
    if mesh.geometry.x.dtype != np.float64:
        raise InputError("the mesh must have double precision coordinates")
    for pair in (d - 1, d), (d, d - 1), (d, d):
        mesh.topology.create_connectivity(*pair)


def with_points(mesh: Mesh, x: NDArray) -> Mesh:
    """Return a mesh with the same topology and numbering, and other coordinates of its nodes."""
    old = mesh.geometry
    new = create_geometry(
        old.index_map(), old.dofmaps[0], old.cmaps[0], x[:, : old.dim], old.input_global_indices
    )
    moved = cpp.mesh.Mesh_float64(mesh.comm, mesh.topology._cpp_object, new._cpp_object)
    return Mesh(moved, ufl.Mesh(mesh.ufl_domain().ufl_coordinate_element()))


def check_cells(mesh: Mesh, exterior: NDArray[np.bool_]) -> None:
    """Refuse flat cells, and a parallel mesh without ghosts."""
    d = mesh.topology.dim
    flags = geometry.over_cells(mesh, geometry.degenerate, geometry.local(mesh, d))
    cells = geometry.corners(mesh, d, np.flatnonzero(flags)[:1])
    if (flat := first_row(mesh.comm, cells)) is not None:
        raise InputError(f"the cell at {geometry.describe(flat.mean(axis=0))} has no volume")
    owned = geometry.owned(mesh, d - 1)
    one_sided = np.diff(mesh.topology.connectivity(d - 1, d).offsets[: owned + 1]) == 1
    if total(mesh.comm, one_sided & ~exterior[:owned]):  # These would drop out of every jump.
        raise InputError("in parallel the mesh needs ghost cells: use GhostMode.shared_facet")


def read_tags(
    noun: str,
    mesh: Mesh,
    dim: int,
    tags: MeshTags | None,
    names: Mapping[str, int | tuple[int, int]],
) -> Tags:
    """Convert DOLFINx tags, and pick the names that stand for their labels."""
    result = Tags.empty(noun, geometry.local(mesh, dim))
    if tags is None:
        return result
    if tags.dim != dim or tags.topology is not mesh.topology._cpp_object:
        raise InputError(f"the tags of the {noun}s must be on this mesh, with dimension {dim}")
    labels = np.unique(np.concatenate(mesh.comm.allgather(np.unique(tags.values)))).astype(int)
    result.codes[tags.indices] = 1 + np.searchsorted(labels, tags.values)
    pairs = {k: tuple(v) if isinstance(v, tuple) else (dim, v) for k, v in names.items()}
    return Tags(
        noun,
        synchronize(mesh.topology.index_map(dim), result.codes),
        ((), *((label,) for label in labels.tolist())),
        {name: int(label) for name, (d, label) in pairs.items() if d == dim and label in labels},
    )


def write_tags(mesh: Mesh, dim: int, tags: Tags) -> MeshTags:
    """Convert to DOLFINx tags, which keep the last of an entity's labels."""
    entities = np.flatnonzero(tags.codes)
    return meshtags(mesh, dim, entities, tags.last_labels[entities])


def cell_function(mesh: Mesh, name: str, values: NDArray) -> fem.Function:
    """Make a piecewise constant function from one row of values for each local cell."""
    function = fem.Function(fem.functionspace(mesh, ("DG", 0, values.shape[1:])), name=name)
    dofs = function.function_space.dofmap.list[:, 0]
    function.x.array.reshape(values.shape)[dofs] = values
    return function
