"""What cannot be done is refused at once, on every rank, and can be caught."""

import gc
from contextlib import contextmanager, suppress

from mpi4py import MPI

import numpy as np
import pytest
from support import WORLD, run, unit

import mixedflows as mf
from mixedflows.runtime import limits

MODEL = mf.Darcy(1, boundary={"left": mf.Pressure(1), "right": mf.Pressure(), "*": mf.Flux()})


@contextmanager
def only_so_many_communicators(count, monkeypatch):
    gc.collect()
    taken = []
    with suppress(MPI.Exception):
        while len(taken) < 5000:
            taken.append(WORLD.Dup())
    try:
        if len(taken) == 5000:
            pytest.skip("this MPI has communicators to spare")
        for _ in range(count):
            taken.pop().Free()
        monkeypatch.setattr(limits, "_free_communicators", 0)
        yield
    finally:
        for comm in taken:
            comm.Free()


@pytest.mark.parallel
def test_a_sweep_that_keeps_too_much_can_go_on(monkeypatch):
    kept = []
    with only_so_many_communicators(150, monkeypatch):
        with pytest.raises(RuntimeError, match="running out of communicators"):
            kept.extend(mf.solve(MODEL, unit(2, 2)) for _ in range(100))
        assert kept[-1].flux("right") == pytest.approx(1)
        kept.clear()
        assert mf.solve(MODEL, unit(2, 2)).flux("right") == pytest.approx(1)


@pytest.mark.parallel
def test_solutions_on_one_domain_share_communicators_and_no_values(monkeypatch):
    domain, values = unit(2, 2), range(1, 41)
    with only_so_many_communicators(100, monkeypatch):
        kept = [mf.solve(mf.Darcy(k, boundary=MODEL.boundary), domain) for k in values]
        assert [s.at("velocity", (0.3, 0.4))[0] for s in kept] == pytest.approx(values)


@pytest.mark.parallel
@pytest.mark.parametrize("points", [[(0.1, 0.1), (0.2,)], "middle", None, (np.nan, 0), {}])
def test_bad_points_on_rank_zero_fail_on_every_rank(points):
    solution = mf.solve(MODEL, unit(2, 2))
    assert solution.at("pressure", "unread" if WORLD.rank else (0.5, 0.5)) == pytest.approx(0.5)
    with pytest.raises(mf.InputError, match="points must"):
        solution.at("pressure", (0.5, 0.5) if WORLD.rank else points)


@pytest.mark.parallel
def test_ragged_marks_on_rank_zero_fail_on_every_rank():
    for mesh in unit(2, 2), mf.PolygonMesh.rectangle(2, 2):
        with pytest.raises(ValueError, match="inhomogeneous"):
            mesh.refine([] if WORLD.rank else [[0], [0, 1]])


@pytest.mark.parallel
def test_the_path_of_rank_zero_is_read(folder):
    unit(2, 2).write(folder / "square.xdmf")
    assert mf.read_mesh(None if WORLD.rank else folder / "square.xdmf").num_cells == 8


@pytest.mark.parametrize(("dim", "most"), [(2, 15), (3, 8)])
def test_the_degree_has_a_limit(dim, most):
    with pytest.raises(mf.InputError, match=f"at most {most} in {dim}D"):
        mf.adapt(MODEL, unit(dim, 1), degree=most + 1, max_steps=1)


TOO_LARGE = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, 4 * 10**9))
import mixedflows as mf
for n, degree in (20, 6), (12, 3):
    try:
        mf.solve(mf.Stokes(1), mf.box(n, n, n), degree=degree)
    except mf.InputError as error:
        print(error)
"""


def test_a_problem_that_cannot_fit_in_memory_is_refused():
    assert run("-c", TOO_LARGE).count("and this run has 4.0 GB") == 2


REFINED_TOO_OFTEN = """
import resource
import mixedflows as mf
from mixedflows.runtime.limits import process_size
domains = mf.rectangle(200, 200), mf.box(20, 20, 20)
cap = int(process_size("VmSize")) + 50_000_000
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for domain in domains:
    for cells in None, range(domain.num_cells - 1), [0]:
        try:
            domain.refine(cells)
        except mf.InputError as error:
            print(error)
"""


def test_a_refinement_that_cannot_fit_in_memory_is_refused():
    assert run("-c", REFINED_TOO_OFTEN).count("cells is too large") == 4


def test_an_infinite_max_dofs_is_no_limit():
    history = mf.adapt(MODEL, unit(2, 2), max_dofs=np.inf, max_steps=2)
    assert history.stopped_by == "max_steps"
    with pytest.raises(mf.InputError, match="rule to stop by"):
        mf.adapt(MODEL, unit(2, 2), max_dofs=np.inf)
