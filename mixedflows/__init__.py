"""Adaptive mixed finite elements for viscous and porous-media flow, on FEniCSx.

The names below and those of `mixedflows.extend` are public. All other modules are private.
"""

import mixedflows.runtime.environment  # isort: skip  # It must run first.
from mixedflows import goals
from mixedflows.adaptivity.history import History, Step
from mixedflows.adaptivity.loop import adapt
from mixedflows.adaptivity.marking import Doerfler, Maximum, Uniform
from mixedflows.conditions import (
    FlowRate,
    Flux,
    Leaky,
    Outlet,
    Pressure,
    PseudoTraction,
    Resistance,
    Slip,
    Velocity,
)
from mixedflows.data.grid import Grid
from mixedflows.domain.builders import box, from_cells, rectangle
from mixedflows.domain.domain import Domain
from mixedflows.domain.shapes import cylinder, sphere
from mixedflows.estimators.estimate import Estimate, estimate
from mixedflows.exceptions import ConvergenceError, InputError
from mixedflows.goals.quantity import Quantity
from mixedflows.guaranteed.brackets import bounds, flux_bounds
from mixedflows.models.base import Exact
from mixedflows.models.brinkman_darcy import BrinkmanDarcy
from mixedflows.models.brinkman_forchheimer import BrinkmanForchheimer
from mixedflows.models.darcy import Darcy
from mixedflows.models.flow import Flow
from mixedflows.models.nonlinear_brinkman import NonlinearBrinkman
from mixedflows.models.rheology import CarreauYasuda, HerschelBulkley, PowerLaw, Rheology
from mixedflows.models.stokes import Stokes
from mixedflows.models.viscosity import Carreau
from mixedflows.models.well import Well
from mixedflows.output.files import write
from mixedflows.output.plots import plot
from mixedflows.polygons.mesh import PolygonMesh
from mixedflows.readers.entry import read_mesh
from mixedflows.solution import Solution, errors, solve
from mixedflows.upscaling import permeability

# These modules register the schemes, their estimators and their bounds, and export nothing.
# isort: split
import mixedflows.guaranteed.assessor
import mixedflows.guaranteed.viscous.bound
import mixedflows.schemes.brinkman_darcy.estimator
import mixedflows.schemes.choice
import mixedflows.schemes.darcy.estimator
import mixedflows.schemes.hdg.estimator
import mixedflows.schemes.pseudostress.estimators.convective
import mixedflows.schemes.pseudostress.estimators.nonlinear
import mixedflows.schemes.pseudostress.estimators.stokes
import mixedflows.schemes.taylor_hood.error_bar
import mixedflows.schemes.vem.estimator  # noqa: F401

__version__ = "0.2.0"

__all__ = [
    "BrinkmanDarcy",
    "BrinkmanForchheimer",
    "Carreau",
    "CarreauYasuda",
    "ConvergenceError",
    "Darcy",
    "Doerfler",
    "Domain",
    "Estimate",
    "Exact",
    "Flow",
    "FlowRate",
    "Flux",
    "Grid",
    "HerschelBulkley",
    "History",
    "InputError",
    "Leaky",
    "Maximum",
    "NonlinearBrinkman",
    "Outlet",
    "PolygonMesh",
    "PowerLaw",
    "Pressure",
    "PseudoTraction",
    "Quantity",
    "Resistance",
    "Rheology",
    "Slip",
    "Solution",
    "Step",
    "Stokes",
    "Uniform",
    "Velocity",
    "Well",
    "adapt",
    "bounds",
    "box",
    "cylinder",
    "errors",
    "estimate",
    "flux_bounds",
    "from_cells",
    "goals",
    "permeability",
    "plot",
    "read_mesh",
    "rectangle",
    "solve",
    "sphere",
    "write",
]
