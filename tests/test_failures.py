"""A solve that is interrupted, lacks memory or is given a wrong option says so, on every rank."""

import subprocess
from dataclasses import dataclass

from petsc4py import PETSc

import pytest
from support import WORLD, command, unit, warns

import mixedflows as mf
from mixedflows.runtime import failures, limits
from mixedflows.runtime.memory import MemoryWatch
from mixedflows.solvers.hybrid.hybridisation import Hybridisation

MODEL = mf.Darcy(1, boundary={"left": mf.Pressure(1), "right": mf.Pressure(), "*": mf.Flux()})
GB = 10**9


@pytest.mark.parallel
@pytest.mark.parametrize("solver", ["factorized", "iterative"])
@pytest.mark.parametrize(
    ("error", "raised"),
    [
        (KeyboardInterrupt(), KeyboardInterrupt),
        (MemoryError(), MemoryError),
        (PETSc.Error(failures.PETSC_OUT_OF_MEMORY), MemoryError),
    ],
)
def test_what_strikes_inside_petsc_keeps_its_kind(solver, error, raised, monkeypatch):
    def fail(*arguments):
        raise error

    monkeypatch.setattr(Hybridisation, "back_substitution", fail)
    with pytest.raises(raised) as caught:
        mf.solve(MODEL, unit(2, 4), solver=solver)
    assert isinstance(caught.value, mf.ConvergenceError) == (raised is MemoryError)
    assert ("ran out of memory" in str(caught.value)) == (raised is MemoryError)


@pytest.mark.parallel
def test_the_ranks_that_finish_a_block_learn_of_one_that_did_not():
    with pytest.raises(MemoryError, match="the test ran out"), failures.guarded(WORLD, "the test"):
        if WORLD.rank == WORLD.size - 1:
            raise MemoryError


ALONE = """
from mpi4py import MPI
from mixedflows.runtime import failures
failures.PATIENCE = 0.1
with failures.guarded(MPI.COMM_WORLD, "the test"):
    if MPI.COMM_WORLD.rank:
        raise MemoryError
    MPI.COMM_WORLD.barrier()
"""


def test_a_rank_that_fails_alone_ends_the_job():
    line, environment = command("-c", ALONE, ranks=2)
    done = subprocess.run(
        line, env=environment, capture_output=True, text=True, stdin=subprocess.DEVNULL
    )
    assert done.returncode
    assert "the test ran out of memory" in done.stderr


@pytest.mark.parallel
def test_an_option_that_nothing_reads_is_named():
    options = {"ksp_rtoll": 1e-3, "reduced_ksp_max_it": 99}
    with warns(r"petsc_options 'ksp_rtoll':.* Did you mean 'ksp_rtol'"):
        mf.solve(MODEL, unit(2, 4), solver="iterative", petsc_options=options)
    with warns("'reduced_ksp_max_it'.* another solver"):
        mf.solve(MODEL, unit(2, 4), solver="direct", petsc_options={"reduced_ksp_max_it": 99})


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("own", "files"),
    [
        ("0::/job/step/task", {"job/memory.max": 6000, "job/step/task/memory.max": "max"}),
        ("0::/", {"memory.max": 6000}),
        ("5:cpu:/a\n4:memory:/docker/1f", {"memory/memory.limit_in_bytes": 6000}),
        ("4:memory:/job/step", {"memory/job/step/memory.limit_in_bytes": 6000}),
    ],
    ids=["Slurm", "container", "container, version 1", "Slurm, version 1"],
)
def test_the_ranks_share_the_limit_of_a_control_group(own, files, folder, monkeypatch):
    for name, text in {"own": own, **files}.items() if WORLD.rank == 0 else ():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"{text}\n")
    WORLD.barrier()
    monkeypatch.setattr(limits, "OWN_GROUPS", folder / "own")
    monkeypatch.setattr(limits, "GROUPS", folder)
    assert limits.available_memory(WORLD) == 6000


@dataclass
class Sized:
    dofs: int
    needed: float | None = None
    dim = 3

    def _bytes_needed(self):
        return self.needed


@pytest.mark.parametrize(
    ("earlier_peak", "peak", "following", "fits"),
    [
        (0.2, 2.2, Sized(2_000_000), True),
        (0.2, 2.2, Sized(4_000_000), False),
        (0.2, 2.2, Sized(4_000_000, 4 * GB), True),  # Its scheme knows better.
        (0.1, 0.1, Sized(2_000_000), True),  # The peak lags behind the size.
        (9, 9, Sized(2_000_000), True),  # That peak was another run's.
    ],
)
def test_the_watch_extrapolates_the_last_step(earlier_peak, peak, following, fits, monkeypatch):
    sizes = {"VmRSS": 0.2, "VmSize": 1, "VmHWM": earlier_peak}
    monkeypatch.setattr(limits, "process_size", lambda name: sizes[name] * GB)
    monkeypatch.setattr(limits, "resident_limit", lambda comm: 10 * GB)
    watch = MemoryWatch(WORLD)
    sizes["VmHWM"] = peak
    assert watch.fits(Sized(1_000_000), following) == fits
