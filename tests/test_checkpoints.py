"""An adaptive run resumes to what it would have been."""

import json
import os
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from meshfiles import put
from support import STOKESLET, WORLD, unit

import mixedflows as mf


def cavity(viscosity=1.0):
    lid = mf.Velocity(lambda x: (4 * x[0] * (1 - x[0]), 0))
    return mf.Stokes(viscosity, boundary={"top": lid, "*": mf.Velocity()})


def assert_same_steps(found, expected):
    assert [(s.cells, s.dofs) for s in found.steps] == [(s.cells, s.dofs) for s in expected.steps]
    assert [s.estimate for s in found.steps] == pytest.approx([s.estimate for s in expected.steps])
    assert found.solution.dofs == expected.solution.dofs


@pytest.mark.parallel
def test_a_run_resumes_on_other_ranks_with_its_curved_parts(folder):
    def run(comm, **options):
        domain = unit(2, 3, comm=comm).with_shape("bottom", lambda x: (x[0], x[0] * (x[0] - 1) / 9))
        return mf.adapt(cavity(), domain, marking=mf.Doerfler(0.9), verbose=False, **options)

    start = run(WORLD, max_steps=3, checkpoint=folder)
    if WORLD.rank == 0:
        run(MPI.COMM_SELF, max_steps=4, checkpoint=folder)
    resumed = run(WORLD, max_steps=5, checkpoint=folder)
    assert resumed.steps[:3] == start.steps  # The seconds too.
    assert_same_steps(resumed, run(WORLD, max_steps=5))


@pytest.mark.parametrize(
    ("limit", "value"), [("max_dofs", 900), ("tolerance", 0.3), ("max_steps", 1)]
)
def test_a_finished_run_returns_its_history(folder, limit, value):
    first, again = (
        mf.adapt(cavity(), unit(2, 2), checkpoint=folder, **{limit: value}) for _ in range(2)
    )
    assert (again.steps, again.stopped_by) == (first.steps, limit)
    assert again.estimate.total == pytest.approx(first.estimate.total)


def test_a_nonlinear_run_resumes(folder):
    model = mf.BrinkmanForchheimer(0.1, boundary=cavity().boundary)
    mf.adapt(model, unit(2, 3), max_steps=3, checkpoint=folder)
    resumed = mf.adapt(model, unit(2, 3), max_steps=5, checkpoint=folder)
    assert_same_steps(resumed, mf.adapt(model, unit(2, 3), max_steps=5))


def test_an_interruption_while_saving_leaves_the_step_before(folder, monkeypatch):
    def interrupt(descriptor):
        os.ftruncate(descriptor, 100)
        raise KeyboardInterrupt

    mf.adapt(cavity(), unit(2, 2), max_steps=2, checkpoint=folder)
    before = (folder / "checkpoint.npz").read_bytes()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as caught:
        patch.setattr(os, "fsync", interrupt)
        mf.adapt(cavity(), unit(2, 2), max_steps=4, checkpoint=folder)
    assert len(caught.value.history.steps) == 3
    assert [path.read_bytes() for path in folder.iterdir()] == [before]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": cavity(viscosity=1.001)}, "another problem"),
        ({"degree": 1}, "its degree is 0, not 1"),
        ({"method": "three-field"}, "its method is None"),
        ({"estimator": "paper"}, "its estimator is 'scaled'"),
        ({"marking": mf.Doerfler(0.6)}, r"its marking is 'Doerfler\(0.5\)'"),
        ({"exact": STOKESLET}, "another value of exact"),
        ({"domain": lambda: unit(2, 2, diagonal="left")}, "another mesh"),
        ({"domain": lambda: unit(2, 2, lower=(0, 1), upper=(1, 2))}, "another mesh"),
        ({"domain": lambda: unit(2, 2).with_region("r", lambda x: x[0] < 0.5)}, "other regions"),
        ({"max_dofs": 50}, "checkpoint's mesh has .* above max_dofs"),
    ],
)
def test_another_run_is_refused_and_changes_nothing(folder, change, message):
    def run(domain, **options):
        mf.adapt(domain=domain(), checkpoint=folder, **options)

    options = {"model": cavity(), "domain": lambda: unit(2, 2)}
    run(**options, max_steps=2)
    before = (folder / "checkpoint.npz").read_bytes()
    with pytest.raises(mf.InputError, match=message):
        run(**options | change, max_steps=3)
    assert (folder / "checkpoint.npz").read_bytes() == before


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "damaged"),
        (b"PK\3\4 cut off", "damaged"),
        (lambda path: np.savez(path, version=3), "format version 3.*upgrade"),
        (lambda path: np.savez(path, version=1, run=np.array([print])), "damaged.*pickle"),
    ],
)
def test_a_file_that_cannot_be_read_is_refused_and_kept(folder, content, message):
    before = put(folder / "checkpoint.npz", content).read_bytes()
    with pytest.raises(mf.InputError, match=message):
        mf.adapt(cavity(), unit(2, 2), max_steps=1, checkpoint=folder)
    assert (folder / "checkpoint.npz").read_bytes() == before


def test_the_layout_of_version_1(folder):
    history = mf.adapt(cavity(), unit(2, 1), max_steps=2, checkpoint=folder)
    with np.load(folder / "checkpoint.npz") as archive:
        mesh = "index", "points", "cells", "region_codes", "facets", "part_codes"
        assert set(archive) == {"version", "run", *(f"mesh/{key}" for key in mesh)}
        assert len(archive["mesh/cells"]) == history.steps[-1].cells
        run = json.loads(archive["run"].tobytes())
    assert list(run) == ["settings", "first_mesh", "steps", "norms", "legacy_steps"]
    assert list(run["settings"]) == ["model", "degree", "method", "estimator", "marking"]
    assert replace(history.steps[0], **run["steps"][1]) == history.steps[1]
    phase = 0.5 / 2**0.5 * 3000**0.5
    assert run["first_mesh"]["part left"] == pytest.approx([1, np.cos(phase), np.sin(phase)])


def test_a_run_on_polygons_resumes(folder):
    points = [(0, 0), (1, 0), (2, 0), (2, 1), (1.2, 1), (0.9, 0.5), (0, 1)]
    mesh = mf.PolygonMesh(points, [[0, 1, 5, 4, 6], [1, 2, 3, 4, 5]])
    mesh = mesh.with_boundary("top", lambda x: x[1] > 0.99).refine()
    model = mf.NonlinearBrinkman(mf.Carreau(0.5, 0.5, 1.5), drag=1.0, boundary=cavity().boundary)
    mf.adapt(model, mesh, max_steps=2, checkpoint=folder)
    resumed = mf.adapt(model, mesh, max_steps=4, checkpoint=folder)
    assert_same_steps(resumed, mf.adapt(model, mesh, max_steps=4))
