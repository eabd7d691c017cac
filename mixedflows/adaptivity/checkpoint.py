"""The file from which an adaptive run resumes. docs/checkpoints.md describes its layout."""

import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from os import PathLike
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from mixedflows.adaptivity.history import History, Step
from mixedflows.adaptivity.marking import Marking
from mixedflows.adaptivity.stopping import NOISE
from mixedflows.discrete.scheme import Scheme
from mixedflows.domain import geometry, storage
from mixedflows.domain.domain import Domain, domain_of, record_of
from mixedflows.domain.protocol import Refinable, from_arrays, to_arrays
from mixedflows.exceptions import InputError
from mixedflows.goals.quantity import Quantity
from mixedflows.models.registry import Choice
from mixedflows.runtime.parallel import from_root, together
from mixedflows.solution import scheme_of

AGREEMENT = 1e-6
"""Two solutions whose energy norms are this close count as those of one problem."""

_NAME = "checkpoint.npz"
_DAMAGE = OSError, EOFError, KeyError, RuntimeError, ValueError, zipfile.BadZipFile
_LAST = "mesh/"
_BEST = "best/"


class Checkpoint:
    """The saved state of one run: its steps, its last mesh and its best. It is collective.

    A model may hold any Python function, so it is neither stored nor compared. The problem is
    recognised by its solution instead, on the first mesh and on those that are stored.

    Attributes:
        steps: The steps that were found in the folder.
        stored: The numbers of those after the first whose meshes it holds, in order.
    """

    def __init__(
        self,
        folder: str | PathLike,
        first: Scheme,
        estimator: str,
        marking: Marking,
        *,
        curved: bool,
        goal: object,
    ) -> None:
        if not isinstance(folder, str | PathLike):
            raise InputError(f"checkpoint must be the path of a folder, not {folder!r}")
        self._path = Path(folder).expanduser() / _NAME
        self._comm = first.mesh.comm
        self._first = first.marked_mesh
        fraction = getattr(marking, "fraction", None)
        symmetry = record_of(first.domain).symmetry
        self._version = storage.version_for(symmetry)
        self._settings = {
            "model": type(first.model).__name__,
            "degree": first.degree,
            "method": first.method,
            "estimator": estimator,
            "marking": f"{type(marking).__name__}({'' if fraction is None else float(fraction)})",
            **({"curved": True} if curved else {}),
            **({"goal": True} if goal else {}),
            **({"goals": list(goal)} if isinstance(goal, Mapping) else {}),
            **({"symmetry": str(symmetry)} if symmetry else {}),
        }
        record = record_of(first.domain).opened or record_of(first.domain)
        self._fingerprint = _fingerprint(domain_of(record.straight or record))
        with together(self._comm):
            run, self._arrays = self._load() if self._comm.rank == 0 else (None, {})
        run = self._comm.bcast(run)
        self.steps = _decoded(run) if run else ()
        self._norms: list[float] = run["norms"] if run else []
        self._choices: list[list[Any]] = [[c.method, c.degree] for c in _choices(run)]
        if run and "choices" not in run:
            self._choices = [[first.method, first.degree]] * len(self.steps)
        name = first._method_name or first.method
        self.steps = tuple(
            replace(step, method=method or name)
            for step, (method, _) in zip(self.steps, self._choices, strict=True)
        )
        self._prefixes = {len(self.steps) - 1: _LAST}
        self._legacy = _legacy_steps(run)
        if run:
            self._compare(run)
            self._prefixes = {run.get("best", 0): _BEST} | self._prefixes
        self.stored = sorted(number for number in self._prefixes if number > 0)

    def mesh(self, number: int) -> Refinable:
        """Rebuild the mesh of a stored step, once."""
        prefix = self._prefixes[number]
        keys = [key for key in self._arrays if key.startswith(prefix)]
        mesh = from_arrays(self._first, {k.removeprefix(prefix): self._arrays.pop(k) for k in keys})
        return _as_legacy(mesh) if number < self._legacy else mesh

    def recalled(self, number: int, again: History) -> History:
        """Give a step that was solved again its saved record, unless the result is another."""
        self._verify(number, again)
        old = self.steps[number]
        new = again.steps[-1]
        spots = getattr(again.estimate, "blind_spots", None) or ()
        if old.goal and 1.1 * old.goal.error < sum(spot.total for spot in spots):
            # An earlier release did not count them, and its bar must not stand.
            mended = replace(old, goal=new.goal, estimate=new.estimate, relative=new.relative)
            self.steps = (*self.steps[:number], mended, *self.steps[number + 1 :])
        steps = self.steps[: number + 1]
        return replace(again, steps=steps, goal=steps[-1].goal, goals=steps[-1].goals)

    def _verify(self, number: int, again: History) -> None:
        old = self.steps[number]
        new = again.steps[-1]
        norm = self._norms[number]
        scheme = scheme_of(again.solution)
        agreement = max(AGREEMENT, 10 * scheme._algebraic_error)
        if old.dofs != new.dofs or not abs(scheme.energy() - norm) <= agreement * norm:
            self._refuse("it is of another problem: the coefficients, loads or conditions differ")
        # A legacy step took its goal in 3D from one degree more, so only the bars need overlap.
        loose = number < self._legacy and scheme.dim == 3
        saved = {"": old.goal} if old.goal else old.goals
        found = again._by_goal()
        same = all(_agree(goal, found[name], agreement, loose) for name, goal in saved.items())
        if len(old._parts) != len(new._parts) or not same:
            self._refuse("it was made with another goal")
        errors = [step.errors.get("energy", 0) for step in (old, new)]
        if bool(old.errors) != bool(new.errors) or np.ptp(errors) > 1e-3 * errors[0] + 1e-5 * norm:
            self._refuse("it was made with another value of exact")

    def save(self, history: History, best: History) -> None:
        """Replace the file, in one move, by one with a further step."""
        scheme = scheme_of(history.solution)
        self._norms.append(scheme.energy())
        self._choices.append([scheme.method, scheme.degree])
        run: dict[str, Any] = {
            "settings": self._settings,
            "first_mesh": self._fingerprint,
            **_encoded(history.steps),
            "norms": self._norms,
            "legacy_steps": self._legacy,
        }
        if scheme._method_name:  # The scheme may have been chosen for the user.
            run["choices"] = self._choices
        meshes = {_LAST: history}
        if history.goal or history.goals:
            run["best"] = len(best.steps) - 1
            if 1 < len(best.steps) < len(history.steps):
                meshes[_BEST] = best
        arrays: dict[str, Any] = {
            prefix + key: array
            for prefix, result in meshes.items()
            for key, array in to_arrays(result.solution.domain).items()
        }
        with together(self._comm):
            if self._comm.rank == 0:
                with storage.replacing(self._path) as scratch, scratch.open("wb") as file:
                    np.savez(file, version=self._version, run=storage.encode(run), **arrays)

    def _load(self) -> tuple[dict[str, Any] | None, dict[str, NDArray]]:
        if not self._path.exists():
            return None, {}
        try:
            with self._path.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
                storage.check_version(int(archive["version"]), storage.VERSION)
                meshes = {key: archive[key] for key in archive if key.startswith((_LAST, _BEST))}
                return storage.decode(archive["run"]), meshes
        except InputError as error:
            self._refuse(str(error))
        except _DAMAGE as error:
            self._refuse(f"it is damaged, or no checkpoint ({error})")

    def _compare(self, run: dict[str, Any]) -> None:
        optional = dict.fromkeys(["goal", "goals", "curved", "symmetry"], False)
        for name, saved in (optional | run["settings"]).items():
            if saved != (given := self._settings.get(name, False)):
                self._refuse(f"its {name} is {saved!r}, not {given!r}")
        old = run["first_mesh"]
        new = self._fingerprint
        if old.keys() != new.keys() or not all(
            len(old[key]) == len(new[key])
            and np.allclose(old[key], new[key], rtol=0, atol=1e-7 * np.abs(new[key]).max())
            for key in new
        ):
            self._refuse("it started from another mesh, or from other regions or parts")

    def _refuse(self, why: str) -> NoReturn:
        raise InputError(
            f"cannot resume from '{self._path}': {why}. It was left as it is; "
            "to start anew, name another folder"
        )


def preview(folder: object, first: Refinable) -> tuple[Refinable, list[Choice]]:
    """Return the first mesh, and each step's scheme and degree, as a folder's run had them.

    Collective. `Checkpoint` refuses what cannot be read.
    """

    def read() -> tuple[int, list[Choice]]:
        try:
            path = Path(folder).expanduser() / _NAME  # type: ignore[arg-type]
            with path.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
                run = storage.decode(archive["run"])
            return _legacy_steps(run), _choices(run)
        except (AttributeError, TypeError, InputError, *_DAMAGE):
            return 0, []

    if folder is None or not isinstance(first, Refinable):
        return first, []
    legacy, choices = from_root(first.comm, read)
    return _as_legacy(first) if legacy else first, choices


def _legacy_steps(run: Mapping[str, Any] | None) -> int:
    """Count the first steps of a run that follow the old rules, which formats.md gives."""
    return run.get("legacy_steps", len(run["steps"])) if run else 0


def _as_legacy(mesh: Refinable) -> Refinable:
    return domain_of(replace(record_of(mesh), legacy=True)) if isinstance(mesh, Domain) else mesh


def _choices(run: Mapping[str, Any] | None) -> list[Choice]:
    """List those of a run. One that records none has its model's default scheme throughout."""
    if run is None:
        return []
    if "choices" not in run:
        return [Choice(None, None)] * len(run["steps"])
    return [Choice(method, degree) for method, degree in run["choices"]]


def _agree(old: Quantity, again: History, agreement: float, loose: bool) -> bool:
    """Tell whether a goal has come out as before or, loosely, whether the two bars overlap."""
    assert again.goal is not None
    allowed = old.error + again.goal.error if loose else 0.01 * old.error
    allowed += agreement * abs(old.value) + NOISE * again.estimate.terms.get("round-off", 0)
    return abs(old.value - again.goal.value) <= allowed


def _encoded(steps: Sequence[Step]) -> dict[str, Any]:
    """Keep what only several or composite goals need apart from the table of steps."""
    table = [asdict(step) for step in steps]
    composite = [{"goals": row.pop("goals"), "parts": row.pop("_parts")} for row in table]
    for row in table:
        del row["method"]
        if row["goal"] is None:
            del row["goal"]
    return {"steps": table} | ({"composite": composite} if steps[-1]._parts else {})


def _decoded(run: Mapping[str, Any]) -> tuple[Step, ...]:
    steps = []
    for number, row in enumerate(run["steps"]):
        step = Step(**row | {"goal": Quantity(**row["goal"]) if "goal" in row else None})
        if "composite" in run:
            more = run["composite"][number]
            goals = {name: Quantity(**goal) for name, goal in more["goals"].items()}
            step = replace(step, goals=goals, _parts=tuple(map(tuple, more["parts"])))
        steps.append(step)
    return tuple(steps)


def _fingerprint(domain: Domain) -> dict[str, list[float]]:
    """Condense a mesh and each of its groups into numbers that depend on no ordering."""
    mesh = domain.mesh
    d = domain.dim

    def sums(dim: int, entities: NDArray) -> list[float]:
        owned = entities[entities < geometry.owned(mesh, dim)]
        x = (geometry.midpoints(mesh, dim, owned)[:, :d] - domain.bounds[0]) / domain.diameter
        # One Fourier coefficient of the midpoints, at a wave vector that no lattice shares.
        phase = x @ np.sqrt([2000, 3000, 5000])[:d]
        mine = np.array([len(owned), np.cos(phase).sum(), np.sin(phase).sum()])
        return domain.comm.allreduce(mine).tolist()

    return {
        "bounds": domain.bounds.ravel().tolist(),
        "cells": sums(d, np.arange(geometry.owned(mesh, d))),
        **{f"region {key}": sums(d, domain.cells(key)) for key in domain.regions},
        **{f"part {key}": sums(d - 1, domain.facets(key)) for key in domain.parts},
    }
