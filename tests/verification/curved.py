"""Curved cells."""

from dataclasses import replace

import numpy as np
import pytest
import round_problems as problems
import ufl
from flows import BLOOD
from round_problems import COUETTE, RADIAL, SLIP, SLIPPING, TURNING, annulus, disc, lifted, radius
from support import WORLD, again_on_ranks, compare, rate, within
from test_output import misfit, read_back

import mixedflows as mf
from mixedflows.discrete import quantities
from mixedflows.domain import geometry, mapping
from mixedflows.solution import scheme_of

PEER, THEORY = "our second program", "theory"


def converges(what, errors, names, order, slack=0.15):
    rates = [rate(*(e[name] for e in errors)) for name in names]
    within(f"{what}, order", rates, order - slack, np.inf)


def with_estimates(solutions, exact):
    return [mf.errors(s, exact) | {"estimate": mf.estimate(s).total} for s in solutions]


def hdg(model, domain, k, **options):
    return mf.solve(model, domain, degree=k, method="hdg", **options)


def work(solution, part, along):
    scheme = scheme_of(solution)
    form = quantities.force(scheme, part, scheme.data("along", along, 1))
    return scheme.integrate(work=form)["work"]


def turning(x):
    return -x[1], x[0]


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("k", "known"),
    [
        (0, (5.80735e-2, 1.23452e-1, 5.01874e-2)),
        (1, (1.05053e-3, 2.79856e-3, 1.51083e-3)),
        (2, (1.67908e-5, 6.17544e-5, 3.39606e-5)),
        (3, (2.84150e-7, 1.31831e-6, 7.62354e-7)),
    ],
)
def test_couette(k, known):
    solutions = [hdg(mf.Stokes(viscosity=1, boundary=TURNING), annulus(n), k) for n in (8, 16)]
    what, errors = f"Couette flow, k = {k}", with_estimates(solutions, COUETTE)
    names = "velocity", "velocity_gradient", "pressure"
    compare(f"{what}, error of u", errors[1]["velocity"], known[0], PEER, rel=2e-3)
    assert [errors[1][name] for name in names] == pytest.approx(known, rel=2e-3)
    converges(what, errors, names, k + 1)
    if k:
        torque = work(solutions[1], "inner", turning)
        compare(f"{what}, torque", torque, -16 * np.pi / 3, THEORY, rel=100.0 ** -(k + 1))
        assert 1 / 3 < errors[1]["estimate"] / errors[1]["energy"] < 3


@pytest.mark.parallel
def test_couette_with_inertia():
    def pressure(x):
        return (radius(x) ** 2 / 2 - 8 / radius(x) ** 2 - 8 * ufl.ln(radius(x))) / 9

    solution = mf.solve(mf.Flow(viscosity=1, density=1, boundary=TURNING), annulus(16))
    errors = mf.errors(solution, mf.Exact(COUETTE.velocity, pressure))
    for name, error in {"velocity": 1.67730e-5, "pressure": 3.46753e-5}.items():
        compare(f"Couette with inertia, error of the {name}", errors[name], error, PEER, rel=2e-3)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("k", "order", "known"), [(1, 2, 1.70547e-3), (2, 4, 3.21067e-5), (3, 4, 3.28143e-7)]
)
def test_slip(k, order, known):
    model, what = mf.Stokes(viscosity=1, **SLIP), f"Slip, k = {k}"
    alike = mf.errors(hdg(model, lifted(annulus(16), order), k, curved=False), SLIPPING)
    compare(f"{what}, error on cells of order {order}", alike["velocity"], known, PEER, rel=1e-3)
    errors = [mf.errors(hdg(model, annulus(n), k), SLIPPING) for n in (8, 16)]
    assert errors[1]["velocity"] <= 1.01 * known
    converges(what, errors, ["velocity"], k + 1)


@pytest.mark.parallel
def test_slip_in_the_symmetric_form():
    model, what = mf.Flow(viscosity=1, density=0, **SLIP), "Slip with Flow, k = 2"
    errors = [mf.errors(mf.solve(model, annulus(n)), SLIPPING) for n in (8, 16)]
    compare(f"{what}, error", errors[1]["velocity"], 3.22943e-5, PEER, rel=0.01)
    converges(what, errors, ["velocity"], 3)


@pytest.mark.parallel
@pytest.mark.parametrize("k", [1, 2, 3])
def test_at_rest(k):
    def potential(x):
        return ufl.exp(x[1]) * ufl.sin(2 * x[0] + x[1])

    model = mf.Stokes(viscosity=1e-6, force=lambda x: ufl.grad(potential(x)))
    errors = [mf.errors(hdg(model, disc(n), k), mf.Exact(0, potential)) for n in (4, 8)]
    what = f"At rest at viscosity 1e-6, k = {k}"
    within(f"{what}, norm of u", errors[1]["velocity"], 0, 1e-9)
    converges(f"{what}, pressure", errors, ["pressure"], k + 1)


@pytest.mark.parallel
@pytest.mark.parametrize("k", [0, 1, 2, 3])
def test_darcy_in_an_annulus(k):
    model = mf.Darcy(1, boundary={"inner": mf.Flux(-1), "outer": mf.Pressure(-np.log(2))})
    solutions = [mf.solve(model, annulus(n), degree=k, curved=True) for n in (8, 16)]
    names = "velocity", "pressure", "estimate"
    converges(f"Darcy flow in an annulus, k = {k}", with_estimates(solutions, RADIAL), names, k + 1)


@pytest.mark.parallel
@pytest.mark.parametrize("k", [1, 2])
def test_pseudostress_in_an_annulus(k):
    model, what = mf.Stokes(viscosity=1, boundary=TURNING), f"Pseudostress in an annulus, k = {k}"
    solutions = [mf.solve(model, annulus(n), degree=k, curved=True) for n in (8, 16)]
    converges(what, with_estimates(solutions, COUETTE), ["energy", "estimate"], k + 1)


@pytest.mark.parallel
def test_a_porous_core():
    """Fluid turns round a core so tight that it acts as a wall of radius 3/2 - sqrt(K)."""
    domain = (
        annulus(4)
        .with_region("core", lambda x: np.hypot(x[0], x[1]) < 1.5)
        .with_interface("rim", lambda x: abs(np.hypot(x[0], x[1]) - 1.49) < 0.01)
        .with_shape("rim", mf.sphere((0, 0), 1.5))
    )
    model = mf.Flow(
        viscosity=1,
        density=0,
        permeability={"core": 1e-14, "*": np.inf},
        boundary={"inner": mf.Velocity(), "outer": mf.Velocity(turning)},
    )
    torque, exact = work(mf.solve(model, domain), "outer", turning), -4 * np.pi * 9 / 1.75
    compare("Torque round a porous core, 256 cells", torque, exact, THEORY, rel=1e-4)


@pytest.mark.parametrize(
    ("model", "k", "method"),
    [(mf.Darcy(1), 1, None), (mf.Stokes(2), 1, "hdg"), (mf.Stokes(2), 2, None)],
    ids=["Darcy", "HDG", "pseudostress"],
)
def test_rates_round_a_sphere(model, k, method):
    """The data on the sphere are those of the true sphere only, so a polyhedron would show."""

    def off_the_sphere(x):
        return ufl.dot(x, x) - 0.09

    what = f"{'HDG' if method else type(model).__name__} round a sphere, k = {k}"
    if isinstance(model, mf.Darcy):
        exact = mf.Exact(
            lambda x: x / ufl.dot(x, x) ** 1.5, lambda x: ufl.dot(x, x) ** -0.5 - 1 / 0.3
        )
        model = replace(model, boundary={"solid": mf.Pressure(0), "*": mf.Pressure(exact.pressure)})
    else:
        exact = mf.Exact(
            lambda x: (ufl.dot(x, x) ** -1.5 - 0.3**-3) * ufl.as_vector((-x[1], x[0], 0)), 0
        )
        model = replace(model, boundary={"solid": mf.Velocity(), "*": mf.Velocity(exact.velocity)})
    coarse = problems.shell(3, 4, 0.3)
    solutions = [
        mf.solve(model, domain, degree=k, method=method, curved=True)
        for domain in (coarse, problems.shell(3, 8, 0.3))
    ]
    errors = with_estimates(solutions, exact)
    converges(what, errors, ["energy"], k + 1, slack=0.4)
    assert 1 / 3 < errors[1]["estimate"] / errors[1]["energy"] < 3


def test_on_two_ranks():
    again_on_ranks(__file__, 2)


def test_schaefer_turek():
    model, domain, known = problems.schaefer_turek(32)
    assert domain.num_cells <= 1000
    drag, _ = 500 * mf.solve(model, domain, degree=4).force("cylinder")
    what = f"Schäfer-Turek 2D-1, drag at k = 4 on {domain.num_cells} cells"
    compare(what, drag, known["drag"][1], "from DuMux", abs=1e-6)


def test_schaefer_turek_in_3d():
    model, domain, known = problems.schaefer_turek_3d()
    start = mf.solve(model, domain, degree=1)
    force = mf.solve(model, domain, degree=3, start=start).force("cylinder")
    what = f"Schäfer-Turek 3D-1Z, drag at k = 3 on {domain.num_cells} cells"
    compare(what, 4 * force[0] / (0.2**2 * 0.041), known["drag"][1], "from FeatFlow", rel=1e-3)


@pytest.mark.parametrize("solid", problems.SANGANI_ACRIVOS)
def test_cylinder_arrays(solid):
    model, domain, known = problems.cylinder_array(solid)
    goal, value = known["permeability"]
    found = mf.adapt(model, domain, goal=goal, tolerance=1e-3, verbose=False)
    what = f"Cylinders, c = {solid}, drag on {found.steps[-1].cells} cells"
    compare(what, 1 / found.goal.value, 1 / value, "Sangani and Acrivos, 1982", rel=3e-3)


@pytest.mark.parametrize("solid", [0.064, 0.125, 0.216, 0.343, 0.45])
def test_sphere_arrays(solid):
    model, domain, known = problems.sphere_array(solid, 6)
    solver = "factorized" if solid == 0.45 else "auto"  # Multigrid stalls on its thin, bent cells.
    permeability = 4 * mf.solve(model, domain, solver=solver).flux("outlet")
    what = f"Spheres, c = {solid}, permeability on {domain.num_cells} cells"
    compare(what, permeability, known["permeability"][1], "Zick and Homsy, 1982", rel=0.01)


@pytest.mark.parametrize("rotation", [0, 10])
def test_blood_in_couette_flow(rotation):
    """The shear stress is the torque over 2 pi r^2, and the torque follows by quadrature."""
    walls = {
        "inner": mf.Velocity(lambda x: (1 + rotation) * ufl.as_vector(turning(x))),
        "outer": mf.Velocity(lambda x: rotation * ufl.as_vector(turning(x))),
    }
    model = mf.Flow(viscosity=BLOOD, density=0, boundary=walls)
    solution = mf.solve(model, annulus(16, 0.01, 0.02))
    what, torque = f"Blood, both walls turning at {rotation} rad/s more", 3.474743e-5
    compare(f"{what}, torque", -work(solution, "inner", turning), torque, THEORY, rel=1e-3)
    r, angle = np.linspace(0.01, 0.02, 11), np.linspace(0, 6, 11)
    radial = np.column_stack([np.cos(angle), np.sin(angle)])
    stress = solution.at("stress", r[:, None] * radial)
    shear = np.einsum("pi,pij,pj->p", radial, stress, radial[:, ::-1] * (1, -1))
    worst = np.abs(2 * np.pi * r**2 * shear / torque - 1).max()
    within(f"{what}, error of the stress at 11 points", worst, 0, 1e-3)


def test_a_gmsh_file_of_second_order(outside_data):
    """A force that stirs a disc, whose rim is a wall."""
    domain = mf.read_mesh(outside_data / "meshes" / "gmsh41_ascii_tri6_order2.msh")
    size = np.hypot(*domain.mesh.geometry.x.T[:2]).max()
    exact = mf.Exact(problems.swirl(lambda r: size**2 - r**2), 0)
    model = mf.Flow(viscosity=1, density=0, force=problems.swirl(lambda r: 8))
    curved, straight = (
        mf.errors(mf.solve(model, domain, curved=choice), exact) for choice in (None, False)
    )
    gains = [straight[name] / curved[name] for name in ("velocity", "energy")]
    within("Gmsh disc of second order, errors on straight over curved cells", gains, 10, np.inf)


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_files(dim, folder):
    """VTK finds a point by flat pieces between the nodes, so it is asked at nodes."""
    solution = mf.solve(problems.THROUGH_ARRAY, problems.shell(dim, 4, 0.3), degree=3)
    mesh, inside = scheme_of(solution).mesh, np.full((1, dim), 0.25)
    x = mapping.push_forward(mesh, slice(geometry.owned(mesh, dim)), inside)[:, 0, :dim]
    x = np.concatenate(WORLD.allgather(x))
    paths = [folder / "flow.pvd", folder / "flow.bp"]
    for path in paths:
        mf.write(solution, path)
    for path, found in zip(paths, read_back(dict.fromkeys(paths, x)), strict=True):
        worst = max(misfit(found[name], solution.at(name, x)) for name in ("velocity", "pressure"))
        within(f"A {dim}D {path.suffix} file as VTK reads it, relative difference", worst, 0, 1e-6)
