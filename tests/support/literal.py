"""The paper's search as it is written there, in plain NumPy: slow, obvious, and the reference."""

import numpy as np

# f⁻¹, g and h, written out again so that a slip in the product's own cannot hide.
FUNCTIONS = {
    "expou": (lambda s, p: np.log(s / p.m), lambda y, p: p.alpha * y, lambda y, p: p.k),
    "ou": (lambda s, p: s, lambda y, p: p.alpha * (y - p.m), lambda y, p: p.k * p.m),
    "heston": (
        lambda s, p: s**2,
        lambda y, p: p.alpha * (y - p.m**2),
        lambda y, p: 2 * p.k * p.m * np.sqrt(y),
    ),
}


def literal_costs(returns, draws, params, functions=FUNCTIONS["expou"]):
    """Each candidate's cost and its path of Y."""
    f_inverse, g, h = functions
    y = f_inverse(np.abs(returns / draws), params)
    shocks = (np.diff(y, axis=1) + g(y[:, :-1], params)) / h(y[:, :-1], params)
    return (draws**2).sum(axis=1) + (shocks**2).sum(axis=1), y


def literal_estimate(returns, draws, params, functions=FUNCTIONS["expou"]):
    """Ŷ(t): the last Y of the cheapest candidate."""
    costs, y = literal_costs(returns, draws, params, functions)
    return y[costs.argmin(), -1]


def literal_search(returns, params, generator, iterations=100_000, model="expou"):
    """One estimate from fresh draws. This is the baseline of the speed benchmarks."""
    draws = generator.standard_normal((iterations, len(returns)))
    return literal_estimate(returns, draws, params, FUNCTIONS[model])
