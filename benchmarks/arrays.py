"""Time the functions for arrays beside BrainIAK and nltools, on the same data and cores, and compare the answers.

Our times are of whole calls: standardising, the estimate, its interval, all draws and the corrections. The peers are
timed on fewer locations and draws, and scaled. nltools pins an old NumPy, so the Makefile gives it a folder of its own.
"""

import importlib
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import signal, stats

import bids_isc

PARTICIPANTS, VOLUMES, LOCATIONS, DRAWS = 20, 300, 8192, 1000
PEERS = Path(__file__).resolve().parents[1] / "build" / "peers"
HEADER = (
    "Work",
    "Beside",
    "Ours, µs",
    "Theirs, µs",
    "Times as fast",
    "In CPU time",
    "Target",
    "Largest difference in ISC",
)


@dataclass(frozen=True)
class Work:
    """What is timed. Without a `test`, it is the estimate alone."""

    name: str
    test: str | None
    estimator: str
    summary: str
    target: int


WORK = (
    Work("Leave-one-out time shift", "timeshift", "loo", "mean", 1000),
    Work("Leave-one-out phase randomisation", "phase", "loo", "mean", 800),
    Work("Pairwise time shift", "timeshift", "pairwise", "mean", 300),
    Work("Pairwise bootstrap", "bootstrap", "pairwise", "mean", 1000),
    Work("Pairwise bootstrap of the median", "bootstrap", "pairwise", "median", 30),
    Work("Leave-one-out estimate", None, "loo", "mean", 50),
)


@dataclass(frozen=True)
class Row:
    """One comparison. Times are (wall, CPU) microseconds per location and draw, or per location for an estimate."""

    work: str
    peer: str
    ours: tuple[float, float]
    theirs: tuple[float, float]
    target: int | None
    difference: float

    def cells(self) -> list[str]:
        """The row under `HEADER`."""
        ratios = (f"{theirs / ours:,.0f}" for ours, theirs in zip(self.ours, self.theirs, strict=True))
        times = f"{self.ours[0]:.2g}", f"{self.theirs[0]:,.0f}"
        return [self.work, self.peer, *times, *ratios, f"{self.target or ''}", f"{self.difference:.0e}"]


def simulate() -> np.ndarray:
    """Raw values near 10,000, with a weak shared response: (participants, time, locations) float32."""
    rng = np.random.default_rng(0)
    series = rng.standard_normal((PARTICIPANTS + 1, VOLUMES, LOCATIONS), np.float32)
    series = signal.lfilter(np.float32([1]), np.float32([1, -0.5]), series, axis=1)
    return np.ascontiguousarray(10_000 + 50 * (series[1:] + 0.2 * series[0]))


def timed(call: Callable[[], Any], repeats: int) -> tuple[Any, np.ndarray]:
    """The call's result, and its least wall and CPU microseconds."""
    times = []
    for _ in range(repeats):
        wall = time.perf_counter()
        cpu = time.process_time()
        result = call()
        times.append((time.perf_counter() - wall, time.process_time() - cpu))
    return result, 1e6 * np.min(times, axis=0)


def _ours(work: Work, data: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """ISC, and a sample of its null."""
    if work.test is None:
        return bids_isc.isc(data, estimator=work.estimator, summary=work.summary).r, None
    found = bids_isc.isc_test(data, test=work.test, estimator=work.estimator, summary=work.summary, n_draws=DRAWS)
    return found.effect, found.null_sample


def _brainiak(peer: Any, work: Work, data: np.ndarray, draws: int) -> tuple[np.ndarray, np.ndarray | None]:
    options = {"pairwise": work.estimator == "pairwise", "summary_statistic": work.summary}
    if work.test is None:
        return peer.isc(data, **options), None
    if work.test == "bootstrap":
        r, _, _, null = peer.bootstrap_isc(peer.isc(data, pairwise=True), n_bootstraps=draws, random_state=0, **options)
        return r, np.squeeze(null) - r
    test = peer.timeshift_isc if work.test == "timeshift" else peer.phaseshift_isc
    r, _, null = test(data, n_shifts=draws, random_state=0, **options)
    return r, null


def _nltools(peer: Any, work: Work, data: np.ndarray, draws: int) -> tuple[np.ndarray, None]:
    options = {"method": {"timeshift": "circle_shift"}.get(str(work.test), work.test), "metric": work.summary}
    found = [peer.isc(data[:, v], n_samples=draws, n_jobs=1, random_state=0, **options) for v in range(data.shape[1])]
    return np.array([one["isc"] for one in found]), None


def _peer_row(name: str, run: Callable, work: Work, data: np.ndarray, ours: tuple, our_times: np.ndarray) -> Row:
    """Time a peer at two numbers of draws, so that what it does only once is counted only once."""
    locations, draws = (500, 30 if work.test == "bootstrap" else 5) if name == "BrainIAK" else (5, 60)
    # The peers get their favourite layout, in float64 and standardised, which BrainIAK does not do by itself.
    theirs = np.ascontiguousarray(stats.zscore(data[..., :locations].astype(float), axis=1).transpose(1, 2, 0))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        (r, null), times = timed(partial(run, work, theirs, draws), 2)
        if work.test is not None:
            once = timed(partial(run, work, theirs, 1), 2)[1]
            times = (once + (times - once) / (draws - 1) * (DRAWS - 1)) / DRAWS
    difference = float(np.abs(np.ravel(r) - ours[0][:locations]).max())
    if not difference < 1e-5:
        raise RuntimeError(f"{work.name}: ISC differs from {name}'s by {difference:.1e}.")
    # BrainIAK's leave-one-out nulls alter one participant at a time, and are narrower than ours on purpose.
    if null is not None and work.estimator == "pairwise" and abs(np.std(null) / np.std(ours[1]) - 1) > 0.15:
        raise RuntimeError(f"{work.name}: the null's spread is {np.std(ours[1]):.4f}, and {name}'s {np.std(null):.4f}.")
    target = work.target if name == "BrainIAK" else None
    return Row(work.name, name, tuple(our_times), tuple(times / locations), target, difference)


def import_peer(module: str) -> Any:
    if str(PEERS) not in sys.path:
        sys.path.append(str(PEERS))
    try:
        return importlib.import_module(module)
    except ImportError as error:
        print(f"Left out, since {module} cannot be imported: {error}", file=sys.stderr)
        return None


def rows() -> list[Row]:
    """Measure every row for which the peer is installed. Raises if an answer differs."""
    data = simulate()
    brainiak = import_peer("brainiak.isc")
    nltools = import_peer("nltools.stats")
    found = []
    for work in WORK:
        _ours(work, data[..., :64])  # loads the compiled loops
        ours, times = timed(partial(_ours, work, data), 2 if work.test in ("timeshift", "phase") else 5)
        times /= LOCATIONS * (DRAWS if work.test else 1)
        if brainiak:
            found.append(_peer_row("BrainIAK", partial(_brainiak, brainiak), work, data, ours, times))
        if nltools and work.estimator == "pairwise":
            found.append(_peer_row("nltools", partial(_nltools, nltools), work, data, ours, times))
    return found
