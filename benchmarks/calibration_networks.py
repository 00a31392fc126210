"""The calibration of the tests of ISFC: edges, their differences, sliding windows and ratings.

Within each participant, the noise of all regions is correlated, and that of a network's regions more so.
"""

from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from calibration_isc import COMMON, IN_GAIN, IN_GROUPS, IN_TIME, THREE_GROUPS
from calibration_model import N_DRAWS, Design, Row, Setting, gains, noise, prepare, response

from bids_isc.inference import cautions, edge_designs, time_courses
from bids_isc.inference.results import Effect, Inference
from bids_isc.measures.series import autocorrelation, standardize
from bids_isc.measures.windows import Courses, Windows

N_REGIONS = 8
NETWORKS = np.arange(N_REGIONS) // 4
WINDOW = 30
WINDOW_DRAWS = 99


@dataclass(frozen=True)
class Network(Setting):
    """A setting with two networks.

    Attributes
    ----------
    correlation : float
        Of the noise of two regions in one network; half as much between networks.
    one_responds : bool
        The first network follows the stimulus and the second does not. Only the edges between them are tested.
    """

    correlation: float = 0.6
    one_responds: bool = False


def _networks(*settings: Setting) -> tuple[Network, ...]:
    return tuple(Network(**asdict(setting)) for setting in settings if not setting.smoothness)


CORRELATED = Network("noise correlated at 0.95", correlation=0.95, effort=0.5)
ONE_RESPONDS = (
    Network("one end responds", one_responds=True),
    Network("one end responds weakly", one_responds=True, gain=0.2, effort=0.5),
    Network("one end responds, 50 participants", sizes=(50, 50), one_responds=True, effort=0.25),
)


def _regions(series: np.ndarray, correlation: float) -> np.ndarray:
    """Mix independent series so that the first `N_REGIONS` are correlated. Every fourth is one of their own."""
    mixed = series.copy()
    shared = series[..., [13]] + series[..., 14 + NETWORKS]
    mixed[..., :N_REGIONS] = np.sqrt(1 - correlation) * series[..., ::4] + np.sqrt(correlation / 2) * shared
    return mixed


def _noise(setting: Network, generator: np.random.Generator, n: int) -> np.ndarray:
    return _regions(noise(setting, generator, n), setting.correlation)


def _response(setting: Network, generator: np.random.Generator) -> np.ndarray:
    """A response whose regions have exactly the same correlations in every stimulus."""
    mixed = _regions(response(setting, generator), 0.5)
    basis = np.linalg.qr(mixed[:, :N_REGIONS])[0] * np.sqrt(len(mixed))
    mixed[:, :N_REGIONS] = basis @ np.linalg.cholesky(0.5 + 0.5 * np.eye(N_REGIONS)).T
    return mixed


def _prepared(data: np.ndarray, setting: Network, generator: np.random.Generator, *incomplete: int) -> Any:
    block, segments = prepare(data, setting, generator, *incomplete)
    return np.ascontiguousarray(block[..., :N_REGIONS]), segments


def one_sample(setting: Network, generator: np.random.Generator, effect: bool) -> Any:
    n = setting.sizes[0]
    data = _noise(setting, generator, n)
    if effect:
        data += gains(replace(setting, gain=0.2), generator, n) * _response(setting, generator)
    if setting.one_responds:
        data[..., :4] += (gains(setting, generator, n) * _response(setting, generator))[..., :4]
    return *_prepared(data, setting, generator), setting.one_responds


def sides(setting: Network, generator: np.random.Generator, effect: bool, *, same_stimulus: bool) -> list[np.ndarray]:
    """One block per condition or group. The effect is a higher gain in the first."""
    shared, parts = _response(setting, generator), []
    for side, n in enumerate(setting.sizes):
        gain = gains(setting, generator, n) * (1.35 if effect and side == 0 else 1)
        parts.append(
            _noise(setting, generator, n)
            + gain * (shared if same_stimulus and not setting.own_response else _response(setting, generator))
        )
    if same_stimulus:
        block = _prepared(np.concatenate(parts), setting, generator, setting.sizes[0])[0]
        return np.split(block, np.cumsum(setting.sizes)[:-1])
    return [_prepared(data, setting, generator, 0 if side else len(data))[0] for side, data in enumerate(parts)]


def _courses() -> Courses:
    return Courses(np.eye(2, dtype=np.float32)[NETWORKS], np.array([[0, 0], [1, 1], [0, 1]]), "loo", "mean")


def _windows(block: np.ndarray, segments: tuple[int, ...], step: int) -> Windows:
    censored = ~block.any(axis=2)
    return Windows.sliding(np.arange(block.shape[1]), segments, censored, WINDOW, step)


def rated(setting: Network, generator: np.random.Generator, effect: bool) -> Any:
    """Courses and a score. The effect is a gain that rises with the score."""
    n, score = (
        setting.sizes[0],
        response(replace(setting, autocorrelation=(setting.autocorrelation[1],) * 2), generator),
    )
    gain = gains(setting, generator, n) * np.exp(0.75 * effect * score[:, :1])
    data = _noise(setting, generator, n) + gain * _response(setting, generator)
    block, segments = _prepared(data, setting, generator)
    windows = _windows(block, segments, 3)
    return _courses().measure(block, windows), score[:, :1], segments, windows


def _test_edges(sample: Any, seed: int, **options: Any) -> Inference:
    block, segments, across = sample
    test = edge_designs.one_sample(len(block), segments, random_seed=seed, n_draws=N_DRAWS, **options)
    return test.finish([test.from_seeds(block[..., :4].copy()).run(block[..., 4:]) if across else test.run(block)])


def _test_conditions(blocks: list, seed: int, **options: Any) -> Inference:
    lengths = [block.shape[1] for block in blocks]
    test = edge_designs.two_conditions(len(blocks[0]), lengths, random_seed=seed, n_draws=N_DRAWS, **options)
    return test.finish([test.run(*blocks)])


def _test_groups(blocks: list, seed: int, **options: Any) -> Inference:
    sizes, lengths = [len(block) for block in blocks], [block.shape[1] for block in blocks]
    test = edge_designs.between_groups(sizes, lengths, random_seed=seed, n_draws=N_DRAWS, **options)
    return test.finish([test.run(*blocks)])


def _test_windows(sample: Any, seed: int, **options: Any) -> Inference:
    block, segments, across = sample
    windows = _windows(block, segments, 40)
    test = time_courses.in_windows(
        len(block), segments, _courses(), windows, random_seed=seed, n_draws=WINDOW_DRAWS, **options
    )
    found = test.finish([test.run(block)])
    null = np.tile([not across, True, not across, True, True], len(windows))
    _, low, high = Effect.alone(found.effect)  # the band is no confidence interval
    return replace(found, p=found.p[null], p_fwe=found.p_fwe[null], ci_low=low, ci_high=high)


def _test_rating(sample: Any, seed: int, **options: Any) -> Inference:
    return time_courses.against_scores(*sample, random_seed=seed, n_draws=WINDOW_DRAWS, **options)


def _in_time(setting: Network) -> set[str]:
    block = standardize(_noise(setting, np.random.default_rng(0), 16)[..., :N_REGIONS])
    short = cautions.are_short(setting.segments, autocorrelation(block))
    return _of_groups(setting) | ({cautions.SHORT} if short else set())


def _of_groups(setting: Network) -> set[str]:
    return cautions.circumstances(setting.sizes)


def _rows(run: Any, *tests: str, n_maps: int = 300, **options: Any) -> tuple[Row, ...]:
    return tuple(Row(test, "loo", partial(run, test=test, **options), n_maps) for test in tests)


_DIFFERENCES = (*_networks(*COMMON, *IN_GAIN), CORRELATED)
_GROUPS = (*_DIFFERENCES, *_networks(*IN_GROUPS, THREE_GROUPS))
_FOR_WINDOWS = (
    "baseline",
    "5 participants",
    "strong autocorrelation",
    "own censoring",
    "missing participants",
    "4 segments of 50 volumes, strong autocorrelation",
)

DESIGNS = (
    Design(
        "isfc",
        "ISFC against zero",
        one_sample,
        _in_time,
        (*_networks(*COMMON, *IN_TIME), CORRELATED, *ONE_RESPONDS),
        (
            Row("timeshift", "widened", partial(_test_edges, test="timeshift"), 300),
            Row("phase", "widened", partial(_test_edges, test="phase"), 200),
            Row("phase", "as published", partial(_test_edges, test="phase", widen=False), 200),
            *_rows(_test_edges, "jackknife"),
        ),
    ),
    Design(
        "isfc-conditions",
        "ISFC in two conditions",
        partial(sides, same_stimulus=False),
        _of_groups,
        _DIFFERENCES,
        _rows(_test_conditions, "jackknife", "signflip"),
    ),
    Design(
        "isfc-groups",
        "ISFC in groups",
        partial(sides, same_stimulus=True),
        _of_groups,
        (*_GROUPS, Network("each group has a response of its own", own_response=1)),
        _rows(_test_groups, "jackknife", "permutation", n_maps=200),
    ),
    Design(
        "isfc-stimuli",
        "ISFC in groups with different stimuli",
        partial(sides, same_stimulus=False),
        _of_groups,
        _GROUPS,
        _rows(_test_groups, "jackknife", "permutation", n_maps=200, same_stimulus=False),
    ),
    Design(
        "isfc-windows",
        "ISC and ISFC in sliding windows",
        one_sample,
        _in_time,
        (*_networks(*(one for one in COMMON + IN_TIME if one.name in _FOR_WINDOWS)), ONE_RESPONDS[0]),
        _rows(_test_windows, "timeshift", "phase", n_maps=150),
    ),
    Design(
        "isfc-rating",
        "A rating against sliding windows",
        rated,
        lambda _: set(),
        (
            Network("a rating with autocorrelation 0.9", autocorrelation=(0.5, 0.9)),
            Network("a rating with autocorrelation 0.5"),
            Network("a rating with autocorrelation 0.98", autocorrelation=(0.5, 0.98)),
            Network("4 segments of 50 volumes", segments=(50,) * 4, autocorrelation=(0.5, 0.9)),
        ),
        _rows(_test_rating, "phase", n_maps=600),
    ),
)
