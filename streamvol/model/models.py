"""Stochastic volatility models: dX = f(Y) dW₁ and dY = -g(Y) dt + h(Y) dW₂."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple, Self

import numpy as np
from numba.extending import is_jitted, register_jitable
from numpy.typing import NDArray

from streamvol.model.jit import allocating_kernel, kernel, uncached_kernel

Floats = NDArray[np.float64]


class Params(NamedTuple):
    """A model's constants for one step of time. They mean the same in every shipped model.

    Args:
        m: The normal level of volatility.
        alpha: The rate of return to that level.
        k: The volatility of volatility, as a fraction of it, at that level.
        drift: The mean log return.

    Example:
        >>> import streamvol
        >>> daily = streamvol.Params(m=0.01, alpha=0.02, k=0.1)
        >>> daily.over(4).m
        0.02
    """

    m: float
    alpha: float
    k: float
    drift: float = 0.0

    def over(self, steps: float) -> Self:
        """The same process, seen once in this many steps."""
        root = math.sqrt(steps)
        alpha = self.alpha if steps == 1 else 1 - (1 - self.alpha) ** steps
        return type(self)(self.m * root, alpha, self.k * root, self.drift * steps)


PAPER = Params(m=7.5e-3, alpha=1.82e-3, k=4.7e-2)

Function = Callable[[float, Params], float]


@dataclass(frozen=True)
class Model:
    """Four functions of one number and the `Params`, in Python that numba can compile.

    `f(y, p)` is the volatility, `f_inverse(sigma, p)` undoes it, `g(y, p)` pulls Y back, and
    `h(y, p)` scales Y's shocks. `name` is recorded with the results.

    Example:
        >>> import math, streamvol
        >>> cubic = streamvol.Model(
        ...     f=lambda y, p: p.m * math.exp(y),
        ...     g=lambda y, p: p.alpha * y**3,
        ...     h=lambda y, p: p.k,
        ...     f_inverse=lambda sigma, p: math.log(sigma / p.m),
        ... )
        >>> cubic.f(0.0, streamvol.Params(m=0.01, alpha=0.02, k=0.1))
        0.01
    """

    f: Function
    g: Function
    h: Function
    f_inverse: Function
    name: str = "custom"


def _expou_f(y: float, p: Params) -> float:
    return p.m * math.exp(y)


def _expou_f_inverse(sigma: float, p: Params) -> float:
    return math.log(sigma / p.m)


def _expou_g(y: float, p: Params) -> float:
    return p.alpha * y


def _expou_h(y: float, p: Params) -> float:
    return p.k


def _ou_f(y: float, p: Params) -> float:
    return y


def _ou_g(y: float, p: Params) -> float:
    return p.alpha * (y - p.m)


def _ou_h(y: float, p: Params) -> float:
    return p.k * p.m


def _heston_f(y: float, p: Params) -> float:
    return np.sqrt(y)  # type: ignore[no-any-return]


def _heston_f_inverse(sigma: float, p: Params) -> float:
    return sigma * sigma


def _heston_g(y: float, p: Params) -> float:
    return p.alpha * (y - p.m * p.m)


def _heston_h(y: float, p: Params) -> float:
    return 2 * p.k * p.m * np.sqrt(y)  # type: ignore[no-any-return]


EXPOU = Model(_expou_f, _expou_g, _expou_h, _expou_f_inverse, "expou")
OU = Model(_ou_f, _ou_g, _ou_h, _ou_f, "ou")
HESTON = Model(_heston_f, _heston_g, _heston_h, _heston_f_inverse, "heston")
MODELS = {model.name: model for model in (EXPOU, OU, HESTON)}


def compile_for(
    model: Model, function: Callable[..., Any], allocates: bool = False
) -> Callable[..., Any]:
    """Compile a closure over the model's functions."""
    for part in (model.f, model.g, model.h, model.f_inverse):
        _make_callable_from_kernels(part)
    if model not in MODELS.values():
        return uncached_kernel(function)
    return allocating_kernel(function) if allocates else kernel(function)


@cache
def _make_callable_from_kernels(function: Function) -> None:
    # A plain function in a closure has a stable cache key, and a compiled one does not.
    if not is_jitted(function):
        register_jitable(error_model="numpy")(function)
