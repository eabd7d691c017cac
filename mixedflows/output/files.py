"""Solutions as files for ParaView."""

from collections.abc import Sequence
from os import PathLike

import dolfinx
from dolfinx import fem

from mixedflows.exceptions import ConvergenceError, InputError
from mixedflows.output.adios import write_bp
from mixedflows.output.nodes import Nodes
from mixedflows.output.vtk import write_pvd
from mixedflows.parallel import from_root, warn
from mixedflows.scratch import destination
from mixedflows.solution import Solution, scheme_of

_WRITERS = {".pvd": write_pvd, ".bp": write_bp}


def write(solution: Solution, path: str | PathLike, *, fields: Sequence[str] | None = None) -> None:
    """Write a solution's fields for ParaView. Discontinuous fields stay discontinuous.

    Args:
        solution: What `solve` returned.
        path: Ends in ".pvd" (VTK, with its data in files beside it) or ".bp" (ADIOS2). Missing
            folders are made.
        fields: The names of those to write. Default: all that live on the whole mesh.

    Raises:
        OSError: The files could not be written. Those of an earlier call are as they were.
    """
    mesh = scheme_of(solution).mesh
    path = destination(mesh.comm, path)
    if path.suffix not in _WRITERS:
        raise InputError(f"cannot write {path.name!r}: the name must end in .pvd or .bp")
    if path.suffix == ".bp" and not dolfinx.has_adios2:
        raise InputError("this DOLFINx was built without ADIOS2; write a .pvd file instead")
    everything = mesh.comm.bcast(fields is None)
    chosen = _all_fields(solution) if everything else named_fields(solution, fields)
    if not chosen:
        raise InputError("fields must name at least one field to write")
    _WRITERS[path.suffix](Nodes(mesh, chosen), path)


def named_fields(solution: Solution, names: Sequence[str] | None) -> dict[str, fem.Function]:
    """Return the fields that a user named on rank 0, which must live on the whole mesh."""
    mesh, fields = scheme_of(solution).mesh, {}

    def read() -> list[str]:
        try:
            return [names] if isinstance(names, str) else [str(name) for name in names or ()]
        except TypeError:
            raise InputError(f"fields must be a list of names, not {names!r}") from None

    for name in from_root(mesh.comm, read):
        fields[name] = solution.fields.require(name)
        if fields[name].function_space.mesh is not mesh:
            raise InputError(
                f"{name!r} lives on a part of the mesh only, and cannot be drawn or written"
            )
    return fields


def _all_fields(solution: Solution) -> dict[str, fem.Function]:
    mesh, fields = scheme_of(solution).mesh, {}
    for name in solution.fields:
        try:
            if solution.fields[name].function_space.mesh is mesh:
                fields[name] = solution.fields[name]
        except ConvergenceError as error:
            warn(mesh.comm, f"{name!r} is not written: {error}")
    return fields
