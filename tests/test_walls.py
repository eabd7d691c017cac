"""Navier's slip, inflow through an outlet, and the forces on walls."""

import numpy as np
import pytest
import ufl
from support import rate, unit, warns

import mixedflows as mf


def gap(length, viscosity=1):
    """A pressure gradient of 12 along the unit square or cube, between its bottom and its top."""
    ends = {"left": mf.Pressure(12), "right": mf.Pressure(0)}
    walls = {("bottom", "top"): mf.Slip(length), "*": mf.Slip()}
    return mf.Flow(viscosity=viscosity, density=0, boundary=ends | walls)


@pytest.mark.parallel
@pytest.mark.parametrize(("dim", "length"), [(2, 0), (2, 1e-9), (2, 0.1), (2, 1e4), (3, 0.1)])
def test_a_slip_length_adds_a_plug_to_poiseuille_flow(dim, length):
    solution = mf.solve(gap(length), unit(dim, 4 - dim))
    assert solution.flux("right") == pytest.approx(1 + 6 * length, rel=1e-8)
    assert solution.force(("bottom", "top"))[0] == pytest.approx(12, rel=1e-7)


def test_the_slip_follows_the_shear_rate_of_a_law():
    """The stress 2 rate^(1/2) is 6 at the walls, whose shear rate is then 9. No slip gives 9/8."""
    model = gap(0.1, mf.PowerLaw(2, 0.5))
    assert mf.solve(model, unit(2, 4)).flux("right") == pytest.approx(9 / 8 + 0.9, rel=1e-6)


@pytest.mark.parametrize("model", [mf.Flow, mf.Stokes])
def test_slip_on_a_round_wall(model):
    """The force (-y, x) spins a disc at u = r (1 + 2 length - r^2) / 8."""
    fan = mf.from_cells(
        [(0, 0), (1, 0), (0, 1), (-1, 0), (0, -1)], [(0, i, i % 4 + 1) for i in range(1, 5)]
    )
    disc = fan.with_boundary("rim", lambda x: x[0] < 2).with_shape("rim", mf.sphere((0, 0), 1))
    data = {"viscosity": 1, "force": lambda x: (-x[1], x[0]), "boundary": {"*": mf.Slip(0.5)}}
    spun = model(**data, density=0) if model is mf.Flow else model(**data)
    solution = mf.solve(spun, disc.refine().refine(), method="hdg")
    assert solution.mean("velocity_gradient")[1, 0] == pytest.approx(1 / 8, rel=1e-3)
    torque = solution.force("*", along=lambda x: (-x[1], x[0]))
    assert torque == pytest.approx(np.pi / 2, rel=1e-3)


def test_the_error_at_a_slip_wall_converges_and_is_estimated():
    for length in 1e-6, 0.1:

        def velocity(x, b=length):  # Its stream function f(y) sin 2x has f = 0, f' = b f'' at 0.
            f = (b * x[1] + x[1] ** 2 / 2) / (1 + b)
            stream = (f + x[1] ** 3) * ufl.sin(2 * x[0])
            return stream.dx(1), -stream.dx(0)

        exact = mf.Exact(velocity, lambda x: x[0] * x[1])
        walls = {"bottom": mf.Slip(length), "*": mf.Velocity()}
        model = mf.Flow(viscosity=1, density=0, boundary=walls).manufactured(exact)
        solutions = [mf.solve(model, unit(2, n)) for n in (4, 8)]
        coarse, fine = (mf.errors(solution, exact)["energy"] for solution in solutions)
        assert rate(coarse, fine) == pytest.approx(3, abs=0.2)
        assert 0.5 < fine / mf.estimate(solutions[1]).total < 2


def test_slip_lengths_that_are_refused():
    with pytest.raises(mf.InputError, match="length of Slip must be a number >= 0, not -1"):
        mf.Slip(-1)
    model = mf.Stokes(1, force=(1, 0), boundary={"top": mf.Slip(0.1), "*": mf.Velocity()})
    with pytest.raises(
        mf.InputError, match=r'not take Slip\(length=0.1\) on .top.; use method="hdg'
    ):
        mf.solve(model, unit(2, 2))


@pytest.mark.parallel
def test_inflow_through_an_outlet_is_pointed_to_pressure():
    ends = {"left": mf.Outlet((48, 0)), "right": mf.Outlet(), "*": mf.Velocity()}
    pipe = mf.rectangle(10, 2, upper=(0.02, 0.001))
    with warns("100% of the flow through the Outlet on 'left' enters.*Pressure"):
        mf.solve(mf.Flow(viscosity=1e-3, density=1000, boundary=ends), pipe)
    creeping = mf.solve(mf.Flow(viscosity=1e-3, density=1e-3, boundary=ends), pipe)
    assert creeping.flux("right") == pytest.approx(2e-4, rel=1e-3)


@pytest.mark.parallel
def test_the_force_on_unnamed_walls_and_its_torque():
    """Poiseuille's shear stress of 6 acts on each wall, and the top has the lever 1."""
    ends = {"left": mf.Pressure(12), "right": mf.Pressure(0), "*": mf.Velocity()}
    solution = mf.solve(mf.Flow(viscosity=1, density=0, boundary=ends), unit(2, 2))
    assert solution.force("*") == pytest.approx((12, 0), abs=1e-8)
    assert solution.force("*", along=lambda x: (-x[1], x[0])) == pytest.approx(-6)
    assert solution.force(("*", "left"), along=(1, 0)) == pytest.approx(0, abs=1e-8)
    assert solution.mean("pressure", "*") == pytest.approx(6)
    with pytest.raises(mf.InputError, match="stands for no facet"):
        mf.solve(gap(0), unit(2, 2)).force("*")
