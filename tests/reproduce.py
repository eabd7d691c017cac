"""Print the tables of docs/verification.md, and those of docs/checks.md from tests/verification."""

import sys
from contextlib import redirect_stdout

import layout
import numpy as np
import printed
import pytest
import test_vem
from problems import JITTERS, coupled, coupled_domain, darcy, forchheimer, forchheimer_errors
from support import CORNER_VORTEX, ROOT, ROWS, STOKESLET, l_shape, unit

import mixedflows as mf


def figure(value):
    return value if isinstance(value, str) else f"{value:.{7 if value > 99 else 5}g}"


def table(title, columns, rows):
    """Each row is a label, our figures and the printed ones."""
    paired = [
        (str(label), [(figure(a), str(b)) for a, b in zip(ours, theirs, strict=True)])
        for label, ours, theirs in rows
    ]
    print(layout.paper(title, columns, paired), flush=True)


def effectivity(solution, errors):
    return errors["total"] / mf.estimate(solution, estimator="paper").total


def stokes_uniform():
    model = mf.Stokes(2).manufactured(STOKESLET)
    for n, (dofs, errors, effectivities) in printed.STOKES.items():
        both = [
            mf.solve(model, unit(2, n, diagonal="left"), method=m) for m in (None, "three-field")
        ]
        found = [mf.errors(solution, STOKESLET) for solution in both]
        ours = (
            *map(found[0].get, ["pseudostress", "pressure", "velocity"]),
            *map(effectivity, both, found),
        )
        yield n, (both[0].dofs, *ours), (dofs[0], *errors, *effectivities)


def stokes_adaptive():
    model = mf.Stokes(2).manufactured(CORNER_VORTEX)
    options = {"method": "three-field", "estimator": "paper", "marking": mf.Maximum(0.5)}
    steps = mf.adapt(
        model, l_shape(), max_steps=11, exact=CORNER_VORTEX, verbose=False, **options
    ).steps
    for number, row in zip((8, 10), printed.STOKES_ADAPTIVE, strict=True):
        step = steps[number]
        yield number, (step.dofs, step.errors["total"], step.effectivity), row


def forchheimer_2d():
    for (degree, n), (dofs, errors) in printed.FORCHHEIMER_2D.items():
        found = np.array([forchheimer_errors(degree, n, dofs, jitter) for jitter in JITTERS])
        yield f"{degree}, {dofs}", [f"{e.min():.3g} to {e.max():.3g}" for e in found.T], errors


def forchheimer_newton():
    for pair, steps in printed.FORCHHEIMER_NEWTON.items():
        yield pair, [mf.solve(forchheimer(2, *pair)[0], unit(2, 32)).newton_steps], [steps]


def forchheimer_3d():
    model, exact = forchheimer(3)
    for n, (dofs, errors) in printed.FORCHHEIMER_3D.items():
        solution = mf.solve(model, unit(3, n))
        found = map(mf.errors(solution, exact).get, printed.FORCHHEIMER_ERRORS)
        yield n, (solution.dofs, *found), (dofs, *errors)


def darcy_uniform():
    model, exact = darcy("square")
    for n, errors in printed.DARCY.items():
        found = mf.errors(mf.solve(model, unit(2, n)), exact)
        yield n, (found["velocity"], found["transformed_pressure"]), errors


def brinkman_darcy():
    model, exact = coupled()
    solution = mf.solve(model, coupled_domain(3, 2), method="multiplier")
    found = mf.errors(solution, exact)
    ours = *map(found.get, printed.COUPLED_ERRORS), effectivity(solution, found)
    yield "0.166 (0.173)", ours, (*printed.COUPLED[0], printed.COUPLED[1])


def virtual_elements():
    for (degree, n), row in printed.VIRTUAL.items():
        solution, found, eta = test_vem.measured(test_vem.family("triangles", n), degree)
        ours = solution.dofs, found["total"], eta.total, found["total"] / eta.total
        yield f"{degree}, {n}", (*ours, *map(eta.terms.get, test_vem.LAMBDAS)), row


def verify(name):
    """Run the checks of one file, print their rows, and tell whether they passed."""
    path = ROOT / "tests" / "verification" / f"{name}.py"
    first = len(ROWS)
    with redirect_stdout(sys.stderr):
        status = pytest.main(["-q", str(path)])
    title = path.read_text(encoding="utf-8").split('"""')[1].removesuffix(".")
    print(layout.checks(title, ROWS[first:]), flush=True)
    return status == 0


def papers():
    errors = ["e(sigma)", "e(u)", "e(p)", "e(G)", "e(vorticity)", "e(stress)"]
    table(
        "Stokes, Tables 5.1 and 5.2",
        ["n", "N", "e(sigma)", "e(p)", "e(u)", "eff(theta)", "eff(eta)"],
        stokes_uniform(),
    )
    table("Stokes, Table 5.4", ["step", "N", "total error", "eff(eta)"], stokes_adaptive())
    table(
        "Brinkman-Forchheimer, Tables 6.1 and 6.2, scaled to the printed N",
        ["k, N", *errors],
        forchheimer_2d(),
    )
    table("Brinkman-Forchheimer, Table 6.3", ["D, F", "Newton steps"], forchheimer_newton())
    table("Brinkman-Forchheimer, Table 6.4", ["n", "N", *errors], forchheimer_3d())
    table("Darcy, Table 6.1", ["n", "e(u)", "e(p)"], darcy_uniform())
    table(
        "Brinkman-Darcy, Table 4.1, which cannot be right as printed",
        ["h", "e(u_B)", "e(w)", "e(u_D)", "e(p_B)", "e(p_D)", "eff"],
        brinkman_darcy(),
    )
    table(
        "Nonlinear Brinkman, Tables 4.2 and 4.5",
        ["k, n", "N", "e", "eta", "eff", "L1", "L2", "L3", "L4"],
        virtual_elements(),
    )


if __name__ == "__main__":
    papers()
    files = "flow", "curved", "revolved", "groundwater", "bounds", "soundness"
    passed = [verify(name) for name in files]
    print(layout.benchmarks(ROWS))
    sys.exit(not all(passed))
