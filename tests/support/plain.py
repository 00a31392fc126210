"""The measures and tests in plain float64, written for reading: one location at a time, without any shortcut.

Series are (participants, time) arrays, in which a missing participant is all NaN.
"""

import itertools

import numpy as np
from scipy import optimize, signal


def simulate(participants, times, locations, *, gain=0.5, autocorrelation=0.4, seed=0):
    """(participants, time, locations): a shared response, on which participants differ in gain, and AR(1) noise."""
    rng = np.random.default_rng(seed)
    series = signal.lfilter(
        [1], [1, -autocorrelation], rng.normal(size=(participants + 1, times + 50, locations)), axis=1
    )
    return series[1:, 50:] + gain * rng.lognormal(0, 0.4, (participants, 1, locations)) * series[0, 50:]


def each_location(function, *data):
    """Apply a function of series to each location, and stack the results along the last axis."""
    return np.stack([function(*(one[..., v] for one in data)) for v in range(data[0].shape[2])], axis=-1)


def correlation(x, y):
    return np.corrcoef(x, y)[0, 1]


def group_mean(series):
    known = [(one - one.mean()) / one.std() for one in series if not np.isnan(one).any()]
    return np.mean(known, axis=0) if known else np.full(series.shape[1], np.nan)


def loo(series):
    return np.array([correlation(own, group_mean(np.delete(series, i, axis=0))) for i, own in enumerate(series)])


def pairwise(series):
    return np.array([correlation(a, b) for a, b in itertools.combinations(series, 2)])


def splithalf(series, splits):
    return np.array([correlation(group_mean(series[half]), group_mean(series[~half])) for half in splits])


def summary(values, kind="mean"):
    values = values[~np.isnan(values)]
    if not len(values):
        return np.nan
    return np.median(values) if kind == "median" else np.tanh(np.arctanh(values).mean())


def isc(series, estimator="loo", kind="mean", splits=None):
    values = (
        splithalf(series, splits) if estimator == "splithalf" else {"loo": loo, "pairwise": pairwise}[estimator](series)
    )
    return summary(values, kind)


def shifted(series, segments, starts):
    """Roll each segment of each participant so that it begins at `starts` (segments, participants)."""
    parts = np.split(series, np.cumsum(segments)[:-1], axis=1)
    return np.hstack(
        [
            [np.roll(own, -by) for own, by in zip(part, row, strict=True)]
            for part, row in zip(parts, starts, strict=True)
        ]
    )


def jackknife(estimate, *series):
    """An estimate and its standard error, from computing it again without each participant."""
    n = len(series[0])
    without = [estimate(*(np.delete(one, i, axis=0) for one in series)) for i in range(n)]
    return estimate(*series), np.sqrt((n - 1) * np.var(without))


def mean_pair_z(series):
    return np.arctanh(pairwise(series)).mean()


def reml(z, pairs, design):
    """The crossed model by dense REML: its fixed effects and their covariance. `pairs` are (first, second) indices."""
    members = np.eye(np.max(pairs) + 1)[np.array(pairs)].sum(axis=1)

    def solve(ratio):
        covariance = np.eye(len(z)) + ratio * members @ members.T
        precision = np.linalg.inv(covariance)
        information = design.T @ precision @ design
        beta = np.linalg.solve(information, design.T @ precision @ z)
        freedom = len(z) - design.shape[1]
        variance = (z - design @ beta) @ precision @ (z - design @ beta) / freedom
        deviance = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(information)[1] + freedom * np.log(variance)
        return deviance, beta, variance * np.linalg.inv(information)

    best = optimize.minimize_scalar(lambda root: solve(root**2)[0], bounds=(0, 30), options={"xatol": 1e-9})
    return solve(best.x**2)[1:]


def pearson_filon(a, b):
    """ZPF of two participants' series (2, time) in two conditions, with the covariance in its textbook form."""
    r = np.corrcoef(np.vstack([a, b]))
    jk, hm, jh, jm, kh, km = r[0, 1], r[2, 3], r[0, 2], r[0, 3], r[1, 2], r[1, 3]
    covariance = jk * hm * (jh**2 + jm**2 + kh**2 + km**2) / 2 + jh * km + jm * kh
    covariance -= jk * jh * jm + jk * kh * km + jh * kh * hm + jm * km * hm
    difference = (np.arctanh(jk) - np.arctanh(hm)) * np.sqrt((a.shape[1] - 3) / 2)
    return difference / np.sqrt(1 - covariance / ((1 - jk**2) * (1 - hm**2)))


def with_gaps(data, censored):
    """Z-scores of (participants, time, locations) over the time points that are kept, and NaN at the others."""
    gapped = np.where(censored[..., np.newaxis], np.nan, data)
    return (gapped - np.nanmean(gapped, axis=1, keepdims=True)) / np.nanstd(gapped, axis=1, keepdims=True)


def gapped_correlation(x, y):
    """Pearson's r over the time points that both series have."""
    both = ~np.isnan(x + y)
    return np.corrcoef(x[both], y[both])[0, 1]


def mean_of_others(series, row):
    """At each time point, the mean of those other participants who have it."""
    return np.ma.masked_invalid(np.delete(series, row, axis=0)).mean(axis=0).filled(np.nan)


def gapped_loo(series):
    return np.array([gapped_correlation(own, mean_of_others(series, row)) for row, own in enumerate(series)])


def gapped_isc(data, censored):
    """Leave-one-out ISC at each location of (participants, time, locations), over the time points that count."""
    return each_location(lambda series: summary(gapped_loo(series)), with_gaps(data, censored))
