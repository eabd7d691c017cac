"""Multigrid for porous flow copes with the cells and rocks of layered models."""

import numpy as np
import pytest
from support import warns

import mixedflows as mf
from mixedflows.solvers import amg, choice, forecast
from mixedflows.solvers.hybrid import multigrid

needs_hypre = pytest.mark.skipif(not amg.has_hypre(), reason="this PETSc has no BoomerAMG")

ENDS = {"left": mf.Pressure(lambda x: 1 + x[1] ** 2), "right": mf.Pressure(0), "*": mf.Flux()}
MEAN_DROP = 4 / 3


def graded_towards_a_well(n):
    """A thin layer whose lines crowd round its axis, 200 times closer than at its edges."""
    box = mf.box(n, n, n // 2, upper=(1, 1, 0.03))
    x = box.mesh.geometry.x
    x[:, :2] = (1 + np.sinh(6 * (2 * x[:, :2] - 1)) / np.sinh(6)) / 2
    return mf.Domain(box.mesh, None, box.facet_tags, {"left": 1, "right": 2})


FLAT = {
    "flat bricks": lambda: (1, mf.box(10, 10, 10, upper=(1, 1, 0.01)), 0.01),
    "flat rectangles": lambda: (1, mf.rectangle(40, 40, upper=(100, 1)), 0.01),
    "graded lines": lambda: (1, graded_towards_a_well(12), 0.03),
    "anisotropic rock": lambda: (np.diag([1, 1, 1e-4]), mf.box(10, 10, 10), 1),
}


@needs_hypre
@pytest.mark.parallel
@pytest.mark.parametrize("case", FLAT)
def test_flat_cells_take_few_iterations(case):
    permeability, domain, section = FLAT[case]()
    solution = mf.solve(mf.Darcy(permeability, boundary=ENDS), domain, solver="iterative")
    assert solution.flux("right") == pytest.approx(section * MEAN_DROP, rel=1e-6)
    assert solution.linear_iterations <= 40


@pytest.mark.parallel
def test_flat_cells_of_a_higher_degree_are_factorised_if_that_fits(monkeypatch):
    monkeypatch.setattr(choice, "MULTIGRID_FROM", 100)
    model = mf.Darcy(1, boundary=ENDS)
    domain = graded_towards_a_well(4)
    solution = mf.solve(model, domain, degree=1)
    assert solution.flux("right") == pytest.approx(0.03 * MEAN_DROP, rel=1e-6)
    assert solution.linear_iterations <= 3
    monkeypatch.setattr(forecast, "available_memory", lambda comm: 1000)
    with warns("falling back to a direct solver"):
        mf.solve(model, domain, degree=1, petsc_options={"reduced_ksp_max_it": 5})


@pytest.mark.parametrize("contrast", [1, 1e4])
@pytest.mark.parametrize("hypre", [False, pytest.param(True, marks=needs_hypre)])
def test_either_algebraic_multigrid_serves(hypre, contrast, monkeypatch):
    monkeypatch.setattr(multigrid, "has_hypre", lambda: hypre)
    layers = contrast ** (np.arange(6) % 2)
    model = mf.Darcy(mf.Grid(layers[None, None], (0, 0, 0), (1, 1, 1)), boundary=ENDS)
    solution = mf.solve(model, mf.box(6, 6, 6), degree=1, solver="iterative")
    assert solution.flux("right") == pytest.approx(layers.mean() * MEAN_DROP, rel=1e-6)
    assert solution.linear_iterations <= 60


@needs_hypre
@pytest.mark.parallel
def test_a_large_unsymmetric_problem_takes_multigrid_in_2d_too(monkeypatch):
    monkeypatch.setattr(choice, "PLANE_MULTIGRID_FROM", 100)
    model = mf.Darcy(1, barus=0.3, force=lambda x: (x[1] ** 2, 0), boundary=ENDS)
    domain = mf.rectangle(8, 8)
    auto, direct = (mf.solve(model, domain, solver=solver) for solver in ("auto", "direct"))
    assert auto.linear_iterations > 5
    assert auto.flux("right") == pytest.approx(direct.flux("right"), rel=1e-9)
