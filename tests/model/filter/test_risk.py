import numpy as np
import pytest

from streamvol.model.filter.members import Member, expou_member, member_table
from streamvol.model.filter.mixture import GAIN, LEVEL
from streamvol.model.filter.risk import LOSSES, fill_horizon_grid, horizon_grid_for, learn_from_loss
from streamvol.model.filter.track import FILTER, rescale_filter
from streamvol.model.models import PAPER

LEVERED = Member((60, 8, 1), (0.3, 0.15, 0.05), leverage=(-0.05, -0.15, 0))


def believing(member, factors):
    """A filter of one member, fairly sure of these factors."""
    state, members = np.zeros(1, FILTER)[0], member_table(member)
    rescale_filter(state, members, 1.0)
    state["mixture"]["mean"][0, :LEVEL] = factors
    state["mixture"]["covariance"][0] = np.diag([0.02, 0.01, 0, 0, 0])
    return state, members


def forecasts(state, members, horizons):
    horizon_grid = horizon_grid_for(horizons)
    horizon_grid["weight"] = horizon_grid["bars"]
    fill_horizon_grid(horizon_grid, state, members, np.zeros(1, LOSSES)[0])
    return horizon_grid[np.searchsorted(horizon_grid["bars"], horizons)]


def simulated_sums(mixture, bars, paths=200_000):
    generator = np.random.default_rng(0)
    x = generator.multivariate_normal(mixture["mean"][0], mixture["covariance"][0], paths).T.copy()
    sums = np.zeros(paths)
    for _ in range(bars):
        shock = generator.normal(size=paths)
        sums += np.exp(x[:GAIN].sum(axis=0)) * shock
        for i in range(LEVEL):
            own = np.sqrt(mixture["noise"][0, i]) * generator.normal(size=paths)
            x[i] = mixture["decay"][0, i] * x[i] + mixture["leverage"][0, i] * shock + own
    return sums


@pytest.mark.parametrize("horizon", [1, 5, 20])
@pytest.mark.parametrize(
    ("member", "factors"),
    [
        (expou_member(PAPER.alpha, PAPER.k), (0.5, 0, 0)),
        (expou_member(0.03, 0.12), (-0.6, 0, 0)),
        (LEVERED, (0.3, 0.6, 0.1)),
    ],
)
def test_forecasts_match_a_simulation_of_the_model(member, factors, horizon):
    state, members = believing(member, factors)
    if not any(member.spread[1:]):
        state["mixture"]["covariance"][0, 1, 1] = 0
    (made,) = forecasts(state, members, [horizon])
    sums = simulated_sums(state["mixture"], horizon)
    limit = -np.quantile(sums, 0.01)

    assert made["variance"] == pytest.approx(sums.var(), rel=0.02)
    assert made["value_at_risk"] == pytest.approx(limit, rel=0.05)
    assert made["expected_shortfall"] == pytest.approx(-sums[sums < -limit].mean(), rel=0.06)


def test_a_horizon_does_not_depend_on_which_others_are_asked_for():
    state, members = believing(LEVERED, (0.3, 0.6, 0.1))
    assert forecasts(state, members, [20])[0] == forecasts(state, members, [18, 20, 5000])[1]


def test_the_longest_horizon_forgets_the_present_and_is_nearly_normal():
    calm, wild = (forecasts(*believing(LEVERED, (y, y, 0)), [100_000])[0] for y in (-0.5, 0.5))
    assert calm["variance"] == pytest.approx(wild["variance"], rel=0.01)
    assert calm["value_at_risk"] / np.sqrt(calm["variance"]) == pytest.approx(2.33, abs=0.06)


def test_value_at_risk_moves_toward_the_series_own_tail():
    losses = np.zeros(1, LOSSES)[0]
    for loss in np.random.default_rng(0).exponential(size=30_000) - 1:
        losses["limit"] = 2.4 + losses["quantile"]
        losses["shortfall"] = losses["limit"] * (1.15 + losses["shortfall_ratio"])
        learn_from_loss(losses, loss)
    assert losses["limit"] == pytest.approx(np.log(100) - 1, rel=0.08)
    assert losses["shortfall"] == pytest.approx(np.log(100), rel=0.08)
