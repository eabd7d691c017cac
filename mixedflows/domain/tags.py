"""Labels and names of the cells, or of the facets, of a mesh."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Self

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from mixedflows.exceptions import InputError, listing

UNLABELLED = np.iinfo(np.int32).min
"""The label of an element that is in no group."""

type Key = str | int
"""The name or the integer label of a region or part."""


@dataclass(frozen=True, eq=False)
class Tags:
    """The labels that each entity carries.

    Groups may overlap, so an entity holds a code for a whole set of labels. One integer an entity
    is then all that refinement and files have to carry along.

    Attributes:
        noun: What messages call a group: "region" or "part".
        codes: For each local entity, ghosts included, an index into `table`.
        table: The labels that each code stands for, the same on all ranks. Code 0 has none.
        names: The label of each named group. A group may be vacant, as is a side of an image that
            no pore reaches: its name is known, and stands for `UNLABELLED`, but is not listed.
    """

    noun: str
    codes: NDArray[np.int32]
    table: tuple[tuple[int, ...], ...]
    names: Mapping[str, int]

    @classmethod
    def empty(cls, noun: str, size: int) -> Self:
        """Make the tags of `size` entities that are in no group."""
        return cls(noun, np.zeros(size, dtype=np.int32), ((),), {})

    @property
    def labels(self) -> list[int]:
        """Every label in use, in increasing order."""
        return sorted(set().union(*self.table))

    @property
    def keys(self) -> list[Key]:
        """Every group: by its name if it has one, else by its label."""
        names = [name for name, label in self.names.items() if label != UNLABELLED]
        named = set(self.names.values())
        return [*names, *(label for label in self.labels if label not in named)]

    @property
    def last_labels(self) -> NDArray[np.int32]:
        """For each entity the label that it was given last, or 0 if it has none."""
        return np.array([0, *(labels[-1] for labels in self.table[1:])], np.int32)[self.codes]

    def __contains__(self, key: object) -> bool:
        if isinstance(key, str):
            return key in self.names
        return isinstance(key, int | np.integer) and key in self.labels

    def codes_of(self, key: Key | tuple[Key, ...]) -> set[int]:
        """Return the codes that make up a group, or a tuple of groups."""
        if isinstance(key, tuple):
            return set().union(*map(self.codes_of, key))
        if key not in self:
            raise InputError(
                f"unknown {self.noun} {key!r}; the domain's {self.noun}s are: {listing(self.keys)}"
            )
        label = self.names[key] if isinstance(key, str) else key
        return {code for code, labels in enumerate(self.table) if label in labels}

    def mask(self, key: Key | tuple[Key, ...]) -> NDArray[np.bool_]:
        """Flag the local entities of a group, or of a tuple of groups."""
        return np.isin(self.codes, list(self.codes_of(key)))

    def pruned(self, comm: MPI.Comm = MPI.COMM_SELF) -> Self:
        """Forget the groups that no entity is in, on any of some ranks. Vacant names stay."""
        used = comm.allreduce(np.bincount(self.codes, minlength=len(self.table))) > 0
        used[0] = True
        table = tuple(labels for labels, keep in zip(self.table, used, strict=True) if keep)
        labels = {UNLABELLED}.union(*table)
        return replace(
            self,
            codes=(np.cumsum(used) - 1).astype(np.int32)[self.codes],
            table=table,
            names={name: label for name, label in self.names.items() if label in labels},
        )

    def knowing(self, names: Iterable[str]) -> Self:
        """Add, as vacant groups, those of some names that are unknown."""
        vacant = {name: UNLABELLED for name in names if name not in self.names}
        return replace(self, names={**self.names, **vacant})

    def with_group(
        self, comm: MPI.Comm, members: NDArray[np.bool_], label: int, name: str | None = None
    ) -> Self:
        """Give the flagged entities one more label. They stay in the groups that they are in."""
        # Code c splits into 2 c, outside the group, and 2 c + 1, inside. Unused ones are dropped.
        split = 2 * self.codes + members
        used = comm.allreduce(np.bincount(split, minlength=2 * len(self.table))) > 0
        used[0] = True
        both = [labels + extra for labels in self.table for extra in ((), (label,))]
        return replace(
            self,
            codes=(np.cumsum(used) - 1).astype(np.int32)[split],
            table=tuple(labels for labels, keep in zip(both, used, strict=True) if keep),
            names=self.names if name is None else {**self.names, name: label},
        )
