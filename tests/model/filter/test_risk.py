import numpy as np
import pytest
from scipy import stats

from streamvol.model.filter.members import Member, expou_member, member_table
from streamvol.model.filter.mixture import GAIN, LEVEL
from streamvol.model.filter.risk import fill_horizon_grid, horizon_grid_for
from streamvol.model.filter.tails import (
    LONG,
    LOSSES,
    SHORT,
    at_level,
    inner_anchor,
    learn_from_return,
    level_table,
    outer_anchors,
)
from streamvol.model.filter.update import FILTER, rescale_filter
from streamvol.model.models import PAPER

LEVERED = Member((60, 8, 1), (0.3, 0.15, 0.05), leverage=(-0.05, -0.15, 0))


def believing(member, factors):
    """Make a filter of one member, fairly sure of these factors."""
    state, members = np.zeros(1, FILTER)[0], member_table(member)
    rescale_filter(state, members, 1.0)
    state["mixture"]["mean"][0, :LEVEL] = factors
    state["mixture"]["covariance"][0] = np.diag([0.02, 0.01, 0, 0, 0])
    return state, members


def forecasts(state, members, horizons):
    horizon_grid = horizon_grid_for(horizons)
    horizon_grid["weight"] = horizon_grid["bars"]
    fill_horizon_grid(horizon_grid, state, members)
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
    for side, losses in ((LONG, -sums), (SHORT, sums)):
        outer, shortfall = outer_anchors(made, state["losses"], side)
        anchors = inner_anchor(made, state["losses"], side, outer), outer, shortfall
        for level in level_table([0.9, 0.95, 0.975, 0.99, 0.995]):
            limit = np.quantile(losses, 1 - level["tail"])
            found = np.array(at_level(level, *anchors)) * np.sqrt(made["variance"])
            assert found == pytest.approx([limit, losses[losses > limit].mean()], rel=0.07)


@pytest.mark.parametrize("shape", [stats.norm, stats.t(8), stats.t(4)], ids=["normal", "t8", "t4"])
def test_the_curve_through_true_anchors_is_true_at_other_levels(shape):
    def exact(tail):
        return shape.isf(tail), shape.expect(lb=shape.isf(tail)) / tail

    for level in level_table([0.9, 0.975, 0.995, 0.999]):
        found = at_level(level, shape.isf(0.05), *exact(0.01))
        assert found == pytest.approx(exact(level["tail"]), rel=0.05)


@pytest.mark.parametrize("inner", [0.4, 0.8])
@pytest.mark.parametrize("shortfall", [1.05, 1.22, 4])
def test_a_higher_level_has_more_risk_whatever_the_anchors(inner, shortfall):
    levels = level_table([0.501, 0.7, 0.9, 0.95, 0.98, 0.9899, 0.99, 0.9901, 0.9999])
    found = np.array([at_level(level, inner, 1.0, shortfall) for level in levels])
    assert (np.diff(found, axis=0, prepend=0) > 0).all()
    assert (np.diff(found, axis=1) > 0).all()


def test_a_horizon_does_not_depend_on_which_others_are_asked_for():
    state, members = believing(LEVERED, (0.3, 0.6, 0.1))
    assert forecasts(state, members, [20])[0] == forecasts(state, members, [18, 20, 5000])[1]


def test_the_longest_horizon_forgets_the_present_and_is_nearly_normal():
    calm, wild = (forecasts(*believing(LEVERED, (y, y, 0)), [100_000])[0] for y in (-0.5, 0.5))
    assert calm["variance"] == pytest.approx(wild["variance"], rel=0.01)
    assert calm["value_at_risk"] / np.sqrt(calm["variance"]) == pytest.approx(2.33, abs=0.06)


def test_value_at_risk_moves_toward_the_series_own_tail():
    losses = np.zeros(1, LOSSES)[0]
    for change in 1 - np.random.default_rng(0).exponential(size=20_000):
        losses["limit"] = np.array([2.4, 1.2]) + losses["quantile"]
        losses["inner_limit"] = np.array([1.6, 1.0]) + losses["inner_quantile"]
        losses["shortfall"] = losses["limit"] * (1.15 + losses["shortfall_ratio"])
        learn_from_return(losses, change)
    assert losses["limit"] == pytest.approx([np.log(100) - 1, 0.99], rel=0.1)
    assert losses["inner_limit"] == pytest.approx([np.log(20) - 1, 0.95], rel=0.08)
    assert losses["shortfall"][LONG] == pytest.approx(np.log(100), rel=0.08)
