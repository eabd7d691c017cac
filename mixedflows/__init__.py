"""Adaptive mixed finite elements for viscous and porous-media flow, on FEniCSx.

The names below and those of `mixedflows.extend` are public. All other modules are private.
"""

from mixedflows import _environment  # noqa: F401  # isort: skip  # It must run first.
from mixedflows import goals
from mixedflows.adaptivity.history import History, Step
from mixedflows.adaptivity.loop import adapt
from mixedflows.adaptivity.marking import Doerfler, Maximum, Uniform
from mixedflows.conditions import Flux, Leaky, Outlet, Pressure, PseudoTraction, Slip, Velocity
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
from mixedflows.models.rheology import CarreauYasuda, PowerLaw, Rheology
from mixedflows.models.stokes import Stokes
from mixedflows.models.viscosity import Carreau
from mixedflows.models.well import Well
from mixedflows.output.files import write
from mixedflows.output.plots import plot
from mixedflows.polygons.mesh import PolygonMesh
from mixedflows.readers.entry import read_mesh
from mixedflows.solution import Solution, errors, solve

# These modules register the schemes and the estimators, and export nothing.
# isort: split
import mixedflows.estimators.hdg
import mixedflows.estimators.porous.brinkman_darcy
import mixedflows.estimators.porous.darcy
import mixedflows.estimators.pseudostress.convective
import mixedflows.estimators.pseudostress.nonlinear
import mixedflows.estimators.pseudostress.stokes
import mixedflows.guaranteed.viscous.bound  # noqa: F401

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
    "Flux",
    "Grid",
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
    "plot",
    "read_mesh",
    "rectangle",
    "solve",
    "sphere",
    "write",
]
