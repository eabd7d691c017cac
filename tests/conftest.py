import os
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI

import pytest

# PETSc's own handler would report a crash into captured output, where it is lost.
os.environ.setdefault("PETSC_OPTIONS", "-no_signal_handler")

WORLD = MPI.COMM_WORLD

if WORLD.size > 1:  # Each rank's pytest deletes old scratch folders. In one place they would race.
    scratch = Path(tempfile.gettempdir(), f"pytest-{os.getuid()}-rank-{WORLD.rank}")
    scratch.mkdir(mode=0o700, exist_ok=True)
    os.environ["PYTEST_DEBUG_TEMPROOT"] = str(scratch)


@pytest.fixture
def folder(tmp_path):
    """A scratch folder that is the same on every rank."""
    return WORLD.bcast(tmp_path)


@pytest.fixture
def outside_data():
    """The folder of meshes and benchmarks that other people made."""
    if not os.environ.get("MIXEDFLOWS_DATA"):
        pytest.skip("MIXEDFLOWS_DATA does not name a folder of outside meshes and benchmarks")
    return Path(os.environ["MIXEDFLOWS_DATA"])


def pytest_runtest_logreport(report):
    """Under mpirun, stop all ranks when one fails: the others would wait for it forever."""
    if report.failed and WORLD.size > 1:
        print(
            f"\nrank {WORLD.rank}: {report.nodeid}\n{report.longreprtext}",
            file=sys.stderr,
            flush=True,
        )
        WORLD.Abort(1)
