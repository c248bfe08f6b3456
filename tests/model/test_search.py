"""One contract for every model's search: it picks the winner of the literal scan."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamvol.model.models import EXPOU, MODELS, PAPER, Model, Params
from streamvol.model.search.candidates import draw_candidates, filled_leaves, similar_leaves
from streamvol.model.search.expou_index import build_index, query_for
from streamvol.model.search.lanes import LANES
from streamvol.model.search.power_index import build_power_index, query_power_index
from streamvol.model.search.scan import WIDTH, build_leaves, scan_for
from streamvol.model.search.search import FixedSearch, FreshSearch
from tests.support.literal import FUNCTIONS, literal_costs

# σ = m (1 + Y)², with a cubic pull and shocks that grow with Y: nothing like the shipped ones.
OWN = Model(
    f=lambda y, p: p.m * (1 + y) ** 2,
    g=lambda y, p: p.alpha * (y + y**3),
    h=lambda y, p: p.k * math.sqrt(1 + y * y),
    f_inverse=lambda sigma, p: math.sqrt(sigma / p.m) - 1,
)
OWN_LITERAL = (
    lambda sigma, p: np.sqrt(sigma / p.m) - 1,
    lambda y, p: p.alpha * (y + y**3),
    lambda y, p: p.k * np.sqrt(1 + y**2),
)
CONTRACT = {name: (model, FUNCTIONS[name]) for name, model in MODELS.items()}
CONTRACT["own"] = (OWN, OWN_LITERAL)


def powers_of_ten(low, high):
    return st.floats(low, high).map(lambda exponent: 10**exponent)


parameters = st.builds(
    Params, powers_of_ten(-6, 0), powers_of_ten(-9, -0.001), powers_of_ten(-4, 1)
)
# A zero return reaches the search as a floor, which can be as small as a price's last digit.
sizes = st.one_of(powers_of_ten(-3.5, -1), st.sampled_from([1e-17, 1e-8, 2.5e-5, 0.25, 1400.0]))


def assert_literal_winners(search, candidates, windows, params, functions):
    winners = search.winners(windows, np.tile(params[:3], (len(windows), 1)))
    for window, winner in zip(windows, winners, strict=True):
        costs, _ = literal_costs(window, candidates, params, functions)
        # The two sum in different orders, so costs equal to rounding are a tie.
        assert winner == costs.argmin() or costs[winner] == pytest.approx(costs.min(), rel=1e-12)


@pytest.mark.parametrize("name", CONTRACT)
@settings(max_examples=80)
@given(
    data=st.data(),
    params=parameters,
    window=st.integers(2, 16),
    iterations=st.sampled_from([1, 2, LANES - 1, LANES, WIDTH, WIDTH + 1, LANES**2 + 1, 9000]),
    seed=st.integers(0, 2**63 - 1),
)
def test_the_winner_is_that_of_the_literal_scan(name, data, params, window, iterations, seed):
    model, functions = CONTRACT[name]
    rows = st.lists(st.lists(sizes, min_size=window, max_size=window), min_size=1, max_size=4)
    search = FixedSearch(model, window, iterations, seed)
    candidates = draw_candidates(seed, iterations, window)
    assert_literal_winners(search, candidates, np.array(data.draw(rows)), params, functions)


@pytest.mark.parametrize("name", CONTRACT)
def test_the_winner_is_literal_at_the_papers_size(name):
    model, functions = CONTRACT[name]
    windows = np.abs(np.random.default_rng(1).standard_t(4, (12, 10))) * PAPER.m
    candidates = draw_candidates(0, 100_000, 10)
    assert_literal_winners(
        FixedSearch(model, 10, 100_000, 0), candidates, windows, PAPER, functions
    )


def indexed_winners(name, candidates, windows, params):
    winners = np.empty(len(windows), np.int64)
    if name == "expou":
        query_for(build_index(candidates))(windows, params, winners)
    else:
        index = build_power_index(candidates, {"ou": 1, "heston": 2}[name])
        query_power_index(index, windows, params, winners)
    return winners.tolist()


def scanned_winners(name, candidates, windows, params):
    winners = np.empty(len(windows), np.int64)
    leaves = build_leaves(candidates, filled_leaves(np.arange(len(candidates)), WIDTH))
    scan_for(MODELS[name])(leaves, windows, params, winners)
    return winners.tolist()


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("params", [PAPER, Params(0.01, 0.6, 0.3), Params(1e-4, 0.05, 2.0)])
def test_the_index_is_exact_over_many_windows(name, params):
    """A bound that is only a little too tight loses few winners, so this takes many."""
    windows = np.abs(np.random.default_rng(2).standard_normal((600, 4))) * 0.01
    search, candidates = FixedSearch(MODELS[name], 4, 9000, 3), draw_candidates(3, 9000, 4)
    assert_literal_winners(search, candidates, windows, params, FUNCTIONS[name])


@pytest.mark.parametrize("name", ["ou", "heston"])
@pytest.mark.parametrize(("window", "decades"), [(2, 1), (3, 1), (10, 1), (100, 1), (3, 60)])
def test_the_power_index_has_the_scans_very_winner_at_any_scale(name, window, decades):
    """Over 60 decades, float32 overflows and underflows, and costs tie in float64."""
    generator, rows = np.random.default_rng(6), 3000
    windows = 10 ** generator.uniform(-2 - decades, -2 + decades, (rows, window))
    params = 10 ** generator.uniform([-2 - decades, -4, -4], [-2 + decades, 0, 1], (rows, 3))
    case = name, draw_candidates(1, 3000, window), windows, params
    assert indexed_winners(*case) == scanned_winners(*case)


def test_a_small_shock_between_terms_that_overflow_float32_still_wins():
    candidates = np.array([[4.0, 8.0], [1.0, 2.0], [2.0, 4.0]])
    windows, params = np.array([[1.0, 2.0]]), np.array([[1.0, 0.0, 2.0**-127]])
    assert indexed_winners("ou", candidates, windows, params) == [1]


def test_the_index_is_exact_with_more_than_one_block_of_the_widest_boxes():
    windows = np.abs(np.random.default_rng(3).standard_normal((10, 3))) * 0.01
    iterations = LANES**4 + 5000
    search, candidates = FixedSearch(EXPOU, 3, iterations, 0), draw_candidates(0, iterations, 3)
    assert_literal_winners(search, candidates, windows, PAPER, FUNCTIONS["expou"])


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("apart", [0, 1e-7, 1e-4, 1e-3, 1e-2])
def test_candidates_that_the_rounded_index_cannot_tell_apart_are_settled_in_float64(name, apart):
    generator = np.random.default_rng(4)
    candidates = draw_candidates(0, 1, 10) * (1 + apart * generator.standard_normal((5000, 10)))
    windows = np.abs(generator.standard_normal((40, 10))) * PAPER.m
    wanted = [literal_costs(w, candidates, PAPER, FUNCTIONS[name])[0].argmin() for w in windows]
    assert indexed_winners(name, candidates, windows, np.tile(PAPER[:3], (40, 1))) == wanted


@pytest.mark.parametrize("name", CONTRACT)
def test_fresh_draws_differ_by_bar_and_follow_the_seed(name):
    model, functions = CONTRACT[name]
    window = np.abs(np.random.default_rng(5).standard_normal(6)) * PAPER.m
    bars = np.array([7, 8, 7])
    found = FreshSearch(model, 6, 500, 9).last_sizes(
        np.tile(window, (3, 1)), np.tile(PAPER[:3], (3, 1)), bars
    )
    for bar, size in zip(bars.tolist(), found, strict=True):
        draws = draw_candidates(9, 500, 6, bar)
        assert size == draws[literal_costs(window, draws, PAPER, functions)[0].argmin(), -1]
    assert found[0] == found[2] != found[1]


def test_the_candidates_are_the_same_in_every_release():
    assert draw_candidates(0, 100_000, 10)[[0, -1], [0, -1]].tolist() == [
        1.5253588736303365,
        0.42841088301269353,
    ]


def test_every_candidate_is_in_a_leaf():
    members = similar_leaves(draw_candidates(0, 10_001, 5).T, WIDTH)
    assert members.shape == (157, WIDTH)
    assert set(members.ravel()) == set(range(10_001))


def test_a_lone_candidate_wins_as_it_would_in_a_scan():
    windows, params = np.full((3, 10), 0.01), np.tile(PAPER[:3], (3, 1))
    search = FixedSearch(EXPOU, 10, 1, seed=5)
    scanned = draw_candidates(5, 1, 10)[search.winners(windows, params), -1]
    assert search.last_sizes(windows, params, np.arange(3)).tolist() == scanned.tolist()
