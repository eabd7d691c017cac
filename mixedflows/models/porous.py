"""The base of the models of flow through a porous medium."""

from dataclasses import dataclass
from typing import ClassVar

from mixedflows.conditions import Condition, Flux, Pressure
from mixedflows.data.values import Range, check
from mixedflows.models.base import Model


@dataclass(frozen=True, kw_only=True)
class PorousModel(Model):
    """A model of flow through a medium with a permeability."""

    conditions: ClassVar[tuple[type[Condition], ...]] = (Flux, Pressure)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in "viscosity", "permeability":
            check(name, getattr(self, name), Range.POSITIVE)
