"""What a model written outside the package builds on. See "Adding a model" in the manual."""

from mixedflows.data.values import Range, check
from mixedflows.discrete.scheme import Scheme
from mixedflows.estimators.estimate import estimator
from mixedflows.estimators.residuals import Residuals
from mixedflows.models.base import Model
from mixedflows.solvers.problem import Problem

__all__ = ["Model", "Problem", "Range", "Residuals", "Scheme", "check", "estimator"]
