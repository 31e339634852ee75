"""How Pf moves with a design, and the cheapest design that is reliable enough."""

from jaxrel.analysis.optimize import optimize
from jaxrel.analysis.sensitivity import sensitivity

__all__ = ["optimize", "sensitivity"]
