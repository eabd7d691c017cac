"""The file from which an adaptive run resumes. docs/checkpoints.md describes its layout."""

import zipfile
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from mixedflows.adaptivity.history import History, Step
from mixedflows.adaptivity.marking import Marking
from mixedflows.domain import geometry, storage
from mixedflows.domain.domain import Domain, domain_of, record_of
from mixedflows.domain.protocol import Refinable, from_arrays, to_arrays
from mixedflows.exceptions import InputError
from mixedflows.goals.quantity import Quantity
from mixedflows.parallel import together
from mixedflows.schemes.base import Scheme
from mixedflows.solution import scheme_of

VERSION = 1

AGREEMENT = 1e-6
"""Two solutions whose energy norms are this close count as those of one problem."""

_MESH = "mesh/"


class Checkpoint:
    """The saved state of one run: its steps and its last mesh. All methods are collective.

    A model may hold any Python function, so it is neither stored nor compared. The problem is
    recognised by its solution instead, on the first mesh and on the last.

    Attributes:
        steps: The steps that were found in the folder.
    """

    def __init__(
        self,
        folder: str | PathLike,
        first: Scheme,
        estimator: str,
        marking: Marking,
        *,
        curved: bool,
        goal: bool,
    ) -> None:
        if not isinstance(folder, str | PathLike):
            raise InputError(f"checkpoint must be the path of a folder, not {folder!r}")
        self._path = Path(folder).expanduser() / "checkpoint.npz"
        self._comm, self._first = first.mesh.comm, first.marked_mesh
        fraction = getattr(marking, "fraction", None)
        self._settings = {
            "model": type(first.model).__name__,
            "degree": first.degree,
            "method": first.method,
            "estimator": estimator,
            "marking": f"{type(marking).__name__}({'' if fraction is None else float(fraction)})",
            **({"curved": True} if curved else {}),
            **({"goal": True} if goal else {}),
        }
        straight = record_of(first.domain).straight
        self._fingerprint = _fingerprint(domain_of(straight) if straight else first.domain)
        with together(self._comm):
            run, self._arrays = self._load() if self._comm.rank == 0 else (None, {})
        run = self._comm.bcast(run)
        self.steps = tuple(map(_decoded, run["steps"])) if run else ()
        self._norms: list[float] = run["norms"] if run else []
        if run:
            self._compare(run)

    def last_mesh(self) -> Refinable:
        """Rebuild the mesh of the last saved step."""
        arrays, self._arrays = self._arrays, {}
        return from_arrays(self._first, arrays)

    def verify(self, number: int, again: History) -> None:
        """Refuse to go on unless solving a saved step again has given the same result."""
        old, new, norm = self.steps[number], again.steps[-1], self._norms[number]
        difference = abs(scheme_of(again.solution).energy() - norm)
        if old.dofs != new.dofs or not difference <= AGREEMENT * norm:
            self._refuse("it is of another problem: the coefficients, loads or conditions differ")
        if old.goal and new.goal:
            allowed = AGREEMENT * abs(old.goal.value) + 0.01 * old.goal.error
            if not abs(old.goal.value - new.goal.value) <= allowed + 1e-3 * new.estimate:
                self._refuse("it was made with another goal")
        errors = [step.errors.get("energy", 0) for step in (old, new)]
        if bool(old.errors) != bool(new.errors) or np.ptp(errors) > 1e-3 * errors[0] + 1e-5 * norm:
            self._refuse("it was made with another value of exact")

    def save(self, history: History) -> None:
        """Replace the file, in one move, by one with a further step."""
        self._norms.append(scheme_of(history.solution).energy())
        run = {
            "settings": self._settings,
            "first_mesh": self._fingerprint,
            "steps": [_encoded(step) for step in history.steps],
            "norms": self._norms,
        }
        arrays = to_arrays(history.solution.domain)
        with together(self._comm):
            if self._comm.rank == 0:
                mesh: dict[str, Any] = {_MESH + key: array for key, array in arrays.items()}
                with storage.replacing(self._path) as scratch, scratch.open("wb") as file:
                    np.savez(file, version=VERSION, run=storage.encode(run), **mesh)

    def _load(self) -> tuple[dict[str, Any] | None, dict[str, NDArray]]:
        if not self._path.exists():
            return None, {}
        try:
            with self._path.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
                storage.check_version(int(archive["version"]), VERSION)
                mesh = {k.removeprefix(_MESH): archive[k] for k in archive if k.startswith(_MESH)}
                return storage.decode(archive["run"]), mesh
        except InputError as error:
            self._refuse(str(error))
        except (OSError, EOFError, KeyError, RuntimeError, ValueError, zipfile.BadZipFile) as error:
            self._refuse(f"it is damaged, or no checkpoint ({error})")

    def _compare(self, run: dict[str, Any]) -> None:
        for name, saved in ({"goal": False, "curved": False} | run["settings"]).items():
            if saved != (given := self._settings.get(name, False)):
                self._refuse(f"its {name} is {saved!r}, not {given!r}")
        old, new = run["first_mesh"], self._fingerprint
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


def _encoded(step: Step) -> dict[str, Any]:
    return {name: value for name, value in asdict(step).items() if name != "goal" or value}


def _decoded(step: dict[str, Any]) -> Step:
    if "goal" in step:
        step = step | {"goal": Quantity(**step["goal"])}
    return Step(**step)


def _fingerprint(domain: Domain) -> dict[str, list[float]]:
    """Condense a mesh and each of its groups into numbers that depend on no ordering."""
    mesh, d = domain.mesh, domain.dim

    def sums(dim: int, entities: NDArray) -> list[float]:
        owned = entities[entities < geometry.owned(mesh, dim)]
        x = (geometry.midpoints(mesh, dim, owned)[:, :d] - domain.bounds[0]) / domain.diameter
        phase = x @ np.sqrt([2000, 3000, 5000])[:d]
        mine = np.array([len(owned), np.cos(phase).sum(), np.sin(phase).sum()])
        return domain.comm.allreduce(mine).tolist()

    return {
        "bounds": domain.bounds.ravel().tolist(),
        "cells": sums(d, np.arange(geometry.owned(mesh, d))),
        **{f"region {key}": sums(d, domain.cells(key)) for key in domain.regions},
        **{f"part {key}": sums(d - 1, domain.facets(key)) for key in domain.parts},
    }
