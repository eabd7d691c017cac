"""Spaces and functions that share the MPI communicators of living ones, since MPI has few.

In DOLFINx each new dofmap duplicates one communicator, and each new vector two more.
"""

from collections.abc import Hashable
from functools import cache
from weakref import WeakValueDictionary

from mpi4py import MPI

import basix.ufl
from dolfinx import cpp, fem
from dolfinx.mesh import Mesh

cached_element = cache(basix.ufl.element)
"""Making an element takes some milliseconds, which would count in a small solve."""

_spaces: WeakValueDictionary[Hashable, fem.FunctionSpace] = WeakValueDictionary()
_functions: WeakValueDictionary[Hashable, fem.Function] = WeakValueDictionary()


def function_space(mesh: Mesh, element: Hashable) -> fem.FunctionSpace:
    """Do as `fem.functionspace`, on the dofmap of a living space that is alike. Collective."""
    key = id(mesh), element
    if (alike := _everywhere(mesh.comm, _spaces.get(key))) is not None:
        return alike.clone()
    if isinstance(element, tuple):
        family, degree, *shape = element
        element = cached_element(
            family, mesh.basix_cell(), degree, shape=shape[0] if shape else None
        )
    _spaces[key] = space = fem.functionspace(mesh, element)
    return space


def reshaped(space: fem.FunctionSpace, shape: tuple[int, ...]) -> fem.FunctionSpace:
    """Return a Lagrange space with the nodes and numbering of another, but values of some shape.

    It serves for assembly alone. Building its dofmap anew would cost as much as an assembly.
    """
    mesh = space.mesh
    dofmap = space.dofmap
    degree = space.ufl_element().degree
    element = cached_element("P", mesh.basix_cell(), degree, shape=shape or None)
    compiled = fem.finiteelement(mesh.topology.cell_type, element, mesh.geometry.x.dtype)
    nodes = cpp.graph.AdjacencyList_int32(dofmap.list)
    size = element.block_size
    scalar = element.basix_element
    layout = cpp.fem.ElementDofLayout(size, scalar.entity_dofs, scalar.entity_closure_dofs, [], [])
    shared = cpp.fem.DofMap(layout, dofmap.index_map, size, nodes, size)
    wrapped = cpp.fem.FunctionSpace_float64(mesh._cpp_object, compiled._cpp_object, shared)
    return fem.FunctionSpace(mesh, element, wrapped)


def function(space: fem.FunctionSpace, name: str = "f") -> fem.Function:
    """Do as `fem.Function`, with the scatterer of a living function that is alike. Collective."""
    key = id(space.mesh), space.ufl_element()
    alike = _functions.get(key)
    if alike is not None and alike.x.index_map is not space.dofmap.index_map:
        alike = None
    if (alike := _everywhere(space.mesh.comm, alike)) is not None:
        result = fem.Function(space, alike.copy().x, name=name)
        result.x.array[:] = 0
        return result
    _functions[key] = result = fem.Function(space, name=name)
    return result


def _everywhere[T](comm: MPI.Comm, found: T | None) -> T | None:
    """Keep what was found only if every rank has it: each collects its garbage in its own time."""
    return None if comm.allreduce(found is None) else found
