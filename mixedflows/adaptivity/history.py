"""The record of an adaptive run."""

import csv
import html
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from os import PathLike

from mixedflows.estimators.estimate import Estimate
from mixedflows.goals.quantity import Quantity, relative_error
from mixedflows.runtime.parallel import together
from mixedflows.runtime.scratch import destination, staged
from mixedflows.solution import Solution


@dataclass(frozen=True)
class Step:
    """One mesh of an adaptive run.

    Attributes:
        cells: The number of cells.
        dofs: The number of unknowns.
        estimate: The estimated error. With a goal, before any safety factor; with several, the
            sum of theirs, each over its value.
        relative: The same over the solution's energy norm. With a goal, its error over its value;
            with several, the largest such.
        errors: What `errors` gave, if an exact solution was known.
        effectivity: The true error, in the estimator's norm, over the estimate, or None.
        newton_steps: The number of linear systems that were solved.
        seconds: The wall time of making the mesh, solving and estimating.
        goal: The goal's value and error on this mesh, if there is a single goal.
        goals: The same by name, if there is a dict of goals.
        method: The scheme that ran, as in `Solution.method`.
    """

    cells: int
    dofs: int
    estimate: float
    relative: float
    errors: Mapping[str, float]
    effectivity: float | None
    newton_steps: int
    seconds: float
    goal: Quantity | None = None
    goals: Mapping[str, Quantity] = field(default_factory=dict)
    method: str | None = field(default=None, compare=False)
    # Unless there is one linear goal: the value, bar and estimate of each linear part.
    _parts: tuple[tuple[float, ...], ...] = field(default=(), repr=False)

    def __setstate__(self, state: Mapping[str, object]) -> None:
        vars(self).update({"goals": {}, **state})  # A pickle of release 0.2 lacks them.


@dataclass(frozen=True, repr=False)
class History:
    """The result of `adapt`.

    Attributes:
        steps: One record a mesh.
        solution: The solution on the last mesh; short of a goal's tolerance, on the best.
        estimate: Its estimate.
        stopped_by: "tolerance", "max_dofs", "max_steps", "round-off", "memory" or "raster"; with a
            goal also "walls", "corners", "zero" or "stalled". None if it was cut short.
        goal: The goal's value and error on the solution's mesh, if there is a single goal.
        goals: The same by name, if there is a dict of goals.
    """

    steps: tuple[Step, ...]
    solution: Solution
    estimate: Estimate
    stopped_by: str | None = None
    goal: Quantity | None = None
    goals: Mapping[str, Quantity] = field(default_factory=dict)
    _estimates: Mapping[str, Estimate] = field(default_factory=dict)

    def __repr__(self) -> str:
        steps = f"{len(self.steps)} step{'s' * (len(self.steps) != 1)}"
        return f"<History of {steps}, {self._ending}: {summary(self, self.estimate.total)}>"

    @property
    def _ending(self) -> str:
        return f"stopped by {self.stopped_by}" if self.stopped_by else "cut short"

    def _by_goal(self) -> dict[str, "History"]:
        """Split a run with several goals into one for each. Any other has the empty name."""

        def alone(name: str) -> History:
            steps = tuple(
                replace(step, goal=step.goals[name], relative=relative_error(step.goals[name]))
                for step in self.steps
            )
            return History(steps, self.solution, self._estimates[name], goal=self.goals[name])

        return {name: alone(name) for name in self.goals} or {"": self}

    def table(self) -> str:
        """Lay out the steps as text, with the total and the energy error if they are known."""
        padded = ([cell.rjust(max(map(len, cells))) for cell in cells] for cells in self._columns())
        return "\n".join("  ".join(line) for line in zip(*padded, strict=True))

    def _repr_html_(self) -> str:
        head, *body = zip(*(map(html.escape, cells) for cells in self._columns()), strict=True)
        rows = [f"<tr><th>{'</th><th>'.join(head)}</th></tr>"]
        rows += [f"<tr><td>{'</td><td>'.join(row)}</td></tr>" for row in body]
        return f"<table><caption>{self._ending}</caption>{''.join(rows)}</table>"

    def _columns(self) -> list[list[str]]:
        rows = [
            {
                "step": f"{number}",
                "cells": f"{step.cells}",
                "dofs": f"{step.dofs}",
                **(
                    {k: str(v) for k, v in _named(step).items()}
                    or {"estimate": f"{step.estimate:.3e}"}
                ),
                "relative": f"{step.relative:.3e}",
                **{f"{k} error": f"{v:.3e}" for k, v in step.errors.items() if k in _HEADLINE},
                **({} if step.effectivity is None else {"effectivity": f"{step.effectivity:.3f}"}),
                "seconds": f"{step.seconds:.2f}",
            }
            for number, step in enumerate(self.steps)
        ]
        return [[name, *(row.get(name, "") for row in rows)] for name in rows[-1]]

    def to_csv(self, path: str | PathLike) -> None:
        """Write the steps, with every error, in full precision. Collective."""
        comm = self.solution.domain.comm
        rows = [
            {"step": number}
            | {name: getattr(step, name) for name in _SCALARS}
            | {
                f"{name}{suffix}": number
                for name, goal in _named(step).items()
                for suffix, number in (("", goal.value), ("_error", goal.error))
            }
            | {f"error_{name}": value for name, value in step.errors.items()}
            for number, step in enumerate(self.steps)
        ]
        with staged(comm, destination(comm, path)) as scratch, together(comm):
            if comm.rank == 0:
                with scratch.open("w", newline="", encoding="utf-8") as file:
                    writer = csv.DictWriter(file, {name: None for row in rows for name in row})
                    writer.writeheader()
                    writer.writerows(rows)


def summary(result: Step | History, estimate: float) -> str:
    """Word the goals of a step or a run or, if there are none, its estimate."""
    goals = {"goal": result.goal} if result.goal else result.goals
    return ", ".join(f"{name} {goal}" for name, goal in goals.items()) or f"estimate {estimate:.3e}"


def _named(step: Step) -> dict[str, Quantity]:
    """Head the columns of a step's goals, apart from all others."""
    if step.goal:
        return {"goal": step.goal}
    taken = {"step", *_SCALARS}
    return {f"goal {name}" if name in taken else name: goal for name, goal in step.goals.items()}


_HEADLINE = "total", "energy"

_SCALARS = "cells", "dofs", "estimate", "relative", "effectivity", "newton_steps", "seconds"
