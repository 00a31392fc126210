"""Data frames, series and mappings are matched by their labels, and give the numbers that ordered arrays give."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bids_isc

N, VOLUMES = 16, 40
NAMES = [f"sub-{number:02d}" for number in range(1, N + 1)]
REGIONS = ["V1", "A1", "PCC", "TPJ"]
_rng = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {"score": _rng.uniform(0.2, 1, N), "age": _rng.uniform(20, 60, N), "site": np.tile(["x", "y"], N // 2)}, NAMES
)
A, B = TABLE.score.to_numpy()[:, None, None] * _rng.normal(size=(VOLUMES, 4)) + _rng.normal(size=(2, N, VOLUMES, 4))
CENSORED = _rng.random((N, VOLUMES)) < 0.1
TIES = np.abs(np.sin(np.outer(np.arange(1, N + 1), np.arange(1, N + 1))))
FEW = {"n_draws": 30, "nprocs": 1}


class InOrder:
    """Gives every argument as an array in the order of the data."""

    def data(self, data, names=NAMES, leads=True, regions=True):
        return data

    def column(self, values):
        return np.asarray(values)

    def table(self, table):
        return {name: table[name].to_numpy() for name in table}

    def matrix(self, matrix):
        return matrix

    def mask(self, mask):
        return mask


class Shuffled:
    """Gives every argument with labels, in an order, a container and a spelling of its own."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.regions_are_set = False

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def shuffled(self, frame):
        labels = self.pick(NAMES, [name[4:] for name in NAMES], list(range(1, N + 1)))
        return frame.set_axis(labels).iloc[self.rng.permutation(N)]

    def data(self, data, names=NAMES, leads=True, regions=True):
        frames = {}
        for row in range(len(data)) if leads else self.rng.permutation(len(data)):
            columns = self.rng.permutation(4) if regions and self.regions_are_set else range(4)
            frames[names[row]] = pd.DataFrame(data[row], columns=REGIONS).iloc[:, columns]
            self.regions_are_set = True
        return frames

    def column(self, values):
        series = self.shuffled(pd.Series(np.asarray(values)))
        return self.pick(series, series.to_dict())

    def table(self, table):
        frame = self.shuffled(table)
        with_ids = frame.rename_axis("participant_id").reset_index()
        by_column = {name: self.column(table[name]) for name in table}
        return self.pick(frame, with_ids, with_ids.to_dict("list"), dict(with_ids.items()), by_column)

    def matrix(self, matrix):
        return pd.DataFrame(matrix, NAMES, NAMES).iloc[self.rng.permutation(N), self.rng.permutation(N)]

    def mask(self, mask):
        return self.shuffled(pd.DataFrame(mask))


def numbers(*results):
    return np.array([[result.effect, result.p] for result in results])


def model(form):
    results = bids_isc.isc_model(
        {"a": form.data(A), "b": form.data(B, leads=False)},
        "score * condition + ties",
        participants=form.table(TABLE),
        pairs={"ties": form.matrix(TIES)},
        exchangeability_blocks=form.column(TABLE.site),
        **FEW,
    )
    return numbers(*results.values())


CALLS = {
    "isc": lambda form: bids_isc.isc(form.data(A), censored=form.mask(CENSORED)).values,
    "isfc": lambda form: bids_isc.isfc(form.data(A), form.data(B, leads=False, regions=False)).r,
    "spatial": lambda form: bids_isc.spatial_isc(form.data(A)).r,
    "lag": lambda form: bids_isc.lagged_isc(form.data(A), max_lag=2, reference=form.data(B[:2], "pq")).r,
    "conditions": lambda form: numbers(
        bids_isc.compare_conditions(form.data(A), form.data(B, leads=False), censored=form.mask(CENSORED), **FEW)
    ),
    "conditions with one mask": lambda form: numbers(
        bids_isc.compare_conditions(form.data(A), form.data(B, leads=False), censored=CENSORED, **FEW)
    ),
    "groups": lambda form: numbers(
        bids_isc.compare_groups(
            form.data(A[:8], NAMES[:8]),
            form.data(A[8:], NAMES[8:]),
            exchangeability_blocks=form.column(TABLE.site),
            censored=form.mask(CENSORED),
            **FEW,
        )
    ),
    "covariate": lambda form: numbers(
        bids_isc.covariate_test(form.data(A), form.column(TABLE.score), adjust_for=form.table(TABLE[["age"]]), **FEW)
    ),
    "model": model,
}


def with_warnings(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*arguments, **options)
    assert {warning.filename for warning in caught} <= {__file__}
    return result, " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("call", CALLS)
def test_the_order_of_labelled_arguments_changes_nothing(call):
    expected, usual = with_warnings(CALLS[call], InOrder())
    for seed in range(8):
        found, said = with_warnings(CALLS[call], Shuffled(seed))
        assert_allclose(found, expected, atol=1e-6)
        assert said == usual


def test_without_labels_in_the_data_the_table_sets_the_order():
    table = TABLE.rename_axis("participant_id").reset_index()
    options = {"participants": table, "exchangeability_blocks": table.site, **FEW}
    expected = bids_isc.isc_model(A, "ties", pairs={"ties": TIES}, **options)["ties"]
    found, said = with_warnings(bids_isc.isc_model, A, "ties", pairs={"ties": Shuffled(0).matrix(TIES)}, **options)
    assert_allclose(numbers(found["ties"]), numbers(expected))
    assert "is taken in the order of participants" in said
    # Row numbers are positions, whether or not they have been through a file.
    for counted in (pd.DataFrame(TIES), pd.DataFrame(TIES).rename(columns=str)):
        found = bids_isc.isc_model(A, "ties", pairs={"ties": counted}, **options)
        assert_allclose(numbers(found["ties"]), numbers(expected))


@pytest.mark.parametrize("score", [TABLE.score, TABLE.score.reset_index(drop=True)], ids=["labels", "row numbers"])
def test_a_shuffled_series_beside_a_plain_array_is_warned_of(score):
    assert "not in order" not in with_warnings(bids_isc.covariate_test, A, score)[1]
    assert "not in order" in with_warnings(bids_isc.covariate_test, A, score.sort_values())[1]


LABELLED = dict(zip(NAMES, A, strict=True))


@pytest.mark.parametrize(
    ("score", "cause"),
    [
        (TABLE.score.rename({"sub-03": "sub_03"}), "nothing for sub-03. These labels .* match no participant .*sub_03"),
        (pd.concat([TABLE.score, TABLE.score[:1]]), "exactly one row for each of sub-01"),
        (TABLE.score.set_axis([str(row) for row in range(N)]), "count its rows"),
    ],
)
def test_labels_that_do_not_fit_are_refused(score, cause):
    with pytest.raises(ValueError, match=cause):
        bids_isc.covariate_test(LABELLED, score)


def test_labels_that_match_nobody_are_reported():
    found, said = with_warnings(bids_isc.covariate_test, LABELLED, {"sub-99": 5.0} | TABLE.score.to_dict())
    assert "match no participant of the data: sub-99" in said
    assert_allclose(found.effect, with_warnings(bids_isc.covariate_test, A, TABLE.score)[0].effect)


def test_row_numbers_are_refused_beside_a_table_that_was_reordered():
    table = TABLE[::-1].rename_axis("subject").reset_index()
    with pytest.raises(ValueError, match="exchangeability_blocks only counts its rows"):
        bids_isc.isc_model(LABELLED, "score", participants=table, exchangeability_blocks=table.site)


def test_regions_that_differ_are_refused():
    frames = [pd.DataFrame(series, columns=REGIONS) for series in A]
    frames[3] = frames[3].rename(columns={"TPJ": "STS"})
    with pytest.raises(ValueError, match=r"participant 3 of data .* only one of them has TPJ, STS"):
        bids_isc.isc(frames)


MARKS = [None, np.nan, pd.NA, "n/a", "-", "?", "unknown", -999]


@pytest.mark.parametrize("mark", MARKS, ids=repr)
def test_missing_values_form_no_block_level_or_event(mark):
    def effect(function, *arguments, **options):
        result, _ = with_warnings(function, *arguments, **options, **FEW)
        return numbers(*result.values()) if isinstance(result, dict) else numbers(result)

    def marked(values):
        return pd.Series([mark] * 4 + list(values[4:]), dtype=object)

    for formula in ("site", "same(site)", "age"):
        table = {name: marked(TABLE[name]) for name in ("site", "age")}
        found = effect(bids_isc.isc_model, A, formula, participants=table)
        assert_allclose(found, effect(bids_isc.isc_model, A[4:], formula, participants=TABLE[4:]))
    alone = [f"alone {row}" for row in range(4)] + [f"block {site}" for site in TABLE.site[4:]]
    found = effect(bids_isc.compare_groups, A[::2], B[1::2], exchangeability_blocks=marked(TABLE.site))
    assert_allclose(found, effect(bids_isc.compare_groups, A[::2], B[1::2], exchangeability_blocks=alone))
    with pytest.raises(ValueError, match="has none for participant 0, participant 1"):
        effect(bids_isc.covariate_test, A, marked(TABLE.age))
    events = [mark] * 8 + [*np.repeat([1, 2, 3, 4], 8)]
    result, said = with_warnings(bids_isc.spatial_isc, A, events=events)
    assert result.r.shape == (4,)
    assert "8 time points have no event" in said


def test_codes_and_words_with_two_readings_are_warned_of():
    def said(formula, data=A, **options):
        return with_warnings(bids_isc.isc_model, data, formula, **options, **FEW)[1]

    codes = np.tile([1, 2], N // 2)
    assert "write C(arm)" in said("arm", participants={"arm": codes})
    assert "quantity" not in said("C(arm) + age", participants={"arm": codes, "age": TABLE.age})
    assert "compare_groups" in with_warnings(bids_isc.covariate_test, A, codes)[1]
    assert "quantity" not in with_warnings(bids_isc.covariate_test, A, TABLE.age, adjust_for=codes)[1]
    assert "write C(condition)" in said("condition", {"a": A, "b": B}, participants={"condition": TABLE.site})
    assert "not the value that is computed" in said("censored", participants={"censored": TABLE.age})
    assert "crosses age with itself" in said("age + age:age", participants=TABLE)
    assert "none of it is fitted" in said("age", participants=TABLE, pairs={"ties": TIES})
