"""What several test modules need."""

import os
import re
import shutil
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl

import mixedflows as mf

ROOT = Path(__file__).parent.parent
WORLD = MPI.COMM_WORLD

coarse_for_the_drag = pytest.mark.filterwarnings("ignore:.*too large for the drag")
coarse_for_the_pressure = pytest.mark.filterwarnings("ignore:.*can swamp the velocity")
"""Each marks a test that goes into that regime on purpose."""


def command(*arguments, ranks=1):
    """The command line and the environment that run Python, under mpirun if ranks > 1."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    launcher = [shutil.which("mpirun", path=path), "-n", str(ranks)] if ranks > 1 else []
    environment = {k: v for k, v in os.environ.items() if not k.startswith("PYTEST_")} | {
        "PYTHONPATH": os.pathsep.join(
            [str(ROOT / "tests"), *filter(None, [os.getenv("PYTHONPATH")])]
        ),
        # Waiting ranks sleep instead of spinning, since there may be more of them than cores.
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "256",
        "MPIEXEC_TIMEOUT": "1500",
    }
    return [*launcher, sys.executable, *map(str, arguments)], environment


def run(*arguments, ranks=1, cwd=ROOT):
    """Run Python to its successful end, and return what it printed."""
    line, environment = command(*arguments, ranks=ranks)
    done = subprocess.run(
        line, env=environment, cwd=cwd, capture_output=True, text=True, stdin=subprocess.DEVNULL
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def warns(message):
    """Expect a warning, which only rank 0 gives."""
    return pytest.warns(UserWarning, match=message) if WORLD.rank == 0 else nullcontext()


def import_gmsh():
    """Gmsh's Python module. Where it is absent, this skips the test or the module that calls it."""
    try:
        import gmsh
    except (ImportError, OSError) as error:  # The wheel raises OSError without the system's OpenGL.
        pytest.skip(f"Gmsh cannot be imported: {error}", allow_module_level=True)
    return gmsh


ROWS = []
"""The rows of the checks that `reproduce.py` prints."""


def compare(what, ours, reference, source, **tolerance):
    """Add a row to the Verification page, and hold it to `rel` or `abs`."""
    digits = 9 if tolerance.get("abs") else 7
    ROWS.append((what, f"{ours:.{digits}g}", f"{reference:.{digits}g} ({source})"))
    assert ours == pytest.approx(reference, **{"rel": 0, "abs": 0} | tolerance)


def within(what, values, low, high):
    """Add the range of some values, and hold it between two limits."""
    least, most = np.min(values), np.max(values)
    found = " to ".join(dict.fromkeys([f"{least:.3g}", f"{most:.3g}"]))
    limits = {0: f"at most {high:g}"}.get(low, f"from {low:g} to {high:g}")
    ROWS.append((what, found, f"at least {low:g}" if high == np.inf else limits))
    assert low <= least <= most <= high


def again_on_ranks(file, ranks):
    """Run the parallel tests of a file under mpirun, and add a row that says so."""
    output = run(
        "-m", "pytest", "-q", "-p", "no:cacheprovider", "-m", "parallel", file, ranks=ranks
    )
    [passed] = set(re.findall(r"(\d+) passed", output))
    ROWS.append((f"Checks that pass again on {ranks} ranks", passed, "all that are run"))


def unit(dim, n, **options):
    """The unit square or cube."""
    return mf.rectangle(n, n, **options) if dim == 2 else mf.box(n, n, n, **options)


def rate(coarse, fine):
    """The order of convergence when the mesh size is halved."""
    return np.log2(coarse / fine)


def slope(steps, values, dim=2):
    """The order of convergence in h = dofs^(-1/dim), fitted over some adaptive steps."""
    return -dim * np.polyfit(np.log([step.dofs for step in steps]), np.log(values), 1)[0]


def l_shape():
    """(-1, 1)^2 less its first quadrant, as six triangles."""
    points = [(-1, -1), (0, -1), (1, -1), (-1, 0), (0, 0), (1, 0), (-1, 1), (0, 1)]
    return mf.from_cells(points, [(0, 1, 3), (1, 4, 3), (1, 2, 4), (2, 5, 4), (3, 4, 6), (4, 7, 6)])


def rotated_square(n, angle):
    """The unit square turned about the origin, with the parts of `rectangle`."""
    square = mf.rectangle(n, n)
    x = square.mesh.geometry.x
    x[:, :2] = x[:, :2] @ np.array(
        [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    )
    names = {"left": 1, "right": 2, "bottom": 3, "top": 4}
    return mf.Domain(square.mesh, None, square.facet_tags, names)


def _stokeslet_velocity(x):
    y = x - ufl.as_vector([2] * len(x))
    r, first = ufl.sqrt(ufl.dot(y, y)), ufl.as_vector(np.eye(len(x))[0])
    if len(x) == 2:
        return (-ufl.ln(r) * first + y[0] * y / r**2) / (8 * ufl.pi)
    return (first / r + y[0] * y / r**3) / (16 * ufl.pi)


def _stokeslet_pressure(x):
    y = x - ufl.as_vector([2] * len(x))
    return y[0] / (2 * (len(x) - 1) * ufl.pi * ufl.sqrt(ufl.dot(y, y)) ** len(x))


STOKESLET = mf.Exact(_stokeslet_velocity, _stokeslet_pressure)
"""The flow of viscosity 2 around a point force at (2, 2) or (2, 2, 2)."""


def _vortex(x):
    y = x - ufl.as_vector((0.1, 0.1))
    return ufl.as_vector((y[1], -y[0])) / ufl.sqrt(ufl.dot(y, y))


CORNER_VORTEX = mf.Exact(_vortex, lambda x: 1 / (x[1] - 1.1))
"""Example 2 of the Stokes paper, for the L-shape."""


def cellular(x):
    """A smooth velocity without divergence."""
    s, c = ([f(ufl.pi * xi) for xi in x] for f in (ufl.sin, ufl.cos))
    if len(x) == 2:
        return s[0] * c[1], -c[0] * s[1]
    return s[0] * c[1] * c[2], -2 * c[0] * s[1] * c[2], c[0] * c[1] * s[2]
