"""Pictures of solutions, meshes and convergence."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import astuple
from fractions import Fraction
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from mixedflows.adaptivity.history import History
from mixedflows.domain.domain import record_of
from mixedflows.domain.protocol import Refinable, outlines, simplices
from mixedflows.exceptions import InputError
from mixedflows.models.viscous import ViscousModel
from mixedflows.output.files import named_fields
from mixedflows.output.sections import Section
from mixedflows.output.streamlines import Streamlines
from mixedflows.parallel import together
from mixedflows.scratch import destination, staged
from mixedflows.solution import Solution, scheme_of

if TYPE_CHECKING:  # Matplotlib is slow to import, and only rank 0 needs it.
    from matplotlib.axes import Axes
    from matplotlib.collections import PolyCollection
    from matplotlib.figure import Figure

GOAL_RANGE = 20
"""A goal's chart reaches this many final bars above and below its value."""

SLENDEREST = 8
"""A domain that is more times longer than it is wide is stretched across, to be legible."""


def plot(
    subject: Refinable | Solution | History,
    path: str | PathLike | None = None,
    *,
    fields: Sequence[str] = ("velocity", "pressure"),
    plane: tuple[str, float] | None = None,
    streamlines: bool | None = None,
) -> "Figure | None":
    """Draw a domain, a solution with its mesh, or a history with its convergence too.

    Args:
        subject: A domain, a `Solution` or a `History`.
        path: The picture's file, in any format of Matplotlib's. Without one, it is shown.
        fields: What to draw of a solution. Vectors and tensors are drawn by their magnitude.
        plane: Where to slice a 3D domain, as in ("z", 0.5). Default: through its middle.
        streamlines: Whether to draw them over the velocity; in 3D, those of its part in the
            plane. Default: for viscous flow in 2D.

    Returns:
        The figure on rank 0, and None on the others.
    """
    history = subject if isinstance(subject, History) else None
    solution = history.solution if history else subject if isinstance(subject, Solution) else None
    mesh = solution.domain if solution else subject
    if not isinstance(mesh, Refinable):
        raise InputError(f"plot takes a domain, a Solution or a History, not {subject!r}")
    domain = scheme_of(solution).domain if solution else simplices(mesh)
    comm, section = domain.comm, Section.of(domain, plane)
    if streamlines is None:
        streamlines = bool(
            solution and isinstance(solution.model, ViscousModel) and domain.dim == 2
        )
    streamlines, saved = comm.bcast((bool(streamlines), path is not None))

    panels = []
    for name, function in named_fields(solution, fields).items() if solution else ():
        title = f"|{name}|" if function.ufl_shape else name
        traced = streamlines and name.endswith("velocity")
        lines = Streamlines.of(section, function) if traced else None
        panels.append(partial(_field, section, title, *section.tiles(function), lines))
    regions = section.gather(record_of(domain).regions.codes[section.cells])
    panels.append(partial(_mesh, section, section.outlines(), regions, outlines(mesh)))
    if history:
        panels.append(partial(_goal if history.goal else _convergence, history))

    figure, extent = None, np.ptp(domain.bounds, axis=0)[section.axes]
    target = staged(comm, destination(comm, path)) if saved else nullcontext()
    with target as scratch, together(comm):
        if comm.rank == 0:
            figure = _draw(panels, extent[1] / extent[0], bool(history), scratch)
    return figure


def _draw(panels: list, aspect: float, chart: bool, path: Path | None) -> "Figure":
    """Lay out the panels: in one column for a long domain, else side by side."""
    from mixedflows.output.picture import Picture

    columns = 1 if aspect < 0.45 else 2 if len(panels) == 4 else min(len(panels), 3)
    rows, width = -(-len(panels) // columns), 9 if columns == 1 and aspect < 0.45 else 5
    heights = [min(0.8 * width * _legible(aspect), 6) + 0.6] * rows
    if chart:
        heights[-1] = max(heights[-1], 3.2)
    layout: dict[str, Any] = {"figsize": (columns * width, sum(heights)), "layout": "constrained"}
    if path is None:
        from matplotlib import pyplot

    figure = pyplot.figure(FigureClass=Picture, **layout) if path is None else Picture(**layout)
    grid = figure.add_gridspec(rows, columns, height_ratios=heights)
    for i, panel in enumerate(panels):
        panel(figure.add_subplot(grid[i]))
    if path is not None:
        try:
            figure.savefig(path, dpi=130, bbox_inches="tight")
        except ValueError as error:
            raise InputError(f"cannot write {path.name!r}: {error}") from None
    elif figure.canvas.required_interactive_framework:
        pyplot.show()
    return figure


def _legible(aspect: float) -> float:
    return float(np.clip(aspect, 1 / SLENDEREST, SLENDEREST))


def _field(
    section: Section,
    title: str,
    tiles: NDArray,
    values: NDArray,
    lines: Streamlines | None,
    axes: "Axes",
) -> None:
    colours = _polygons(tiles, array=values, antialiased=False, linewidths=0, rasterized=True)
    if not title.startswith("|"):
        colours.set_cmap("coolwarm")
    # Keep a singular corner from taking the whole colour scale.
    a, b = (tiles[:, 1:] - tiles[:, :1]).transpose(1, 2, 0)
    areas = np.abs(a[0] * b[1] - a[1] * b[0])
    low, high = np.quantile(values, [0.01, 0.99], weights=areas, method="inverted_cdf")
    extend = "neither"
    if np.ptp(values) > 2 * (high - low) > 0:
        colours.set_clim(low, high)
        extend = "both"
    axes.add_collection(colours)
    axes.figure.colorbar(colours, cax=axes.inset_axes((1.03, 0, 0.03, 1)), extend=extend)
    if lines:
        lines.draw(axes)
    _frame(section, title, axes)


def _mesh(
    section: Section,
    cells: NDArray,
    regions: NDArray,
    polygons: list[NDArray] | None,
    axes: "Axes",
) -> None:
    from matplotlib import colormaps

    present, index = np.unique(regions, return_inverse=True)
    if len(present) > 1:
        tints = colormaps["Pastel2"](index % 8)
        tints[index == np.bincount(index).argmax()] = 1  # The commonest region stays white.
        axes.add_collection(_polygons(cells, facecolors=tints, antialiased=False, linewidths=0))
    lines = cells if polygons is None else polygons
    width = float(np.clip(20 / len(lines) ** 0.5, 0.08, 0.8))
    axes.add_collection(_polygons(lines, facecolors="none", edgecolors="0.15", linewidths=width))
    _frame(section, f"mesh, {len(lines):,} cells{' cut' if section.caption else ''}", axes)


def _polygons(corners: Any, **style: Any) -> "PolyCollection":
    """Collect polygons. Matplotlib takes one array faster than a list, though its types omit it."""
    from matplotlib.collections import PolyCollection

    return PolyCollection(corners, **style)


def _frame(section: Section, title: str, axes: "Axes") -> None:
    x, y = ("xyz"[i] for i in section.axes)
    title = f"{title} at {section.caption}" if section.caption else title
    axes.set(title=title, xlabel=x, ylabel=y, xmargin=0, ymargin=0)
    axes.autoscale_view()
    aspect = axes.get_data_ratio()
    axes.set_aspect(_legible(aspect) / aspect)
    axes.locator_params(nbins=5)


def _goal(history: History, axes: "Axes") -> None:
    """Draw the goal with its bar on each mesh. The final bar sets the scale."""
    goals = [step.goal for step in history.steps if step.goal]
    assert history.goal is not None
    dofs, (value, error) = [step.dofs for step in history.steps], astuple(history.goal)
    values, errors = np.transpose([astuple(goal) for goal in goals])
    axes.errorbar(dofs, values, errors, fmt="o-", capsize=3, markersize=4)
    axes.axhspan(value - error, value + error, alpha=0.2, linewidth=0)
    if reach := GOAL_RANGE * error:
        axes.set_ylim(value - reach, value + reach)
    axes.set(title=f"goal: {history.goal}", xlabel="unknowns $N$", xscale="log")
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.tick_params(axis="x", which="minor", labelbottom=bool(dofs[-1] < 3 * dofs[0]))


def _convergence(history: History, axes: "Axes") -> None:
    dofs = np.array([step.dofs for step in history.steps])
    estimates = np.array([step.estimate for step in history.steps])
    axes.plot(dofs, estimates, "o-", label="estimate")
    for name in "total", "energy":
        if all(name in step.errors for step in history.steps):
            errors = [step.errors[name] for step in history.steps]
            axes.plot(dofs, errors, "s--", markersize=4, label=f"{name} error")
    rate = Fraction(history.solution.degree + 1, history.solution.domain.dim)
    optimal = 0.7 * estimates[-1] * (dofs / dofs[-1]) ** -float(rate)
    axes.plot(dofs, optimal, ":", color="0.4", label=f"$N^{{-{rate}}}$")
    scale = "log" if estimates.min() > 0 else "linear"
    axes.set(title="convergence", xlabel="unknowns $N$", xscale="log", yscale=scale)
    axes.tick_params(axis="x", which="minor", labelbottom=bool(dofs[-1] < 3 * dofs[0]))
    axes.legend()
