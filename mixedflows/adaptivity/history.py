"""The record of an adaptive run."""

import csv
from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike

from mixedflows.estimators.estimate import Estimate
from mixedflows.goals.quantity import Quantity
from mixedflows.parallel import together
from mixedflows.scratch import destination, staged
from mixedflows.solution import Solution


@dataclass(frozen=True)
class Step:
    """One mesh of an adaptive run.

    Attributes:
        cells: The number of cells.
        dofs: The number of unknowns.
        estimate: The estimated error. With a goal, the sum of the cells' indicators.
        relative: The same over the solution's energy norm. With a goal, its error over its value.
        errors: What `errors` gave, if an exact solution was known.
        effectivity: The true error, in the estimator's norm, over the estimate, or None.
        newton_steps: The number of linear systems that were solved.
        seconds: The wall time of making the mesh, solving and estimating.
        goal: The goal's value and error on this mesh, if there is a goal.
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


@dataclass(frozen=True)
class History:
    """The result of `adapt`.

    Attributes:
        steps: One record a mesh.
        solution: The solution on the last mesh; short of a goal's tolerance, on the best.
        estimate: Its estimate.
        stopped_by: "tolerance", "max_dofs", "max_steps", "round-off", "memory" or "raster"; with a
            goal also "zero" or "stalled". None if it was cut short.
        goal: The goal's value and error on the solution's mesh, if there is a goal.
    """

    steps: tuple[Step, ...]
    solution: Solution
    estimate: Estimate
    stopped_by: str | None = None
    goal: Quantity | None = None

    def table(self) -> str:
        """Lay out the steps as text, with the total and the energy error if they are known."""
        padded = ([cell.rjust(max(map(len, cells))) for cell in cells] for cells in self._columns())
        return "\n".join("  ".join(line) for line in zip(*padded, strict=True))

    def _repr_html_(self) -> str:
        head, *body = zip(*self._columns(), strict=True)
        rows = [f"<tr><th>{'</th><th>'.join(head)}</th></tr>"]
        rows += [f"<tr><td>{'</td><td>'.join(row)}</td></tr>" for row in body]
        caption = f"stopped by {self.stopped_by}" if self.stopped_by else "cut short"
        return f"<table><caption>{caption}</caption>{''.join(rows)}</table>"

    def _columns(self) -> list[list[str]]:
        rows = [
            {
                "step": f"{number}",
                "cells": f"{step.cells}",
                "dofs": f"{step.dofs}",
                **({"goal": str(step.goal)} if step.goal else {"estimate": f"{step.estimate:.3e}"}),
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
            | {name: value for name, value in vars(step).items() if name not in {"errors", "goal"}}
            | ({"goal": step.goal.value, "goal_error": step.goal.error} if step.goal else {})
            | {f"error_{name}": value for name, value in step.errors.items()}
            for number, step in enumerate(self.steps)
        ]
        with staged(comm, destination(comm, path)) as scratch, together(comm):
            if comm.rank == 0:
                with scratch.open("w", newline="", encoding="utf-8") as file:
                    writer = csv.DictWriter(file, {name: None for row in rows for name in row})
                    writer.writeheader()
                    writer.writerows(rows)


_HEADLINE = "total", "energy"
