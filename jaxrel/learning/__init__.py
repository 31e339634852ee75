"""Active learning: spend each call of the simulator where it tells most about Pf."""

from jaxrel.learning.ak import AK
from jaxrel.learning.criteria import EFF, UN, U
from jaxrel.learning.decomposition import variance_decomposition
from jaxrel.learning.learner import Learner
from jaxrel.learning.loop import learn
from jaxrel.learning.stopping import OnBetaBounds, OnBudget, OnCoV, OnCriterion
from jaxrel.learning.sur import SUR
from jaxrel.learning.vbagp import VbAGP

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
