"""Compilation of UFL, in batches and safe against interruption.

`dolfinx.fem.form` starts the C compiler once for each block of a system, and a process that is
killed meanwhile leaves a file on which every later run times out. Here the forms that are needed
together become one module, built under a lock that dies with its process.
"""

import fcntl
import hashlib
import importlib.machinery
import importlib.util
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import cffi
import dolfinx.jit
import ffcx.codegeneration.jit
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.forms import CompiledForm, get_integration_domains
from dolfinx.mesh import EntityMap, Mesh
from numpy.typing import NDArray
from ufl.algorithms import expand_derivatives

from mixedflows.runtime.parallel import together
from mixedflows.runtime.waiting import announced

_modules: dict[str, Any] = {}
"""What this process has loaded, by the signature of its forms."""

_vanishing: dict[str, bool] = {}
"""The answers of `vanishes`, by signature. On a small mesh they cost more than the assembly."""


@dataclass(frozen=True, eq=False)
class Entities:
    """The subdomain data of a measure. Unlike DOLFINx's, several can meet in one form."""

    indices: NDArray[np.int32]

    def ufl_id(self) -> int:
        """Identify the object to UFL."""
        return id(self)


def compile_forms(
    mesh: Mesh, forms: Sequence[ufl.Form], ffcx_options: dict[str, str] | None = None
) -> list[CompiledForm]:
    """Compile forms into one module. Collective."""
    forms = [with_distinct_labels(form) for form in forms]
    signatures = "".join(form.signature() for form in forms) + str(ffcx_options or "")
    key = hashlib.sha1(signatures.encode()).hexdigest()

    def build(options: dict[str, Any]) -> None:
        if key not in _modules:
            # For part of a form, and on curved cells, FFCx writes tables that it does not use.
            flags = [*options["cffi_extra_compile_args"], "-Wno-unused-variable"]
            options = options | {"options": ffcx_options or {}, "cffi_extra_compile_args": flags}
            _modules[key] = ffcx.codegeneration.jit.compile_forms(list(forms), **options)[:2]

    _cached(mesh.comm, key, build)
    kernels, module = _modules[key]
    return [CompiledForm(f, k, module, "", np.float64) for f, k in zip(forms, kernels, strict=True)]


def forms_or_none(mesh: Mesh, forms: Sequence[ufl.Form]) -> list[fem.Form | None]:
    """Compile forms into one module, ready for assembly. One that vanishes gives None."""
    present = [i for i, form in enumerate(forms) if not vanishes(form)]
    compiled = compile_forms(mesh, [forms[i] for i in present]) if present else []
    bound = {i: bind(mesh, form) for i, form in zip(present, compiled, strict=True)}
    return [bound.get(i) for i in range(len(forms))]


def vanishes(form: ufl.Form) -> bool:
    """Tell whether a form simplifies to zero, which FFCx cannot compile."""
    if form.empty():
        return True
    if form.signature() not in _vanishing:
        _vanishing[form.signature()] = expand_derivatives(form).empty()
    return _vanishing[form.signature()]


def compile_c(comm: MPI.Comm, declaration: str, source: str) -> Any:
    """Compile a C function as forms are compiled, and return its CFFI module. Collective."""
    name = "c_" + hashlib.sha1(source.encode()).hexdigest()

    def build(options: dict[str, Any]) -> None:
        if name in _modules:
            return
        library = options["cache_dir"] / (name + importlib.machinery.EXTENSION_SUFFIXES[0])
        if not library.exists():
            builder = cffi.FFI()
            builder.cdef(f"{declaration};")
            builder.set_source(name, source, extra_compile_args=options["cffi_extra_compile_args"])
            with tempfile.TemporaryDirectory(dir=library.parent) as scratch:
                Path(builder.compile(scratch)).replace(library)  # So it is whole, or absent.
        _modules[name] = importlib.util.module_from_spec(
            importlib.util.spec_from_file_location(name, library)  # type: ignore[arg-type]
        )

    _cached(comm, name, build)
    return _modules[name]


def with_distinct_labels(form: ufl.Form) -> ufl.Form:
    """Renumber the measures whose label an earlier one of the form has taken for other entities.

    New labels follow the order of the integrals, so they are the same on every rank and run.
    """
    terms = [(i, label) for i in form.integrals() for label in np.ravel(i.subdomain_id()).tolist()]
    unused = 1 + max((label for _, label in terms if isinstance(label, int)), default=0)
    owners: dict[tuple[str, int], object] = {}
    renumbered: dict[tuple[str, int, int], int] = {}
    integrals = []
    for integral, label in terms:
        kind = integral.integral_type()
        data = integral.subdomain_data()
        labelled = data is not None and isinstance(label, int)
        if labelled and owners.setdefault((kind, label), data) is not data:
            new = renumbered.setdefault((kind, label, id(data)), unused + len(renumbered))
            if not isinstance(data, Entities):
                found = dict(get_integration_domains(fem.IntegralType[kind], data, [label]))
                data = Entities(np.asarray(found.get(label, ()), dtype=np.int32))
            label = new
        integrals.append(integral.reconstruct(subdomain_id=label, subdomain_data=data))
    return ufl.Form(integrals) if renumbered else form


def subdomains(form: ufl.Form) -> dict[fem.IntegralType, list[tuple[int, NDArray]]]:
    """List the entities of a form's measures, whose labels must be distinct, as DOLFINx wants."""
    kinds: dict[fem.IntegralType, dict[int, NDArray]] = {}
    for integral in form.integrals():
        kind = fem.IntegralType[integral.integral_type()]
        data = integral.subdomain_data()
        labels = np.ravel(integral.subdomain_id()).tolist()
        found = kinds.setdefault(kind, {})
        if isinstance(data, Entities):
            found[labels[0]] = data.indices.ravel()
        elif labels != ["everywhere"]:
            found.update(get_integration_domains(kind, data, labels))
    return {kind: sorted(found.items()) for kind, found in kinds.items()}


def bind(
    mesh: Mesh,
    compiled: CompiledForm,
    entity_maps: Sequence[EntityMap] = (),
    spaces: Sequence[fem.FunctionSpace] | None = None,
) -> fem.Form:
    """Attach to a compiled form its data and, unless others are given, its own spaces."""
    form = compiled.ufl_form
    return fem.create_form(
        compiled,
        list(spaces or (argument.ufl_function_space() for argument in form.arguments())),
        mesh,
        subdomains(form),
        {function: function for function in form.coefficients()},
        {constant: constant for constant in form.constants()},
        entity_maps,
    )


def compile_expression(mesh: Mesh, value: ufl.core.expr.Expr, points: NDArray) -> fem.Expression:
    """Compile an expression for evaluation at points of the reference cell. Collective."""
    return _cached(
        mesh.comm,
        "expressions",
        lambda options: fem.Expression(value, points, MPI.COMM_SELF, jit_options=options),
    )


def _cached[T](comm: MPI.Comm, name: str, build: Callable[[dict[str, Any]], T]) -> T:
    """Build in a folder of the cache: on rank 0 first, so that the others find it done."""
    options = dolfinx.jit.get_options()
    folder = options["cache_dir"] = options["cache_dir"] / "mixedflows" / name
    with together(comm), announced(comm, "compiling forms, which later runs will not", after=2):
        if comm.rank == 0:
            result = _locked(folder, lambda: build(options))
    with together(comm):
        if comm.rank != 0:
            result = build(options)
    return result


def _locked[T](folder: Path, build: Callable[[], T]) -> T:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = (folder / "lock").open("w")
    except OSError:  # A cache that is read-only serves what it holds.
        try:
            return build()
        except OSError as error:
            raise OSError(
                error.errno,
                f"a form must be compiled, but the cache '{folder.parents[1]}' cannot be written "
                f"({error.strerror or error}); set XDG_CACHE_HOME to a folder that can",
            ) from error
    with lock:
        with suppress(OSError):  # Some cluster file systems have no locks: FFCx's own rule holds.
            fcntl.flock(lock, fcntl.LOCK_EX)
            names = {path.name for path in folder.iterdir()}
            for name in names:
                if name.endswith(".c") and f"{name}.cached" not in names:
                    (folder / name).unlink()
        return build()
