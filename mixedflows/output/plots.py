"""Pictures of solutions, meshes and convergence."""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from fractions import Fraction
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from mixedflows.adaptivity.history import History
from mixedflows.discrete import wall_shear
from mixedflows.domain import geometry
from mixedflows.domain.domain import record_of
from mixedflows.domain.protocol import Refinable, outlines, simplices
from mixedflows.exceptions import InputError
from mixedflows.models.viscous import ViscousModel
from mixedflows.output.files import named_fields
from mixedflows.output.sections import Section
from mixedflows.output.streamlines import Streamlines
from mixedflows.output.walls import wall_tiles
from mixedflows.runtime.parallel import together
from mixedflows.runtime.scratch import destination, staged
from mixedflows.solution import Solution, scheme_of

if TYPE_CHECKING:  # Matplotlib is slow to import, and only rank 0 needs it.
    from matplotlib.axes import Axes
    from matplotlib.collections import Collection, PolyCollection
    from matplotlib.figure import Figure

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
        fields: What to draw of a solution. Vectors and tensors are drawn by their magnitude,
            and "wall_shear_stress" on the walls.
        plane: Where to slice a 3D domain, as in ("z", 0.5). Default: through its middle.
        streamlines: Whether to draw them over the velocity; in 3D, those of its part in the
            plane. Default: for viscous flow in 2D.

    Returns:
        The figure on rank 0, and None on the others.
    """
    history = subject if isinstance(subject, History) else None
    solution = subject if isinstance(subject, Solution) else None
    if history:
        solution = history.solution
    mesh = solution.domain if solution else subject
    if not isinstance(mesh, Refinable):
        raise InputError(f"plot takes a domain, a Solution or a History, not {subject!r}")
    domain = scheme_of(solution).domain if solution else simplices(mesh)
    comm = domain.comm
    section = Section.of(domain, plane)
    if streamlines is None:
        streamlines = bool(
            solution and isinstance(solution.model, ViscousModel) and domain.dim == 2
        )
    streamlines, saved = comm.bcast((bool(streamlines), path is not None))

    extent = np.ptp(domain.bounds, axis=0)[section.axes]
    panels: list[partial] = []
    aspects = {}  # Of the panels that do not show the section.
    for name, function in named_fields(solution, fields).items() if solution else ():
        if solution and name == wall_shear.NAME:
            tiles = wall_tiles(section, function, _wall_sides(solution))
            if domain.dim == 3 and comm.rank == 0:
                width, height = np.ptp(tiles[0], axis=(0, 1))
                aspects[len(panels)] = height / width
            panels.append(partial(_walls, section, name, *tiles))
            continue
        title = f"|{name}|" if function.ufl_shape else name
        traced = streamlines and name.endswith("velocity")
        lines = Streamlines.of(section, function) if traced else None
        panels.append(partial(_field, section, title, *section.tiles(function), lines))
    regions = section.gather(record_of(domain).regions.codes[section.cells])
    panels.append(partial(_mesh, section, section.outlines(), regions, outlines(mesh)))
    if history:
        panels.append(partial(_goal if history.goal else _convergence, history))

    figure = None
    target = staged(comm, destination(comm, path)) if saved else nullcontext()
    with target as scratch, together(comm):
        if comm.rank == 0:
            shapes = [aspects.get(i, extent[1] / extent[0]) for i in range(len(panels))]
            figure = _draw(panels, shapes, bool(history), scratch)
    return figure


def _wall_sides(solution: Solution) -> NDArray:
    if not (walls := wall_shear.walls(scheme_of(solution))):
        raise InputError(f"there is no wall with friction, and so no {wall_shear.NAME} to draw")
    return np.concatenate([patch.sides for patch in walls])


def _draw(panels: list, aspects: list[float], chart: bool, path: Path | None) -> "Figure":
    """Lay out the panels: in one column for a long domain, else side by side."""
    from mixedflows.output.picture import Picture

    if aspects[-1] < 0.45:
        columns = 1
        width = 9
    else:
        columns = 2 if len(panels) == 4 else min(len(panels), 3)
        width = 5
    rows = math.ceil(len(panels) / columns)
    tallest = (max(aspects[i * columns :][:columns]) for i in range(rows))
    heights = [min(0.8 * width * _legible(aspect), 6) + 0.6 for aspect in tallest]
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
    _add_colours(colours, tiles, values, axes)
    if lines:
        lines.draw(axes)
    _frame(section, title, axes)


def _walls(section: Section, title: str, tiles: NDArray, values: NDArray, axes: "Axes") -> None:
    from matplotlib.collections import LineCollection

    if section.domain.dim == 2:
        lines: Any = tiles
        colours = LineCollection(lines, array=values, linewidths=4, clip_on=False, zorder=3)
        _add_colours(colours, tiles, values, axes)
        axes.update_datalim(section.domain.bounds)
        _frame(section, title, axes)
        return
    surface = _polygons(tiles, array=values, antialiased=False, linewidths=0, rasterized=True)
    _add_colours(surface, tiles, values, axes)
    _frame(section, title, axes)
    axes.set_title(f"{title}, seen through the near walls")
    axes.set_axis_off()


def _add_colours(colours: "Collection", tiles: NDArray, values: NDArray, axes: "Axes") -> None:
    """Draw coloured tiles and their scale, which a singular corner is kept from taking whole."""
    extend = "neither"
    if len(values):
        sizes = geometry.volumes(tiles)
        low, high = np.quantile(values, [0.01, 0.99], weights=sizes, method="inverted_cdf")
        if np.ptp(values) > 2 * (high - low) > 0:
            colours.set_clim(low, high)
            extend = "both"
    axes.add_collection(colours, autolim=False)  # Matplotlib would look at one tile at a time.
    axes.update_datalim(tiles.reshape(-1, 2))
    axes.figure.colorbar(colours, cax=axes.inset_axes((1.03, 0, 0.03, 1)), extend=extend)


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
    """Draw the goal's error bar on each mesh, and how far its value was from the final one."""
    assert history.goal is not None
    rows = [(step.dofs, step.goal.value, step.goal.error) for step in history.steps if step.goal]
    dofs, values, errors = np.transpose(rows)
    axes.plot(dofs, errors, "o-", label="error bar")
    distances = np.abs(values - history.goal.value)
    if (apart := distances > 0).any():
        label = "distance from the final value"
        axes.plot(dofs[apart], distances[apart], "s--", markersize=4, label=label)
    scale = "log" if errors.min() > 0 and np.isfinite(errors).any() else "linear"
    axes.set(title=f"goal: {history.goal}", xlabel="unknowns $N$", xscale="log", yscale=scale)
    axes.tick_params(axis="x", which="minor", labelbottom=bool(dofs[-1] < 3 * dofs[0]))
    axes.legend()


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
