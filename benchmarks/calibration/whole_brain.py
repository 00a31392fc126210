"""The calibration of the defaults on maps of 20,000 locations, where the far tail of p decides the results.

A map is made of blocks of 200 regions. For each block, people and windows are drawn anew from a pool of noise, which is
either simulated or that of real rest.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from types import SimpleNamespace

import numpy as np
from scipy import signal

from bids_isc.analyses.bands import BandISC
from bids_isc.analyses.cross_condition import CrossConditionISC
from bids_isc.analyses.intrasubject import IntrasubjectCorrelation
from bids_isc.analyses.phase_synchrony import PhaseSynchrony
from bids_isc.dataset.timeline.pairing import Pairing
from bids_isc.execution.executor import Executor
from bids_isc.inference.calibration import row_name
from bids_isc.inference.designs import Conditions, Covariate, Design, Groups, OneSample, Repeats, Stimuli, TwoSets
from bids_isc.inference.edges import Edges
from bids_isc.inference.engine import Plan, run_test
from bids_isc.inference.estimates import Correction, Inference, TestOptions
from bids_isc.inference.isfc_measure import ISFC
from bids_isc.inference.model.linear_model import build_model
from bids_isc.inference.model.term_designs import ModelTerm
from bids_isc.inference.temporal_measure import TemporalISC
from bids_isc.inference.units import Series, column_slices, few_at_a_time
from bids_isc.measures.clock import Clock
from bids_isc.measures.pairs import Pairs
from bids_isc.measures.series import standardize
from calibration import rest
from calibration.running import infer
from calibration.simulation import Row, Setting, Suite

N_LOCATIONS = 20_000
BLOCK = 200
N_ACTIVE = 50
"""A focal effect is planted in so many of the first locations."""
N_MAPS = 480
FIRST_DRAWS = 99
"""Fewer than the default, to save time. Drawing goes on from there as it does by default."""
_N_PEOPLE = 27
_N_WINDOWS = 12
_TR = 1.0
_BAND = (0.04, 0.07)
_OPTIONS = {"n_draws": FIRST_DRAWS, "max_draws": None, "correction": Correction("fdr")}


@dataclass(frozen=True)
class Brain(Setting):
    """Noise of real rest, or else two parts of slow noise (autocorrelation 0.9) to three of white noise."""

    is_rest: bool = False


@cache
def _pool(length: int, is_rest: bool) -> np.ndarray:
    """Give filtered windows of noise: (people, windows, time, regions)."""
    generator = np.random.default_rng(0)
    if is_rest:
        starts = np.linspace(0, rest.recordings().shape[1] - length, _N_WINDOWS).astype(int)
        windows = np.stack([rest.recordings()[:, start : start + length] for start in starts], axis=1)
    else:
        shape = (_N_PEOPLE, _N_WINDOWS, 50 + length, BLOCK)
        slow = signal.lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], generator.standard_normal(shape), axis=2)
        windows = (np.sqrt(0.4) * slow + np.sqrt(0.6) * generator.standard_normal(shape))[:, :, 50:]
    drifts = Clock.regular((length,), _TR).drifts(rest.HIGH_PASS)
    return np.array([standardize(person - drifts @ (drifts.T @ person)) for person in windows])


def _block(setting: Brain, generator: np.random.Generator, count: int) -> np.ndarray:
    """Draw one window of each of `count` different people: (count, time, regions)."""
    people = generator.permutation(_N_PEOPLE)[:count]
    return _pool(setting.segments[0], setting.is_rest)[people, generator.integers(_N_WINDOWS, size=count)]


def _slim(inference: Inference) -> SimpleNamespace:
    """Keep what the rates need, which is far less than a result."""
    significant = inference.p_fdr <= 0.05
    return SimpleNamespace(
        p=inference.p.astype(np.float32),
        p_fwe=np.nanmin(inference.p_fwe, keepdims=True),
        false_discoveries=float(significant.any()),
        found=significant[:N_ACTIVE].mean(),
        false_beside_effect=significant[N_ACTIVE:].sum() / max(significant.sum(), 1),
    )


def one_sample(setting: Brain, generator: np.random.Generator, effect: bool, n_blocks: int) -> np.ndarray:
    """Give a chunk of noise. The focal effect is a shared response with the setting's gain."""
    n = setting.sizes[0]
    chunk = np.empty((n, setting.segments[0], n_blocks * BLOCK), np.float32)
    for columns in column_slices(chunk.shape[2], BLOCK):
        drawn = _block(setting, generator, n + 1)
        chunk[..., columns] = drawn[1:]
        if effect and columns.start == 0:
            chunk[..., :N_ACTIVE] = standardize((drawn[1:] + setting.gain * drawn[0])[..., :N_ACTIVE])
    return chunk


def _against_zero(chunk: np.ndarray, seed: int, test: str) -> SimpleNamespace:
    design = OneSample((len(chunk),), (chunk.shape[1],))
    units = Series(chunk.shape[2], 256)
    return _slim(infer(TemporalISC(), design, chunk, units=units, test=test, random_seed=seed, **_OPTIONS))


def _edges(chunk: np.ndarray, seed: int, test: str) -> SimpleNamespace:
    design = OneSample((len(chunk),), (chunk.shape[1],))
    return _slim(infer(ISFC(), design, chunk, units=Edges(BLOCK), test=test, random_seed=seed, **_OPTIONS))


@dataclass(frozen=True)
class Study:
    """The pairs of two conditions, whose participants form two groups and have a score."""

    conditions: list[Pairs]
    sizes: tuple[int, ...]
    score: np.ndarray
    n_times: int


def study(setting: Brain, generator: np.random.Generator, effect: bool) -> Study:
    """Add a response to everyone's noise. The focal effect is in the first condition's first group, and its score."""
    n = sum(setting.sizes)
    in_first = np.arange(n) < setting.sizes[0]
    blocks: list[list[Pairs]] = [[], []]
    for number in range(N_LOCATIONS // BLOCK):
        gains = setting.gain * np.exp(setting.gain_spread * generator.standard_normal((n, 1, BLOCK), np.float32))
        for condition, of_condition in enumerate(blocks):
            drawn = _block(setting, generator, n + 1)
            data = drawn[1:]
            if effect and number == condition == 0:
                data[in_first, :, :N_ACTIVE] += 2 * gains[in_first, :, :N_ACTIVE] * drawn[0, :, :N_ACTIVE]
            data += gains * drawn[0]
            data /= np.sqrt(np.einsum("itv,itv->iv", data, data))[:, np.newaxis]
            of_condition.append(Pairs.of_series(data))
    present = np.ones((n, N_LOCATIONS), bool)
    conditions = [Pairs(np.hstack([pairs.values for pairs in parts]), present) for parts in blocks]
    return Study(conditions, setting.sizes, in_first + 0.5 * generator.standard_normal(n), setting.segments[0])


@dataclass(frozen=True)
class _SomePairs:
    """A task whose chunks are the samples' pairs."""

    samples: Sequence[Pairs]
    columns: slice | np.ndarray

    def read(self, sources: object, coverage: object) -> tuple[list[Pairs], np.ndarray]:
        chunks = [
            Pairs(np.ascontiguousarray(values[:, self.columns]), np.ascontiguousarray(present[:, self.columns]))
            for values, present in ((pairs.values, pairs.present) for pairs in self.samples)
        ]
        return chunks, chunks[0].present.sum(axis=0)


class _PairUnits(Series):
    def __init__(self, samples: Sequence[Pairs]) -> None:
        super().__init__(N_LOCATIONS, 512)
        self._samples = samples

    def tasks(self) -> list:
        return [_SomePairs(self._samples, columns) for columns in column_slices(len(self), self.width)]

    def tasks_for(self, units: np.ndarray) -> Iterator:
        return ((_SomePairs(self._samples, part), part) for part in few_at_a_time(units, self.width))


@dataclass(frozen=True, eq=False)
class _AtHand(TemporalISC):
    """Temporal ISC whose pairs are computed already. With `sizes`, each chunk holds the pairs of all groups."""

    sizes: tuple[int, ...] = ()

    def pair_batches(self, chunks: Sequence[Pairs], cost: int) -> Iterator[list[Pairs]]:
        if len(chunks) > 1 and self.sizes:
            yield [pairs.split(self.sizes)[group] for group, pairs in enumerate(chunks)]
        else:
            yield list(chunks)

    def pool(self, chunks: Sequence[Pairs]) -> Pairs:
        return chunks[0]


def _compare(design: Design, samples: Sequence[Pairs], seed: int) -> SimpleNamespace:
    measure = _AtHand(sizes=design.sizes if isinstance(design, Groups) else ())
    plan = Plan(measure, design, _PairUnits(samples), TestOptions(random_seed=seed, **_OPTIONS))
    return _slim(run_test(plan, [], Executor.in_memory()).inference)


def _conditions(sample: Study, seed: int) -> SimpleNamespace:
    return _compare(Conditions((sum(sample.sizes),) * 2, (sample.n_times,) * 2), sample.conditions, seed)


def _groups(sample: Study, seed: int) -> SimpleNamespace:
    return _compare(Groups(sample.sizes, (sample.n_times,) * 2), sample.conditions[:1] * 2, seed)


def _stimuli(sample: Study, seed: int) -> SimpleNamespace:
    return _compare(Stimuli(sample.sizes, (sample.n_times,) * 2), sample.conditions, seed)


def _score(sample: Study, seed: int) -> SimpleNamespace:
    design = Covariate((sum(sample.sizes),), (sample.n_times,), sample.score[:, np.newaxis])
    return _compare(design, sample.conditions[:1], seed)


def _term(sample: Study, seed: int, formula: str) -> SimpleNamespace:
    columns = {"group": np.repeat(["a", "b"], sample.sizes), "score": sample.score}
    model = build_model(formula, [str(number) for number in range(len(sample.score))], columns=columns, conditions="A")
    return _compare(ModelTerm.of(model, model.term(formula), (sample.n_times,)), sample.conditions[:1], seed)


def _of_measure(everyone: np.ndarray, seed: int, variant: str) -> SimpleNamespace:
    """Test another measure by its default, in half of the people. The others serve as its second sample, if any."""
    chunks = np.split(everyone, 2)
    n, n_times, n_locations = chunks[0].shape
    clock = Clock.regular((n_times,), _TR)
    pairing = Pairing(clock, ~np.eye(n, dtype=bool))
    measure, design = {
        "band": (BandISC(clock, _BAND), OneSample((n,), (n_times,))),
        "synchrony": (PhaseSynchrony(clock, _BAND), OneSample((n,), (n_times,))),
        "repeats": (IntrasubjectCorrelation(pairing), Repeats((n, n), (n_times,))),
        "series": (CrossConditionISC(pairing), TwoSets((n, n), (n_times,))),
    }[variant]
    chunks = chunks[: len(design.sizes)]
    return _slim(infer(measure, design, *chunks, units=Series(n_locations, 256), random_seed=seed, **_OPTIONS))


def _settings(**fields: object) -> tuple[Brain, ...]:
    """Most maps are of real rest. Fewer of simulated noise are enough for the tail of p."""
    simulated = Brain("simulated noise", effort=0.1, **fields)
    return (simulated, Brain("real rest", is_rest=True, **fields)) if rest.RECORDINGS.exists() else (simulated,)


def _row(test: str, run: Callable, heading: str, variant: str = "", n_maps: int = N_MAPS) -> Row:
    return Row(test, variant, run, n_maps, heading=heading)


def _named(suite: str, test: str, run: Callable, n_maps: int = N_MAPS) -> Row:
    return _row(row_name(suite, test), partial(run, test=test), f"`{test}`", n_maps=n_maps)


_OF_WHOLE_BRAINS = partial(
    Suite,
    circumstances=lambda _: set(),
    levels=(0.001, 0.0001, 0.00001),
    by_setting=("familywise", "false discoveries"),
)
SUITES = (
    _OF_WHOLE_BRAINS(
        "whole-brain",
        "ISC of 10 participants against zero, on 20,000 locations",
        partial(one_sample, n_blocks=N_LOCATIONS // BLOCK),
        settings=_settings(sizes=(10,), segments=(160,), gain=0.35),
        rows=(
            _named("one-sample", "adjusted-timeshift", _against_zero),
            _named("one-sample", "timeshift", _against_zero, 40),
        ),
    ),
    _OF_WHOLE_BRAINS(
        "whole-brain-measures",
        "Other measures of 10 participants against chance, on 20,000 locations",
        partial(one_sample, n_blocks=N_LOCATIONS // BLOCK),
        settings=_settings(sizes=(20,), segments=(160,)),
        rows=tuple(
            _row(test, partial(_of_measure, variant=variant), heading, variant, 20)
            for test, variant, heading in (
                ("within-set timeshift", "band", "A band"),
                ("within-set timeshift", "synchrony", "Phase synchrony"),
                ("within-set timeshift", "repeats", "Repeats"),
                ("two-sets phase", "series", "Two sets"),
            )
        ),
        has_effect=False,
    ),
    _OF_WHOLE_BRAINS(
        "whole-brain-isfc",
        "ISFC of 10 participants against zero, on 19,900 edges",
        partial(one_sample, n_blocks=1),
        settings=_settings(sizes=(10,), segments=(160,)),
        rows=(_named("isfc", "timeshift", _edges),),
        has_effect=False,
    ),
    _OF_WHOLE_BRAINS(
        "whole-brain-comparisons",
        "Comparisons among 24 participants, on 20,000 locations",
        study,
        settings=_settings(sizes=(12, 12), segments=(96,)),
        rows=(
            _row("conditions jackknife", _conditions, "Conditions"),
            _row("groups studentized", _groups, "Groups"),
            _row("stimuli jackknife", _stimuli, "Groups with different stimuli"),
            _row("covariate lme", _score, "A score"),
            _row("model jackknife", partial(_term, formula="group"), "Term: factor", "factor"),
            _row("model jackknife", partial(_term, formula="score"), "Term: number", "number"),
            _row("model-pairs permutation", partial(_term, formula="same(group)"), "Term: same", "same", 120),
        ),
    ),
)
