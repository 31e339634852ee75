"""Active learning: spend each call of the simulator where it tells most about Pf."""

from jaxrel.learning.criteria.pointwise import EFF, UN, U
from jaxrel.learning.gp.decomposition import variance_decomposition
from jaxrel.learning.learner import Learner
from jaxrel.learning.run import learn
from jaxrel.learning.stopping import OnBetaBounds, OnBudget, OnCoV, OnCriterion
from jaxrel.learning.strategies.ak import AK
from jaxrel.learning.strategies.sur import SUR
from jaxrel.learning.strategies.vbagp import VbAGP

__all__ = [
    "AK",
    "EFF",
    "SUR",
    "UN",
    "Learner",
    "OnBetaBounds",
    "OnBudget",
    "OnCoV",
    "OnCriterion",
    "U",
    "VbAGP",
    "learn",
    "variance_decomposition",
]
