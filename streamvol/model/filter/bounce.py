"""Bid-ask bounce: noise in each close, which the next return takes back.

Returns in deviations then follow z = e - θ e₋₁. θ is learned by recursive maximum likelihood.
"""

import math

import numpy as np

from streamvol.model.jit import Record, inner

BOUNCE = np.dtype(
    [(name, "<f8") for name in ("theta", "error", "slope", "information", "bars", "share")]
)

# Sources for all constants: docs/background/filter.md, "Constants".
_MAX_DEVIATIONS = 4.0
_MEMORY = 3000  # Bars.
_PRIOR_INFORMATION = 20.0
_THETA_RANGE = (-0.5, 0.95)
_LEAST_THETA, _LEAST_ERRORS = 0.1, 3.5  # Less is chance, or the slight reversal of any market.
_RAMP = 0.05  # From there, θ counts in full over this much more.


@inner
def learn_bounce(bounce: Record, deviations: float) -> None:
    """Update θ, and `share`: the part of one bar's variance that does not add up over bars."""
    theta = bounce["theta"]
    slope = bounce["slope"] = bounce["error"] + theta * bounce["slope"]
    error = min(max(deviations, -_MAX_DEVIATIONS), _MAX_DEVIATIONS) + theta * bounce["error"]
    bounce["error"], bounce["bars"] = error, min(bounce["bars"] + 1, _MEMORY)
    bounce["information"] += slope * slope - bounce["information"] / _MEMORY
    theta -= error * slope / (bounce["information"] + _PRIOR_INFORMATION)
    theta = bounce["theta"] = min(max(theta, _THETA_RANGE[0]), _THETA_RANGE[1])
    least = max(_LEAST_THETA, _LEAST_ERRORS / math.sqrt(bounce["bars"]))
    credibility = min(max((theta - least) / _RAMP, 0.0), 1.0)
    bounce["share"] = credibility * 2 * theta / (1 + theta * theta)
