"""Wherever a test adjusts for blocks or covariates, the effect is adjusted alike."""

import numpy as np
import plain
import pytest
from scipy import stats
from shorthands import isc_in, isfc_in

from bids_isc.cautions import Code
from bids_isc.inference.designs import Covariate, Groups, Stimuli, WithinBetween
from bids_isc.inference.estimates import Correction

N_TIMES = 150


def confounded_study(seed, advantage=0.3, n_locations=6, per_site=14):
    """Patients respond more at each of two or three sites, but most were scanned where the response is weakest."""
    rng = np.random.default_rng(seed)
    n_sites = rng.integers(2, 4)
    site = np.repeat(np.arange(n_sites), per_site)
    n_patients = np.linspace(per_site - 3, 3, n_sites).round()
    patient = np.tile(np.arange(per_site), n_sites) < n_patients[site]
    gain = np.linspace(0.4, 1.5, n_sites)[site] + advantage * patient
    response = rng.normal(size=(N_TIMES, 1))
    data = gain[:, None, None] * response + rng.normal(size=(len(site), N_TIMES, n_locations))
    order = np.argsort(~patient, kind="stable")
    return data[order], patient[order], site[order]


ASKED = [
    (isc_in, Groups, {"test": "studentized"}),
    (isc_in, Groups, {"test": "studentized", "estimator": "pairwise"}),
    (isc_in, Groups, {"test": "permutation"}),
    (isc_in, Groups, {"test": "permutation", "summary": "median", "estimator": "pairwise"}),
    (isc_in, Stimuli, {"test": "permutation"}),
    (isfc_in, Groups, {"test": "permutation"}),
    (isfc_in, Stimuli, {"test": "permutation"}),
]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("run", "kind", "options"), ASKED)
def test_a_difference_within_blocks_has_the_sign_that_was_tested(run, kind, options, seed):
    data, patient, site = confounded_study(seed)
    groups = data[patient], data[~patient]
    assert (run(kind, *groups, n_draws=20, **options).effect < 0).all()
    adjusted = run(kind, *groups, fields={"exchangeability_blocks": site}, n_draws=200, **options)
    assert (adjusted.statistic > 0).all()
    assert (adjusted.effect > 0).all()
    assert "adjusted for the blocks" in adjusted.description.effect


def test_the_adjusted_difference_is_that_of_least_squares_on_the_pseudo_values():
    data, patient, site = confounded_study(0, n_locations=1)
    levels, means = [], []
    for members in (data[patient, :, 0], data[~patient, :, 0]):
        n = len(members)
        means.append(plain.mean_pair_z(members))
        levels += [n * means[-1] - (n - 1) * plain.mean_pair_z(np.delete(members, row, axis=0)) for row in range(n)]
    sites = np.eye(site.max() + 1)[site]
    added = sites @ np.linalg.lstsq(np.column_stack([patient, sites]), levels)[0][1:]
    added -= added.mean()
    expected = np.tanh(means[0] - added[patient].mean()) - np.tanh(means[1] - added[~patient].mean())
    fields = {"exchangeability_blocks": site}
    result = isc_in(Groups, data[patient], data[~patient], fields=fields, estimator="pairwise", n_draws=20)
    assert result.effect[0] == pytest.approx(expected, abs=1e-5)


def test_balanced_blocks_leave_the_effect_as_it_is():
    data = plain.simulate(12, N_TIMES, 4)
    blocks = {"exchangeability_blocks": np.tile(np.arange(6), 2)}
    matched = isc_in(Groups, data[:6], data[6:], fields=blocks, n_draws=20)
    free = isc_in(Groups, data[:6], data[6:], n_draws=20)
    np.testing.assert_array_equal([matched.effect, matched.ci_low], [free.effect, free.ci_low])


@pytest.mark.parametrize("adjustment", ["exchangeability_blocks", "covariates"])
def test_the_interval_of_an_adjusted_difference_covers_zero_where_only_sites_differ(adjustment):
    covered = []
    for seed in range(6):
        _, patient, site = confounded_study(seed)
        rng = np.random.default_rng(seed)
        gain = 0.6 + 0.1 * site[:, None, None] + 0.1 * rng.normal(size=(len(site), 1, 100))
        data = gain * rng.normal(size=(N_TIMES, 100)) + rng.normal(size=(len(site), N_TIMES, 100))
        options = {"test": "lme"} if adjustment == "covariates" else {"n_draws": 1}
        fields = {adjustment: site[:, None] * 1.0 if adjustment == "covariates" else site}
        result = isc_in(Groups, data[patient], data[~patient], fields=fields, **options)
        covered.append((result.ci_low <= 0) & (result.ci_high >= 0))
    assert 0.93 <= np.mean(covered) <= 0.99


@pytest.mark.parametrize("seed", range(3))
def test_the_mixed_model_adjusts_the_effect_for_its_covariates(seed):
    data, patient, site = confounded_study(seed)
    result = isc_in(Groups, data[patient], data[~patient], fields={"covariates": site[:, None] * 1.0}, test="lme")
    assert (result.statistic > 0).all()
    assert (result.effect > 0).all()
    np.testing.assert_array_equal(result.ci_low > 0, result.p < 0.05)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("test", ["permutation", "mantel"])
def test_a_relation_to_a_score_within_blocks_has_the_sign_that_was_tested(test, seed):
    rng = np.random.default_rng(seed)
    site = np.repeat([0, 1], 12)
    score = rng.uniform(size=24) + 1.5 * site
    gain = 1.2 - 1.6 * site + 0.5 * score
    data = gain[:, None, None] * rng.normal(size=(N_TIMES, 1)) + rng.normal(size=(24, N_TIMES, 3))
    data[0, :, 2] = 0
    fields = {"scores": score[:, None], "similarity": "annakarenina"}
    assert (isc_in(Covariate, data, fields=fields, test=test, n_draws=20).effect < 0).all()
    result = isc_in(Covariate, data, fields=fields | {"exchangeability_blocks": site}, test=test, n_draws=200)
    assert (result.statistic > 0).all()
    assert (result.effect > 0).all()
    for location, members in ((0, slice(None)), (2, slice(1, None))) if test == "permutation" else ():
        sites = np.eye(2)[site[members]]
        columns = np.column_stack([np.arctanh(plain.loo(data[members, :, location])), score[members]])
        residuals = columns - sites @ np.linalg.lstsq(sites, columns)[0]
        assert result.effect[location] == pytest.approx(stats.pearsonr(*residuals.T).statistic, abs=1e-4)


def test_a_response_of_each_site_is_not_taken_for_one_of_each_group():
    _, patient, site = confounded_study(1)
    rng = np.random.default_rng(0)
    data = rng.normal(size=(3, N_TIMES, 8))[site] + rng.normal(size=(len(site), N_TIMES, 8))
    groups = data[patient], data[~patient]
    assert isc_in(WithinBetween, *groups, n_draws=20).effect.min() > 0.05
    adjusted = isc_in(WithinBetween, *groups, fields={"exchangeability_blocks": site}, n_draws=20)
    assert abs(adjusted.effect.mean()) < 0.01  # its standard error is about 0.005


def test_an_effect_that_contradicts_its_significant_test_is_warned_of():
    """The t-test takes leave-one-out ISC as it is, which is higher in the larger group, and the effect converts it."""
    rng = np.random.default_rng(0)
    response = rng.normal(size=(2000, 4))
    large, small = (gain * response + rng.normal(size=(n, 2000, 4)) for gain, n in ((0.4, 30), (0.45, 4)))
    result = isc_in(Groups, large, small, test="ttest", correction=Correction("fdr"))
    assert (result.effect * result.statistic < 0).all()
    (caution,) = (caution for caution in result.description.cautions if caution.code is Code.INTERPRETATION)
    assert "At 4 of the 4 significant locations" in caution.message
