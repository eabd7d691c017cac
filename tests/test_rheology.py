"""Steep viscosity laws: yield stresses, strong thinning, and formulas that fail at their ends."""

import numpy as np
import pytest
import ufl
from scipy.integrate import quad
from scipy.optimize import brentq
from support import warns

import mixedflows as mf
from mixedflows.models.viscosity import is_steep, value_at
from mixedflows.schemes.taylor_hood import driver

LENGTH = 0.02
GAP = 0.01


def slit(law, drop, dim=2, density=1000, **options):
    """Solve for the flow between two plates."""
    ends = {"left": mf.Pressure(drop), "right": mf.Pressure(0)}
    boundary = {**ends, "*": mf.Velocity()}
    domain = mf.rectangle(2, 8, upper=(LENGTH, GAP))
    if dim == 3:
        boundary = {**ends, "bottom": mf.Velocity(), "top": mf.Velocity(), "*": mf.Slip()}
        domain = mf.box(1, 1, 4, upper=(LENGTH, GAP, GAP))
    return mf.solve(mf.Flow(viscosity=law, density=density, boundary=boundary), domain, **options)


def herschel_bulkley_rate(yield_stress, consistency, index, drop):
    """The flow rate of the unregularised law, for a unit width. At index 1 it is Buckingham's."""
    gradient = drop / LENGTH
    plug = yield_stress / gradient
    sheared = GAP / 2 - plug
    p = 1 / index
    moment = sheared ** (p + 2) / (p + 2) + plug * sheared ** (p + 1) / (p + 1)
    return 2 * (gradient / consistency) ** p * moment


def rate_by_quadrature(viscosity, drop):
    """The same for any law, from the shear rate that bears the stress at each height."""

    def shear(y):
        return brentq(lambda rate: viscosity(rate) * rate - drop / LENGTH * y, 1e-12, 1e6)

    return 2 * quad(lambda y: y * shear(y), 1e-9, GAP / 2)[0]


@pytest.mark.parallel
@pytest.mark.parametrize("law", [(10, 0.05, 1), (10, 0.5, 0.5), (0, 5, 0.25)])
def test_a_paste_flows_along_a_slit(law):
    solution = slit(mf.HerschelBulkley(*law), 80)
    assert solution.flux("right") == pytest.approx(herschel_bulkley_rate(*law, 80), rel=2e-3)
    assert solution.newton_steps <= 25


def test_a_paste_flows_in_3d():
    flux = slit(mf.HerschelBulkley(10, 0.05), 80, dim=3).flux("right")
    assert flux / GAP == pytest.approx(herschel_bulkley_rate(10, 0.05, 1, 80), rel=2e-3)


def test_taylor_hood_factorises_a_yield_stress_of_any_size(monkeypatch, caplog):
    monkeypatch.setitem(driver.FACTORISED_UP_TO, 2, 0)
    with caplog.at_level("INFO", "mixedflows"):
        flux = slit(mf.HerschelBulkley(10, 0.05), 80, density=0, method="taylor-hood").flux("right")
    assert "direct solver" in caplog.text
    assert flux == pytest.approx(herschel_bulkley_rate(10, 0.05, 1, 80), rel=2e-3)


@pytest.mark.parallel
def test_a_paste_that_does_not_yield_is_said_to_creep():
    with warns("does not yield"):
        flux = slit(mf.HerschelBulkley(10, 0.05), 30).flux("right")
    assert 0 < flux < 1e-3 * GAP**2


def papanastasiou(rate):
    return 0.05 + 10 * (1 - np.exp(-100 * rate)) / rate


@pytest.mark.parametrize(
    ("law", "limit"),
    [
        (papanastasiou, 1000.05),
        (lambda rate: 2 + (1 - ufl.exp(-1e6 * rate)) / rate, 1e6 + 2),
        (lambda rate: 3 * np.tanh(1e-4 * rate) / rate, 3e-4),
        (lambda rate: 1 + np.log(1 + 5 * rate) / rate, 6),
    ],
)
def test_zero_over_zero_is_taken_by_its_limit(law, limit):
    assert value_at(mf.Rheology(law).viscosity, 0) == pytest.approx(limit, rel=1e-5)


def test_zero_over_zero_without_a_limit_is_refused():
    with pytest.raises(mf.InputError, match="HerschelBulkley"):
        mf.Rheology(lambda rate: np.tanh(rate) / rate**1.5)


def with_a_step(rate):
    """It thickens at a rate of one, and its exponential overflows from 3.4."""
    with np.errstate(over="ignore"):
        return 2 - 1 / (1 + np.exp(300 * (rate - 1)))


@pytest.mark.parametrize("law", [papanastasiou, with_a_step])
def test_a_formula_is_solved_as_it_is_printed(law):
    flux = slit(mf.Rheology(law), 80).flux("right")
    assert flux == pytest.approx(rate_by_quadrature(law, 80), rel=2e-3)


def test_a_failure_without_inertia_does_not_blame_the_reynolds_number():
    with pytest.raises(mf.ConvergenceError, match="a gentler law") as failure:
        slit(mf.HerschelBulkley(10, 0.05), 80, density=0, petsc_options={"snes_max_it": 1})
    assert "Reynolds" not in str(failure.value)


def test_a_derivative_that_overflows_is_named():
    law = mf.Rheology(lambda rate: 2 - 1 / (1 + rate**400))
    with pytest.raises(mf.ConvergenceError, match="law's derivative overflows"):
        slit(law, 80)


@pytest.mark.parametrize("arguments", [(-1, 1), (1, 0), (1, 1, 0), (np.nan, 1)])
def test_bad_parameters_are_refused(arguments):
    with pytest.raises(mf.InputError, match="HerschelBulkley's"):
        mf.HerschelBulkley(*arguments)


def test_only_strong_thinning_counts_as_steep():
    assert is_steep(papanastasiou)
    assert is_steep(mf.PowerLaw(1, 0.2).viscosity)
    assert not is_steep(mf.PowerLaw(1, 0.3).viscosity)
    assert not is_steep(with_a_step)
