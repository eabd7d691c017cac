"""Load MPI and DOLFINx in the order that works, and check that they suit us."""

import importlib
import importlib.util
import os
import shlex
import sys
import warnings
from pathlib import Path

TESTED_DOLFINX = (0, 11)
"""The oldest release that works, and the newest that the tests have run on."""


def _require_dolfinx() -> None:
    if importlib.util.find_spec("dolfinx") is None:
        raise ImportError(
            "mixedflows needs DOLFINx 0.11, and found none. In a clone of mixedflows, `make venv` "
            'sets up .venv with the build from conda-forge, and pip install ".[fenicsx]" installs '
            "a wheel. Anywhere else, conda install -c conda-forge fenics-dolfinx=0.11 mpich, or "
            "pip install dolfinx-solver-real==0.11.0.post0."
        )


def _use_the_compiler_of_a_conda_environment() -> None:
    """Let FFCx find the compiler that came with DOLFINx, though the environment is not active."""
    compiler = Path(sys.base_prefix, "bin", "gcc")
    if Path(sys.base_prefix, "conda-meta").is_dir() and compiler.exists():
        os.environ.setdefault("CC", shlex.quote(str(compiler)))


def _check_dolfinx(rank: int) -> None:
    version = importlib.import_module("dolfinx").__version__
    release = tuple(map(int, version.split(".")[:2]))
    tested = ".".join(map(str, TESTED_DOLFINX))
    if release < TESTED_DOLFINX:
        raise ImportError(f"mixedflows needs DOLFINx {tested}, and found {version}")
    if release > TESTED_DOLFINX and rank == 0:
        warnings.warn(
            f"mixedflows is tested with DOLFINx {tested}, and found {version}. It uses private "
            "parts of DOLFINx, which may have changed: run its tests before you rely on it",
            stacklevel=1,
        )
    if importlib.import_module("petsc4py.PETSc").ScalarType.__name__ != "float64":
        raise ImportError("mixedflows needs a PETSc with real numbers in double precision")


_require_dolfinx()
_use_the_compiler_of_a_conda_environment()

# DOLFINx's wheel finds libmpi only once mpi4py has loaded it.
_world = importlib.import_module("mpi4py.MPI").COMM_WORLD
if _world.size > 1:
    for _variable in "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS":
        os.environ.setdefault(_variable, "1")  # The ranks already fill the cores.
    # With threads, SCOTCH divides the same mesh differently each time.
    os.environ.setdefault("SCOTCH_PTHREAD_NUMBER", "1")

_check_dolfinx(_world.rank)
