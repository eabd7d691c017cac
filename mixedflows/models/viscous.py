"""What the models of viscous flow share."""

from dataclasses import dataclass

from mixedflows.conditions import Outlet, Pressure, PseudoTraction, Slip, Velocity
from mixedflows.models.base import Model


@dataclass(frozen=True, kw_only=True)
class ViscousModel(Model):
    """A model of viscous flow."""

    conditions = (Velocity, Outlet, PseudoTraction, Slip, Pressure)
