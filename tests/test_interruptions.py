"""What a killed process leaves behind does not block the next."""

from support import run

COMPILE = """
import mixedflows as mf, ufl
from mixedflows.fem import forms
mesh = mf.rectangle(1, 1).mesh
print(forms.integrate(mesh, {"area": 3 * ufl.dx(domain=mesh)})["area"])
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
