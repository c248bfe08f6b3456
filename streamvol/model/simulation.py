"""Sample paths of a model, one step a bar."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from streamvol.model.models import Floats, Model, Params, compile_for

_LONGEST_RUN_IN = 2_000_000


class SamplePath(NamedTuple):
    """Bar t's log return is drawn with the volatility `sigma[t]` = f(`y[t]`)."""

    y: Floats
    sigma: Floats
    returns: Floats

    def closes(self, first: float = 100.0) -> Floats:
        growth: Floats = np.exp(np.cumsum(self.returns) - self.returns[0])
        return first * growth


def sample_path(
    model: Model, params: Params, bars: int, seed: int | tuple[int, ...], start: float | None = None
) -> SamplePath:
    """A path that goes on from Y = `start`, or else begins in the stationary distribution."""
    run_in = 0 if start is not None else int(min(4 / max(params.alpha, 1e-9), _LONGEST_RUN_IN))
    if start is None:
        start = model.f_inverse(params.m, params)
    generator = np.random.default_rng(seed)
    y, sigma = _steps_for(model)(float(start), params, generator.standard_normal(run_in + bars))
    y, sigma = y[run_in:], sigma[run_in:]
    return SamplePath(y, sigma, params.drift + sigma * generator.standard_normal(bars))


@cache
def _steps_for(model: Model) -> Callable[[float, Params, Floats], tuple[Floats, Floats]]:
    f, g, h = model.f, model.g, model.h

    def steps(y: float, p: Params, shocks: Floats) -> tuple[Floats, Floats]:
        path, sigma = np.empty(len(shocks)), np.empty(len(shocks))
        for t in range(len(shocks)):
            y += h(y, p) * shocks[t] - g(y, p)
            if not f(y, p) > 0:  # OU and Heston can step past zero, and are reflected there.
                y = -y
            path[t], sigma[t] = y, f(y, p)
        return path, sigma

    return compile_for(model, steps, allocates=True)
