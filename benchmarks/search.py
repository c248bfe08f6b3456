"""One search, s = 10 and I = 100,000, beside the literal search and a general k-d tree."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import cKDTree

from benchmarks.harness import Row, best_times, print_table
from streamvol.model.models import EXPOU, HESTON, OU, PAPER, Floats, Model
from streamvol.model.search.candidates import draw_candidates
from streamvol.model.search.search import FixedSearch
from streamvol.model.simulation import sample_path
from tests.support.literal import literal_search

WINDOW, ITERATIONS = 10, 100_000
LITERAL_SEARCHES = 10


def windows_of(model: Model, count: int) -> Floats:
    returns = np.abs(sample_path(model, PAPER, count + WINDOW - 1, 1).returns)
    return np.lib.stride_tricks.sliding_window_view(returns, WINDOW).copy()


def literal_job(windows: Floats, model: str = "expou"):
    generator, some = np.random.default_rng(0), windows[:LITERAL_SEARCHES]
    return lambda: [literal_search(window, PAPER, generator, ITERATIONS, model) for window in some]


def tree_job(windows: Floats):
    """The same nearest-neighbour query on the same candidates, with all the windows in one call."""
    sizes = draw_candidates(0, ITERATIONS, WINDOW)
    u, a, phi = np.log(sizes), np.log(windows / PAPER.m), 1 - PAPER.alpha
    norms = PAPER.k * np.linalg.norm(sizes, axis=1)
    tree = cKDTree(np.column_stack([u[:, 1:] - phi * u[:, :-1], norms]))
    points = np.column_stack([a[:, 1:] - phi * a[:, :-1], np.zeros(len(a))])
    return lambda: tree.query(points)[1]


def our_job(windows: Floats, model: Model):
    search = FixedSearch(model, WINDOW, ITERATIONS, 0)
    params = np.tile(PAPER[:3], (len(windows), 1))
    return lambda: search.winners(windows, params)


def measure() -> Iterator[Row]:
    windows = windows_of(EXPOU, 10_000)
    ours, tree = our_job(windows, EXPOU), tree_job(windows)
    assert (ours() == tree()).all()
    fast, general, literal = best_times(ours, tree, literal_job(windows))
    fast, general, literal = fast / len(windows), general / len(windows), literal / LITERAL_SEARCHES
    for beside, other, target in (("Literal NumPy", literal, 5000), ("cKDTree", general, 8)):
        times = f"{fast * 1e6:.1f} µs; {other * 1e6:,.0f} µs"
        yield Row("One search, expOU", beside, other / fast, times, at_least=target)

    for name, model in (("OU", OU), ("Heston", HESTON)):
        windows = windows_of(model, 20_000)[::40].copy()
        fast, literal = best_times(our_job(windows, model), literal_job(windows, model.name))
        fast, literal = fast / len(windows), literal / LITERAL_SEARCHES
        times = f"{fast * 1e6:.0f} µs; {literal * 1e6:,.0f} µs"
        yield Row(f"One search, {name}", "Literal NumPy", literal / fast, times, at_least=500)


if __name__ == "__main__":
    print_table(measure())
