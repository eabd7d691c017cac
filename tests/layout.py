"""The Markdown of the tables that `reproduce.py` prints. Figures arrive here as text."""

import re

DEMANDS = "at most", "at least", "from ", "all "

# What each benchmark is, and a pattern for its rows among the checks.
BENCHMARKS = {
    "Cylinder in a channel, 2D-1: drag (Schäfer and Turek)": "Schäfer-Turek 2D-1",
    "Cylinder in a duct, 3D-1Z: drag (Schäfer and Turek)": "Schäfer-Turek 3D-1Z",
    "Driven cavity, Re = 1000: extreme velocities (Botella and Peyret)": "Cavity.*Re = 1000",
    "Backward-facing step, Re = 800: ends of the eddies (Gartling)": "Step at|  upper",
    "Square arrays of cylinders: drag (Sangani and Acrivos)": "Cylinders, c",
    "Cubic arrays of spheres: permeability (Zick and Homsy)": "Spheres, c",
    "Creeping flow through an orifice: flow rate (Sampson)": "Orifice",
    "A pumped well in 2D: drawdown (Thiem)": "Drawdown,",
    "Hydrocoin's fractured rock: nine heads (Flemisch et al.)": "Hydrocoin",
    "Geiger's fracture networks: 17 pressures (Flemisch et al.)": "Geiger",
}


def markdown(columns, rows):
    """A table whose first column is text, and whose others are figures."""
    lines = [columns, ["---", *["--:"] * (len(columns) - 1)], *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def value(text):
    """The number that a text begins with, less its error bar, as in "(1.2 ± 0.1)e-05"."""
    bare = re.sub(r"^\(| ± [\d.]+\)?", "", text)
    return float(re.match(r"-?[\d.]+(e[-+]?\d+)?", bare)[0])


def difference(ours, reference):
    """How far apart two figures are, over the reference. Either may be a range, "a to b"."""
    ours = [value(end) for end in ours.split(" to ")]
    reference = [value(end) for end in reference.split(" to ")]
    gap = max(min(ours) - max(reference), min(reference) - max(ours), 0)
    return gap / abs(reference[0])


def percent(fraction):
    return "< 0.0001%" if fraction < 1e-6 else f"{float(f'{100 * fraction:.2g}'):g}%"


def paper(title, columns, rows):
    """Each row is a label, and pairs of our figure and the printed one."""
    lines = [
        (
            label,
            *(f"{ours} ({printed})" for ours, printed in pairs),
            percent(max(difference(*pair) for pair in pairs)),
        )
        for label, pairs in rows
    ]
    return f"\n### {title}\n\n{markdown([*columns, 'largest difference'], lines)}"


def checks(title, rows):
    """Each row is a check, our figure, and a reference or what the check demands."""
    lines = []
    for what, ours, reference in rows:
        what = re.sub("^  ", "… ", what)  # It continues the row above.
        if reference.startswith(DEMANDS):
            lines.append((what, ours, "", "", reference))
        elif " to " in ours:
            lines.append((what, ours, reference, "", ""))  # A bracket.
        else:
            lines.append((what, ours, reference, percent(difference(ours, reference)), ""))
    columns = "check", "ours", "reference", "difference", "passes if"
    return f"\n## {title}\n\n{markdown(columns, lines)}"


def benchmarks(rows):
    """The worst row of each benchmark. A row that has only a demand is itself a difference."""
    lines = []
    for name, pattern in BENCHMARKS.items():
        found = [
            (float(ours), "", "")
            if reference.startswith(DEMANDS)
            else (difference(ours, reference), ours, reference.split(" (")[0])
            for what, ours, reference in rows
            if re.match(pattern, what)
        ]
        if not found:
            lines.append((name, "not run", "", ""))
            continue
        error, ours, reference = max(found)
        lines.append((name, ours, reference, percent(error)))
    columns = "benchmark", "ours", "published", "relative error"
    return f"\n## Ten benchmarks\n\n{markdown(columns, lines)}"
