"""The types of what compiled steps pass around. Outside `jit`, NumPy often makes them."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

from jaxrel.problems.standard import Points
from jaxrel.problems.systems import Components

Flag: TypeAlias = Bool[Array, ""] | np.bool_ | bool
Number: TypeAlias = Float[Array, ""] | float
# Which rows of a batch count.
Mask: TypeAlias = Bool[Array, " n"] | Bool[np.ndarray, " n"]
# The data of the key that a `g(x, key)` gets at each row.
Seeds: TypeAlias = UInt32[Array, "n 2"] | None
# A traced `g`: from one point to its margin and, for a system, its components.
LimitState: TypeAlias = Callable[[Points], tuple[Float[Array, ""], Components | None]]
