"""What the models of viscous flow share."""

from dataclasses import dataclass
from typing import ClassVar

from mixedflows.conditions import Condition, Outlet, Pressure, PseudoTraction, Slip, Velocity
from mixedflows.models.base import Model


@dataclass(frozen=True, kw_only=True)
class ViscousModel(Model):
    """A model of viscous flow."""

    conditions: ClassVar[tuple[type[Condition], ...]] = (
        Velocity,
        Outlet,
        PseudoTraction,
        Slip,
        Pressure,
    )
