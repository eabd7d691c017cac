"""What the import of mixedflows makes of the installation that it finds."""

import sys
from pathlib import Path

import pytest
from support import run

WITH_VERSION = """
import sys, warnings
from mpi4py import MPI
import dolfinx
dolfinx.__version__ = sys.argv[1]
warnings.simplefilter("always", UserWarning)
warnings.showwarning = lambda message, *rest: print(message)
try:
    import mixedflows, mixedflows.extend
except ImportError as error:
    print(error)
"""


def test_without_dolfinx_the_import_says_how_to_get_it():
    script = (
        "import importlib.util as u; find = u.find_spec\n"
        "u.find_spec = lambda name: None if name == 'dolfinx' else find(name)\n"
        "try: import mixedflows\n"
        "except ImportError as error: print(error)"
    )
    advice = run("-c", script)
    assert "conda-forge" in advice
    assert 'pip install ".[fenicsx]"' in advice


def test_an_older_dolfinx_is_refused():
    assert "needs DOLFINx 0.11, and found 0.9.0" in run("-c", WITH_VERSION, "0.9.0")


def test_a_newer_dolfinx_gets_one_warning_from_all_ranks():
    output = run("-c", WITH_VERSION, "0.12.0.dev0", ranks=2)
    assert output.count("tested with DOLFINx 0.11, and found 0.12.0.dev0") == 1


def test_a_patch_release_gets_no_warning():
    assert run("-c", WITH_VERSION, "0.11.3") == ""


@pytest.mark.skipif(
    not Path(sys.prefix, "conda-meta").is_dir(), reason="only a conda environment has a compiler"
)
def test_forms_compile_with_no_compiler_on_the_path(tmp_path):
    script = (
        "import os, sys\n"
        "os.environ.pop('CC', None)\n"
        "os.environ.update(PATH=sys.argv[1], XDG_CACHE_HOME=sys.argv[1])\n"
        "import mixedflows as mf, dolfinx.fem as fem, ufl\n"
        "area = fem.form(1 * ufl.dx(mf.rectangle(1, 1, upper=(2, 3)).mesh))\n"
        "print(fem.assemble_scalar(area))"
    )
    assert float(run("-c", script, tmp_path)) == pytest.approx(6)
    assert list(tmp_path.rglob("*.so"))
