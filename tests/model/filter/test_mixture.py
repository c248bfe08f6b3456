import numpy as np
import pytest
from scipy import stats

from streamvol.model.filter import mixture as steps
from streamvol.model.filter.members import Member, expou_member, member_table
from streamvol.model.filter.quads import same
from streamvol.model.jit import uncached_kernel
from streamvol.model.models import EXPOU, PAPER, Params
from streamvol.model.simulation import sample_path


@uncached_kernel
def follow(mixtures, members, sigma, returns, beliefs):
    mixture = mixtures[0]
    steps.rescale_mixture(mixture, members, 1.0)
    steps.set_prior(mixture, members, sigma)
    for t in range(len(returns)):
        steps.observe(mixture, members, returns[t], returns[t] ** 2, 1.0, True)
        mean, variance = steps.log_volatility(mixture)
        beliefs[t, 0], beliefs[t, 1] = mean[0], variance[0]
        steps.predict(mixture, members, 1.0, 0.0, 0.0)


def filtered(members, returns, sigma):
    mixtures, beliefs = np.zeros(1, steps.MIXTURE), np.empty((len(returns), 2))
    follow(mixtures, member_table(*members), sigma, returns, beliefs)
    return mixtures[0], beliefs[:, 0], np.sqrt(beliefs[:, 1])


def grid_filter(params, returns):
    """Compute the exact posterior of the paper's model, on a fine grid."""
    y = np.linspace(-4, 4, 401)
    move = stats.norm.pdf(y[:, None], (1 - params.alpha) * y, params.k)
    belief = stats.norm.pdf(y, 0, params.k / np.sqrt(1 - (1 - params.alpha) ** 2))
    for r in returns:
        belief = belief * np.exp(-y - (r / params.m) ** 2 * np.exp(-2 * y) / 2)
        belief /= belief.sum()
        yield np.log(params.m) + belief @ y, np.sqrt(belief @ y**2 - (belief @ y) ** 2)
        belief = move @ belief


@pytest.mark.parametrize("params", [PAPER, Params(0.02, 0.02, 0.1)])
def test_one_member_with_the_true_parameters_agrees_with_the_exact_filter(params):
    path = sample_path(EXPOU, params, 3000, seed=1)
    member = expou_member(params.alpha, params.k)._replace(level_sd=0, level_drift=0)
    _, mean, deviation = filtered([member], path.returns, params.m)
    exact_mean, exact_deviation = np.array(list(grid_filter(params, path.returns))).T

    def rms(values):
        return np.sqrt(np.mean(values**2))

    assert rms(mean - exact_mean) < 0.025
    assert rms(deviation / exact_deviation - 1) < 0.05
    assert rms(mean - np.log(path.sigma)) < 1.02 * rms(exact_mean - np.log(path.sigma))


@pytest.mark.parametrize("square", [0.0, 0.3, 4.0, 50.0, 225.0])
@pytest.mark.parametrize(("degrees", "nu"), [(1, 1000), (1, 4), (4, 10)])
@pytest.mark.parametrize("variance", [0.03, 0.3])
def test_an_update_matches_brute_force_even_after_a_crash(square, degrees, nu, variance):
    y = np.linspace(-6, 6, 4001)
    scale = np.exp(2 * y) * (nu - 2) / nu
    likelihood = stats.f.pdf((square + 1e-12) / scale, degrees, nu) / scale
    exact = likelihood * stats.norm.pdf(y, 0, np.sqrt(variance))
    exact /= exact.sum()

    mean, left, _ = np.array(steps._posterior(same(square), same(variance), degrees, same(nu)))[
        :, 0
    ]

    assert mean == pytest.approx(exact @ y, abs=0.03)
    assert left == pytest.approx(exact @ y**2 - (exact @ y) ** 2, rel=0.15)


def test_the_weight_goes_to_the_member_that_made_the_data():
    slow, quick = Params(0.01, 0.002, 0.02), Params(0.01, 0.05, 0.2)
    members = [expou_member(p.alpha, p.k) for p in (slow, quick)]
    for place, params in enumerate((slow, quick)):
        mixture, _, _ = filtered(members, sample_path(EXPOU, params, 2000, seed=2).returns, 0.01)
        assert mixture["weight"][place] > 0.95


@pytest.mark.parametrize("gain", [0.0, 1.5, -1.0])
def test_a_series_teaches_the_filter_its_own_leverage(gain):
    member = Member((10, 1, 1), (0.1, 0, 0), leverage=(-0.2, 0, 0), gain_sd=1.0, gain_drift=0)
    decay, y, returns = 0.5**0.1, 0.0, []
    for shock, own in np.random.default_rng(3).normal(size=(8000, 2)):
        returns.append(0.01 * np.exp(y) * shock)
        y = decay * y + np.sqrt(1 - decay**2) * (-0.2 * gain * shock + 0.1 * own)

    mixture, _, _ = filtered([member], np.array(returns), 0.01)

    assert mixture["mean"][0, steps.GAIN] == pytest.approx(gain, abs=0.2)
