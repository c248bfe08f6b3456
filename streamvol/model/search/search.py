"""The random search, on whichever path serves the model."""

from functools import lru_cache, partial

import numpy as np
from numpy.typing import NDArray

from streamvol.model.models import EXPOU, HESTON, OU, Floats, Model
from streamvol.model.search.candidates import draw_candidates, filled_leaves, similar_leaves
from streamvol.model.search.expou_index import build_index, query_for
from streamvol.model.search.power_index import build_power_index, query_power_index
from streamvol.model.search.scan import WIDTH, build_leaves, scan_for

_POWERS = {OU: 1, HESTON: 2}  # Of σ, that make Y.


class FixedSearch:
    """Every bar chooses from one set of candidates. Safe to share between threads."""

    def __init__(self, model: Model, window: int, iterations: int, seed: int) -> None:
        sizes = draw_candidates(seed, iterations, window)
        self._last_sizes = sizes[:, -1].copy()
        if model == EXPOU:
            self._query = query_for(build_index(sizes))
        elif model in _POWERS:
            self._query = partial(query_power_index, build_power_index(sizes, _POWERS[model]))
        else:
            members = similar_leaves(np.diff(np.log(sizes), axis=1).T, WIDTH)
            self._query = partial(scan_for(model), build_leaves(sizes, members))

    def winners(self, windows: Floats, params: Floats) -> NDArray[np.int64]:
        """The cheapest candidate, for each row of absolute returns and of (m, α, k)."""
        winners = np.empty(len(windows), np.int64)
        self._query(windows, params, winners)
        return winners

    def last_sizes(self, windows: Floats, params: Floats, bars: NDArray[np.int64]) -> Floats:
        """The last |ε| of each window's winner."""
        if len(self._last_sizes) == 1:  # Books and backtests, which read no search, ask for one.
            return self._last_sizes.repeat(len(windows))
        return self._last_sizes[self.winners(windows, params)]


class FreshSearch:
    """The paper to the letter: new candidates for every bar, from the seed and the bar's number."""

    def __init__(self, model: Model, window: int, iterations: int, seed: int) -> None:
        self._draw = partial(draw_candidates, seed, iterations, window)
        self._members = filled_leaves(np.arange(iterations), WIDTH)
        self._scan = scan_for(model)

    def last_sizes(self, windows: Floats, params: Floats, bars: NDArray[np.int64]) -> Floats:
        found, winner = np.empty(len(windows)), np.empty(1, np.int64)
        for row, bar in enumerate(bars.tolist()):
            sizes, one = self._draw(bar), slice(row, row + 1)
            self._scan(build_leaves(sizes, self._members), windows[one], params[one], winner)
            found[row] = sizes[winner[0], -1]
        return found


@lru_cache(maxsize=4)
def search_for(
    model: Model, window: int, iterations: int, seed: int, fresh_draws: bool
) -> FixedSearch | FreshSearch:
    """Engines with the same settings share one set of candidates."""
    return (FreshSearch if fresh_draws else FixedSearch)(model, window, iterations, seed)
