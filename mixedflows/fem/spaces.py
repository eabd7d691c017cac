"""Spaces and functions that share the MPI communicators of living ones, since MPI has few.

In DOLFINx each new dofmap duplicates one communicator, and each new vector two more.
"""

from collections.abc import Hashable
from weakref import WeakValueDictionary

from mpi4py import MPI

from dolfinx import fem
from dolfinx.mesh import Mesh

_spaces: WeakValueDictionary[Hashable, fem.FunctionSpace] = WeakValueDictionary()
_functions: WeakValueDictionary[Hashable, fem.Function] = WeakValueDictionary()


def function_space(mesh: Mesh, element: Hashable) -> fem.FunctionSpace:
    """Do as `fem.functionspace`, on the dofmap of a living space that is alike. Collective."""
    key = id(mesh), element
    if (alike := _everywhere(mesh.comm, _spaces.get(key))) is not None:
        return alike.clone()
    _spaces[key] = space = fem.functionspace(mesh, element)
    return space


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
