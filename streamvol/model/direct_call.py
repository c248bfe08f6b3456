"""Calling a kernel without numba's look at each argument, which costs more than one bar does."""

from collections.abc import Callable
from typing import Any


class DirectCall:
    """Use `run` in place of a kernel, only where its arguments' types and layouts never change."""

    def __init__(self, kernel: Any) -> None:
        self._kernel = kernel
        self.run: Callable[..., Any] = self._run_and_learn

    def _run_and_learn(self, *arguments: Any) -> Any:
        result = self._kernel(*arguments)
        # With several forms, it is not known which one that call took. With numba off it has none.
        forms = getattr(self._kernel, "signatures", [])
        self.run = self._kernel.get_overload(forms[0]) if len(forms) == 1 else self._kernel
        return result
