"""From Pf to a decision: what moves it, what a test changes, and which design or factors serve."""

from jaxrel.analysis.codes.calibration import calibrate
from jaxrel.analysis.codes.combinations import turkstra
from jaxrel.analysis.codes.factors import partial_factors
from jaxrel.analysis.contours import contour
from jaxrel.analysis.derivative import derivative
from jaxrel.analysis.fragilities.curve import fragility
from jaxrel.analysis.importance.information import value_of_information
from jaxrel.analysis.importance.sobol import sobol_indices
from jaxrel.analysis.optimization.optimize import optimize
from jaxrel.analysis.passage.first_passage import first_passage
from jaxrel.analysis.sensitivity import sensitivity
from jaxrel.estimators.updating.update import update

__all__ = [
    "calibrate",
    "contour",
    "derivative",
    "first_passage",
    "fragility",
    "optimize",
    "partial_factors",
    "sensitivity",
    "sobol_indices",
    "turkstra",
    "update",
    "value_of_information",
]
