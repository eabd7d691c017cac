"""Check that imports go one way, those inside functions too, and that none takes a private name."""

import ast
import sys
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

LAYERS = [
    "exceptions runtime",
    "domain",
    "fem",
    "data conditions",
    "solvers",
    "models",
    "discrete",
    "solution",
    "estimators",
    "goals",
    "adaptivity",
    "upscaling",
    # Plug-ins. Nothing above may import them: it asks the hooks of Scheme, or a register.
    "polygons",
    "readers",
    "output",
    "schemes",
    "guaranteed",
    "extend __init__",
]
"""Each may import from its own line and from those above, as docs/architecture.md shows."""

ROOT = Path(__file__).parent.parent
LEVELS = {name: level for level, line in enumerate(LAYERS) for name in line.split()}
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for path in sorted((ROOT / "mixedflows").rglob("*.py"))
}


def imports(tree: ast.AST) -> Iterator[tuple[ast.stmt, str, str]]:
    """Yield each import from the package: its statement, the module, and the name taken."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                full = f"{node.module}.{alias.name}" if hasattr(node, "module") else alias.name
                parent, _, name = full.rpartition(".")
                for module in full, f"{full}.__init__", parent, f"{parent}.__init__":
                    if module in MODULES:
                        yield node, module, "" if module.startswith(full) else name
                        break


def faults() -> Iterator[str]:
    """Describe each breach of the rules."""
    graph: dict[str, set[str]] = {module: set() for module in MODULES}
    for module, path in MODULES.items():
        tree = ast.parse(path.read_text(encoding="utf-8"))
        if (layer := module.split(".")[1]) not in LEVELS:
            yield f"{module} is in no layer"
            continue
        for node, other, name in imports(tree):
            place = f"{path.relative_to(ROOT)}:{node.lineno}"
            graph[module].add(other)
            if LEVELS.get(other.split(".")[1], 0) > LEVELS[layer]:
                yield f"{place}: {other} is in a later layer"
            if name.startswith("_") and not name.endswith("__"):
                yield f"{place}: {name} is private to {other}"
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        yield f"imports go round in a circle: {' <- '.join(error.args[1])}"


if __name__ == "__main__":
    sys.exit("\n".join(faults()) or None)
