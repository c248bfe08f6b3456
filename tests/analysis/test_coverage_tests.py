"""The p-values, against SciPy's general tests and against their own promise."""

import math

import numpy as np
import pytest
from scipy import stats

from streamvol.analysis.coverage_tests import christoffersen_p, kupiec_p


@pytest.mark.parametrize("tail", [0.001, 0.01, 0.05])
@pytest.mark.parametrize("counts", [(250, 0), (250, 7), (100, 1), (100, 100), (10**6, 10_200)])
def test_kupiecs_test_is_the_binomial_likelihood_ratio(counts, tail):
    tests, breaches = counts
    best, claimed = stats.binom.logpmf(breaches, tests, [breaches / tests, tail])
    wanted = stats.chi2.sf(2 * (best - claimed), 1)
    assert kupiec_p(tests, breaches, tail) == pytest.approx(wanted, rel=1e-6, abs=1e-300)


@pytest.mark.parametrize(
    "pairs",
    [[[240, 4], [4, 1]], [[240, 5], [5, 0]], [[9, 1], [0, 9]], [[10**7, 10**5], [10**5, 1100]]],
)
def test_christoffersens_test_is_the_g_test_of_independence(pairs):
    wanted = stats.chi2_contingency(pairs, correction=False, lambda_="log-likelihood").pvalue
    assert christoffersen_p(pairs) == pytest.approx(wanted, rel=1e-6)


def test_one_outcome_alone_shows_no_clustering_and_no_tests_show_nothing():
    assert christoffersen_p([[50, 0], [0, 0]]) == christoffersen_p([[0, 0], [0, 50]]) == 1
    assert math.isnan(christoffersen_p([[0, 0], [0, 0]]))
    assert math.isnan(kupiec_p(0, 0, 0.01))


def test_each_rejects_a_true_level_about_one_time_in_twenty():
    rejected = []
    for breach in np.random.default_rng(0).random((1000, 2500)) < 0.1:
        pairs = np.bincount(2 * breach[:-1] + breach[1:], minlength=4).reshape(2, 2)
        p_values = kupiec_p(2500, int(breach.sum()), 0.1), christoffersen_p(pairs.tolist())
        rejected.append(np.less(p_values, 0.05))
    assert np.mean(rejected, axis=0) == pytest.approx([0.05, 0.05], abs=0.02)
