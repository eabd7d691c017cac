"""Solutions as files for ParaView."""

from os import PathLike
from pathlib import Path

import dolfinx
import dolfinx.io
from dolfinx import fem

from mixedflows.exceptions import ConvergenceError, InputError
from mixedflows.fem import forms
from mixedflows.parallel import together, warn
from mixedflows.solution import Solution, scheme_of


def write(solution: Solution, path: str | PathLike) -> None:
    """Write a solution's fields for ParaView. Discontinuous fields stay discontinuous.

    Args:
        solution: What `solve` returned.
        path: Ends in ".pvd" (VTK, with its data in files beside it) or ".bp" (ADIOS2). Missing
            folders are made.
    """
    mesh, path = scheme_of(solution).mesh, Path(path)
    if path.suffix not in {".pvd", ".bp"}:
        raise InputError(f"cannot write {path.name!r}: the name must end in .pvd or .bp")
    if path.suffix == ".bp" and not dolfinx.has_adios2:
        raise InputError("this DOLFINx was built without ADIOS2; write a .pvd file instead")
    with together(mesh.comm):  # The C++ writers would fail on one rank only, or in silence.
        if mesh.comm.rank == 0:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.mkdir(exist_ok=True) if path.suffix == ".bp" else path.open("a").close()
    fields = _on_common_nodes(solution)
    if path.suffix == ".pvd":
        with dolfinx.io.VTKFile(mesh.comm, path, "w") as vtk:
            vtk.write_function(fields)
    else:
        with dolfinx.io.VTXWriter(mesh.comm, path, fields) as vtx:
            vtx.write(0.0)


def _on_common_nodes(solution: Solution) -> list[fem.Function]:
    """Copy the fields of the whole mesh, without loss, into spaces of one degree."""
    mesh = scheme_of(solution).mesh
    fields = {}
    for name in solution.fields:
        try:
            if solution.fields[name].function_space.mesh is mesh:
                fields[name] = solution.fields[name]
        except ConvergenceError as error:
            warn(mesh.comm, f"{name!r} is not written: {error}")
    degree = max(1, *(f.ufl_element().embedded_superdegree for f in fields.values()))
    return [
        forms.interpolate(forms.dg_space(mesh, degree, f.ufl_shape), f, name)
        for name, f in fields.items()
    ]
