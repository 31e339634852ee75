"""How Pf moves with a design, and the cheapest design that is reliable enough."""

from jaxrel.design.optimize import optimize
from jaxrel.design.sensitivity import sensitivity

__all__ = ["optimize", "sensitivity"]
