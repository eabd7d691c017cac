"""Solutions as files for ParaView."""

from collections.abc import Sequence
from os import PathLike

import dolfinx
from dolfinx import fem

from mixedflows.exceptions import ConvergenceError, InputError
from mixedflows.output.adios import write_bp
from mixedflows.output.nodes import LagrangeNodes, SharedNodes, is_continuous
from mixedflows.output.vtk import write_pvd, write_vtu
from mixedflows.output.xdmf import write_xdmf
from mixedflows.runtime.parallel import from_root, warn
from mixedflows.runtime.scratch import destination
from mixedflows.solution import Solution, scheme_of

_WRITERS = {".pvd": write_pvd, ".vtu": write_vtu, ".xdmf": write_xdmf, ".bp": write_bp}


def write(solution: Solution, path: str | PathLike, *, fields: Sequence[str] | None = None) -> None:
    """Write a solution's fields for ParaView.

    Discontinuous fields stay discontinuous, unless they are written beside the continuous velocity
    or pressure of Taylor-Hood elements. Then cells share their nodes, which hold the mean.

    Args:
        solution: What `solve` returned.
        path: Ends in ".pvd" (VTK, with a file beside it for each rank), ".vtu" (VTK, in one
            file), ".xdmf" (with an HDF5 file beside it) or ".bp" (ADIOS2). Missing folders are
            made.
        fields: The names of those to write. Default: all that live on the whole mesh.

    Raises:
        OSError: The files could not be written. Those of an earlier call are as they were.
    """
    mesh = scheme_of(solution).mesh
    path = destination(mesh.comm, path)
    if path.suffix not in _WRITERS:
        raise InputError(
            f"cannot write {path.name!r}: the name must end in .pvd, .vtu, .xdmf or .bp"
        )
    if path.suffix == ".bp" and not dolfinx.has_adios2:
        raise InputError("this DOLFINx was built without ADIOS2; write a .pvd file instead")
    everything = mesh.comm.bcast(fields is None)
    chosen = _all_fields(solution) if everything else named_fields(solution, fields)
    if not chosen:
        raise InputError("fields must name at least one field to write")
    shared = any(map(is_continuous, chosen.values())) and all(
        is_continuous(solution.fields[name]) for name in ("velocity", "pressure")
    )
    _WRITERS[path.suffix]((SharedNodes if shared else LagrangeNodes)(mesh, chosen), path)


def named_fields(solution: Solution, names: Sequence[str] | None) -> dict[str, fem.Function]:
    """Return the fields that a user named on rank 0, which must live on the whole mesh."""
    mesh = scheme_of(solution).mesh
    fields = {}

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
    mesh = scheme_of(solution).mesh
    fields = {}
    for name in solution.fields:
        try:
            if solution.fields[name].function_space.mesh is mesh:
                fields[name] = solution.fields[name]
        except ConvergenceError as error:
            warn(mesh.comm, f"{name!r} is not written: {error}")
    return fields
