"""The calibration of the tests of patterns, lags, bands and repeats, and of one set of series against another."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from calibration_model import N_LOCATIONS, Design, Row, Setting, gains, noise, prepare, response

from bids_isc.inference import cautions, coupling, designs, family
from bids_isc.inference.results import Inference
from bids_isc.measures import bands, hyperalignment, patterns
from bids_isc.measures.censoring import weighted_means
from bids_isc.measures.clock import Clock
from bids_isc.measures.series import autocorrelation, standardize

N_DRAWS = 199
TR, HIGH_PASS, MAX_LAG = 1.5, 1 / 128, 5
REGION, EVENT = 8, 8
"""The locations of a region, and the time points of an event."""
SLOW, FAST = (0.04, 0.07), (0.07, 0.15)


@dataclass(frozen=True)
class Sample:
    """Two blocks of the same participants on one clock."""

    first: np.ndarray
    second: np.ndarray
    clock: Clock

    @property
    def others(self) -> np.ndarray:
        return weighted_means(self.second, ~np.eye(len(self.first), dtype=bool))


def _sample(setting: Setting, generator: np.random.Generator, signals: list[np.ndarray]) -> Sample:
    """Add noise, filter and censor. Time points that most would censor are dropped, and leave gaps in the clock."""
    n, whole = setting.sizes[0], Clock.regular(setting.segments, TR)
    kept = generator.random(len(whole.times)) >= setting.shared_censoring / 2
    segments = tuple(int(kept[part].sum()) for part, _ in whole.steps())
    rest, drifts = replace(setting, segments=segments, shared_censoring=0), whole.drifts(HIGH_PASS)
    blocks = []
    for signal in signals:
        data = noise(setting, generator, n) + signal
        block = prepare((data - drifts @ (drifts.T @ data))[:, kept], replace(rest, own_censoring=0), generator)[0]
        blocks.append(_censored(block, setting, generator))
    return Sample(blocks[0], blocks[-1], Clock(segments, whole.times[kept], TR))


def _censored(block: np.ndarray, setting: Setting, generator: np.random.Generator) -> np.ndarray:
    """Censor each participant on their own, and more often at time points that invite everyone to move."""
    n, n_times, _ = block.shape
    chance = np.maximum(setting.own_censoring, 0.4 * (generator.random(n_times) < setting.shared_censoring / 2))
    return standardize(block, generator.random((n, n_times)) < chance)


def one_set(setting: Setting, generator: np.random.Generator, effect: bool) -> Sample:
    """Two presentations of noise; the effect is a shared response."""
    signal = effect * gains(replace(setting, gain=0.15), generator, setting.sizes[0]) * response(setting, generator)
    return _sample(setting, generator, [signal, signal])


def two_sets(setting: Setting, generator: np.random.Generator, effect: bool) -> Sample:
    """Each set shares a strong response of its own; the effect is that the two are related."""
    own, other = response(setting, generator), response(setting, generator)
    responses = [own, 0.3 * own + 0.954 * other if effect else other]
    return _sample(setting, generator, [gains(setting, generator, setting.sizes[0]) * each for each in responses])


def two_bands(setting: Setting, generator: np.random.Generator, effect: bool) -> Sample:
    """A response with the spectrum of the noise, so as strong in each band; the effect is more of it in one."""
    shared = noise(setting, generator, 1)
    slow = bands.analytic_signal(shared, Clock.regular(setting.segments, TR), SLOW).real
    gain = gains(setting, generator, setting.sizes[0])
    return _sample(
        setting, generator, [gain * (_like_noise(shared, setting) + 0.5 * effect * _like_noise(slow, setting, SLOW))]
    )


def _like_noise(series: np.ndarray, setting: Setting, band: tuple[float, float] = (0, np.inf)) -> np.ndarray:
    """The series with exactly the noise's expected power at each frequency of a band, and none outside."""
    spectra = coupling.spectra_of(series, setting.segments)
    lengths = np.concatenate([np.full(length // 2 + 1, length) for length in setting.segments])
    cycles = np.concatenate([np.fft.rfftfreq(length) for length in setting.segments])
    memory = setting.autocorrelation[0]
    power = lengths * (1 - memory**2) / np.abs(1 - memory * np.exp(2j * np.pi * cycles)) ** 2
    size = np.sqrt(power) * ((cycles / TR >= band[0] - 1e-9) & (cycles / TR < band[1] - 1e-9))
    return coupling.series_of(np.exp(1j * np.angle(spectra)) * size[:, np.newaxis], setting.segments).astype(np.float32)


def _regions(block: np.ndarray) -> list[np.ndarray]:
    return np.split(block, N_LOCATIONS // REGION, axis=2)


def _per_event(block: np.ndarray) -> np.ndarray:
    n_events = block.shape[1] // EVENT
    return block[:, : n_events * EVENT].reshape(len(block), n_events, EVENT, -1).mean(axis=2)


def _finish(test: family.Ranked, table: np.ndarray, block: np.ndarray) -> Inference:
    return test.finish([test.count(table, table[0], block)])


def _of_patterns(sample: Sample, seed: int, variant: str) -> Inference:
    block, segments = sample.first, sample.clock.segments
    if variant == "events":
        block = _per_event(block)
        segments = (block.shape[1],)
    if variant == "aligned":
        fit, measure = hyperalignment.folds(sample.clock, HIGH_PASS)
        vectors = [hyperalignment.aligned(region, fit, measure, 4)[1] for region in _regions(block)]
        segments = measure.clock.segments
    elif variant == "spatiotemporal":
        vectors = [patterns.trajectories(region) for region in _regions(block)]
    else:
        vectors = [patterns.unit_length(patterns.centred(region)) for region in _regions(block)]
    test = family.within_set(variant, len(block), segments, n_draws=N_DRAWS, random_seed=seed)
    starts = test.starts()
    return _finish(test, np.column_stack([test.pattern_column(each, starts) for each in vectors]), block)


def _of_series(sample: Sample, seed: int, variant: str) -> Inference:
    block, clock = sample.first, sample.clock
    segments = (clock.without_gaps() if variant in ("band", "synchrony") else clock).segments
    test = family.within_set(variant, len(block), segments, n_draws=N_DRAWS, random_seed=seed)
    if variant == "lag":
        return _finish(test, family.lag_table(block, test, MAX_LAG), block)
    if variant == "repeats":
        return _finish(test, family.repeats_table(block, sample.second, test), block)
    if variant == "moments":
        found = test.finish([family.moments_of_synchrony(bands.phasors(block[..., :4], clock, SLOW), test, block)])
        kept = np.linspace(0, len(found.p) - 1, 400).astype(int)  # maps must have one size, and dropping varies it
        return replace(found, p=found.p[kept], p_fwe=np.full(len(kept), np.nanmin(found.p_fwe)))
    return _finish(test, family.band_table(block, clock, SLOW, test, "loo" if variant == "band" else None), block)


def _of_two_sets(sample: Sample, seed: int, variant: str) -> Inference:
    first, second, segments = sample.first, sample.second, sample.clock.segments
    other = ~np.eye(len(first), dtype=bool)
    if variant == "events":
        first, second = _per_event(first), _per_event(second)
        segments = (first.shape[1],)
    ranked = family.between_sets(variant, segments, n_draws=N_DRAWS, random_seed=seed)
    if variant in ("spatial", "events"):
        pairs = zip(map(patterns.centred, _regions(first)), map(patterns.centred, _regions(second)), strict=True)
        terms = [ranked.pattern_terms(own, patterns.pattern_means(theirs, other, own)) for own, theirs in pairs]
        table = ranked.pattern_table(np.column_stack(terms))
    elif variant == "dtw":
        table = family.Warps.fit(first, second, segments, MAX_LAG, ranked).table(first, second, other, ranked)
    else:
        table = family.crossed_table(first, sample.others, ranked, MAX_LAG if variant == "lag" else 0)
    return _finish(ranked, table, first)


def _of_two_bands(sample: Sample, seed: int) -> Inference:
    test = designs.two_conditions(len(sample.first), (len(sample.clock.times),) * 2)
    return test.finish([test.run(*(bands.band_pass(sample.first, sample.clock, band) for band in (SLOW, FAST)))])


SETTINGS = (
    Setting("baseline"),
    Setting("5 participants", sizes=(5, 5), effort=0.5),
    Setting("strong autocorrelation", autocorrelation=(0.9, 0.9), effort=0.5),
    Setting("smooth maps", smoothness=2, effort=0.5),
    Setting("4 segments of 50 volumes", segments=(50,) * 4, effort=0.5),
    Setting("10 segments of 20 volumes", segments=(20,) * 10, effort=0.5),
    Setting("own censoring", own_censoring=0.2, effort=0.5),
    Setting("shared censoring", shared_censoring=0.25, effort=0.5),
    Setting("missing participants", missing=0.3, effort=0.5),
)


def _shortness(setting: Setting, events: bool = False) -> set[str]:
    sample = one_set(setting, np.random.default_rng(0), False)
    block = standardize(_per_event(sample.first)) if events else sample.first
    return {cautions.SHORT} if family.are_short(sample.clock.segments, autocorrelation(block), events=events) else set()


def _circumstances(setting: Setting, events: bool = False) -> set[str]:
    return cautions.circumstances(setting.sizes[:1]) | _shortness(setting, events)


def _rows(run: Callable, test: str, **n_maps: int) -> tuple[Row, ...]:
    return tuple(Row(test, variant, partial(run, variant=variant), count) for variant, count in n_maps.items())


DESIGNS = (
    Design(
        "family",
        "Patterns, lags, bands and repeats",
        one_set,
        _circumstances,
        SETTINGS,
        _rows(_of_patterns, "timeshift", spatial=400, spatiotemporal=400, aligned=300)
        + _rows(_of_series, "timeshift", lag=150, band=200, synchrony=200, moments=150, repeats=150),
    ),
    Design(
        "two-sets",
        "One set of series against another",
        two_sets,
        _shortness,
        SETTINGS,
        _rows(_of_two_sets, "phase", series=200, lag=200, dtw=100, spatial=400),
    ),
    Design(
        "events",
        "Patterns averaged per event",
        one_set,
        partial(_circumstances, events=True),
        SETTINGS,
        _rows(_of_patterns, "signflip", events=800),
    ),
    Design(
        "two-events",
        "The events of one condition against another's",
        two_sets,
        partial(_shortness, events=True),
        SETTINGS,
        _rows(_of_two_sets, "signflip", events=800),
    ),
    Design(
        "two-bands",
        "Two frequency bands",
        two_bands,
        lambda setting: cautions.circumstances(setting.sizes[:1]),
        (*SETTINGS, Setting("no ISC", gain=0, effort=0.5)),
        (Row("jackknife", "loo", _of_two_bands, 200),),
    ),
)
