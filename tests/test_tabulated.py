"""Assembly from tabulated bases gives what the form compiler gives."""

from mpi4py import MPI

import basix.ufl
import flows
import numpy as np
import pytest
import ufl
from dolfinx import fem
from round_problems import SLIP, annulus
from support import WORLD, unit

import mixedflows as mf
from mixedflows.fem import forms
from mixedflows.fem.tabulated import assembly
from mixedflows.fem.tabulated.tables import CellDofs
from mixedflows.runtime.parallel import maximum
from mixedflows.solution import discretize
from mixedflows.solvers import petsc
from mixedflows.solvers.assembled import Assembled
from mixedflows.solvers.skeleton.condensation import StaticCondensation
from mixedflows.solvers.system import System

OPEN = {"left": mf.Pressure(lambda x: ufl.sin(x[1])), "right": mf.Outlet(), **flows.WALL}


def shuffled(domain):
    """The same cells, skewed, with their vertices in every order."""
    rng, d = np.random.default_rng(0), domain.dim
    points, cells = domain.mesh.geometry.x[:, :d], domain.mesh.geometry.dofmaps[0]
    order = rng.permutation(len(points))
    points = points + 0.05 * rng.random(points.shape) * (np.arange(d) > 0)
    result = mf.from_cells(points[order], rng.permuted(np.argsort(order)[cells], axis=1))
    result = result.with_boundary("left", lambda x: x[0] == 0)
    return result.with_boundary("right", lambda x: x[0] == 1)


CASES = {
    "every law": lambda: (
        mf.Flow(viscosity=flows.BLOOD, density=2, permeability=0.1, forchheimer=3, boundary=OPEN),
        shuffled(mf.rectangle(3, 2, comm=MPI.COMM_SELF)),
    ),
    "tetrahedra": lambda: (
        mf.Flow(viscosity=0.5, density=2, boundary=OPEN),
        shuffled(mf.box(2, 1, 1, comm=MPI.COMM_SELF)),
    ),
    "slip on curved cells": lambda: (mf.Stokes(viscosity=2, **SLIP), annulus(2)),
}


def agree(found, expected):
    return maximum(WORLD, abs(found - expected)) <= 1e-11 * maximum(WORLD, abs(expected))


@pytest.mark.parallel
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("batch", [assembly.POINTS, 1], ids=["at once", "side by side"])
def test_residual_and_jacobian_are_those_of_the_compiled_forms(case, batch, monkeypatch):
    monkeypatch.setattr(assembly, "POINTS", batch)
    model, domain = CASES[case]()
    system = System(discretize(model, domain, 1, "hdg").problem())
    assert system.tabulated
    rng = np.random.default_rng(WORLD.rank)
    system.state = rng.normal(size=system.size)
    tabulated, compiled = StaticCondensation(system, penalize=True), Assembled(system)
    system.state = rng.normal(size=system.size)
    tabulated.assemble()
    compiled.update()

    free = (compiled.scale != 0) & (tabulated.scale != 0)
    x = rng.normal(size=system.size) * free
    ratio = np.divide(compiled.scale, tabulated.scale, out=np.zeros(system.size), where=free)
    assert agree(ratio * tabulated.multiply(ratio * x), free * petsc.apply(compiled.matrix, x))

    found = system.residual()
    system.tabulated = None
    assert agree(found, system.residual())


@pytest.mark.parametrize("dim", [2, 3])
def test_a_macro_element_is_left_to_the_compiler(dim):
    mesh = unit(dim, 1).mesh
    kinked = fem.Function(fem.functionspace(mesh, basix.ufl.element("iso", mesh.basix_cell(), 1)))
    kinked.interpolate(lambda x: abs(x[0] - 0.5))
    form = kinked.dx(0) ** 2 * ufl.dx(degree=2)
    assert assembly.tabulate(form, CellDofs(mesh, ())) is None
    assert forms.integrate(mesh, {"slopes": form})["slopes"] == pytest.approx(1)


def test_a_quadrature_element_is_tabulated_on_its_own_rule_alone():
    mesh = unit(2, 2).mesh
    element = basix.ufl.quadrature_element(mesh.basix_cell(), (2,), degree=3)
    values = fem.Function(fem.functionspace(mesh, element))
    values.interpolate(lambda x: (x[0] ** 3, x[1]))
    own, other = (
        assembly.tabulate((values[0] + 2 * values[1]) * ufl.dx(degree=k), CellDofs(mesh, ()))
        for k in (3, 5)
    )
    assert own.total() == pytest.approx(1 / 4 + 1)
    assert other is None
