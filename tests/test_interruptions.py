"""Runs that are killed, or that run out of something, end clearly and block no other."""

import pytest
from support import run

COMPILE = """
import mixedflows as mf, ufl
from mixedflows.fem import forms
mesh = mf.rectangle(1, 1).mesh
print(forms.integrate(mesh, {"area": 3 * ufl.dx(domain=mesh)})["area"])
"""

# Permissions do not bind root, so Python itself is made to refuse.
READ_ONLY = """
import os, sys
def refuse(event, arguments):
    path = str(arguments[0]) if event in ("open", "os.mkdir") else ""
    if path.startswith(os.environ["XDG_CACHE_HOME"]):
        mode = str(arguments[1]) if event == "open" else "x"
        if "w" in mode or "a" in mode or ("x" in mode and not os.path.exists(path)):
            raise PermissionError(13, "Permission denied")
sys.addaudithook(refuse)
"""


def test_a_run_killed_while_compiling_does_not_block_the_next(folder, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder))
    run("-c", COMPILE)
    (source,) = folder.rglob("*.c")
    for product in source.parent.glob(f"{source.stem}.*"):
        product.unlink()
    source.touch()  # FFCx takes this for another process at work, and waits until it times out.
    assert float(run("-c", COMPILE)) == 3
    assert source.stat().st_size > 0


def test_a_cache_that_is_read_only_serves_what_it_holds(folder, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder))
    run("-c", COMPILE)
    assert float(run("-c", READ_ONLY + COMPILE)) == 3
    with pytest.raises(AssertionError, match=r"cannot be written .* set XDG_CACHE_HOME"):
        run("-c", READ_ONLY + COMPILE.replace("3 *", "4 *"))
