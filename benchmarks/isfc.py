"""Time ISFC beside BrainIAK's, on the same data and cores, and compare the answers.

Ours is the whole call on raw values. Times are per location and participant.
"""

import warnings

import numpy as np
from arrays import Row, import_peer, timed
from measure import print_table
from scipy import stats

import bids_isc
from bids_isc.api.running import threads
from bids_isc.inference.designs import OneSample
from bids_isc.inference.edges import Edges
from bids_isc.inference.engine import Plan, run_test
from bids_isc.inference.isfc_measure import ISFC
from bids_isc.inference.units import Arrays

PARTICIPANTS, VOLUMES, LOCATIONS = 36, 300, 2000
TARGET = 5
COHORT, REGIONS = 100, 400


def simulate(n_participants: int = PARTICIPANTS, n_locations: int = LOCATIONS) -> np.ndarray:
    """Raw values near 10,000, with ten shared responses mixed into all locations: (participants, time, locations)."""
    rng = np.random.default_rng(0)
    shared = rng.standard_normal((VOLUMES, 10), np.float32) @ rng.standard_normal((10, n_locations), np.float32)
    return 10_000 + 50 * (rng.standard_normal((n_participants, VOLUMES, n_locations), np.float32) + 0.15 * shared)


def rows() -> list[Row]:
    """Measure the row, if BrainIAK is installed. Raises if the answers differ."""
    if not (brainiak := import_peer("brainiak.isc")):
        return []
    data = simulate()
    theirs = np.ascontiguousarray(stats.zscore(data.astype(float), axis=1).transpose(1, 2, 0), np.float32)
    options = {"summary_statistic": "mean", "vectorize_isfcs": False}
    bids_isc.isfc(data[..., :64])  # loads the compiled loops
    ours, our_times = timed(lambda: bids_isc.isfc(data).r, 3)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        their_times = timed(lambda: brainiak.isfc(theirs, **options), 2)[1]
        # BrainIAK averages each participant's matrix with its transpose first, unless it is given targets.
        directed = brainiak.isfc(theirs[:, :300], theirs[:, :300], **options)
    difference = float(np.abs((directed + directed.T) / 2 - ours[:300, :300]).max())
    if not difference < 1e-4:
        raise RuntimeError(f"ISFC differs from BrainIAK's by {difference:.1e}.")
    mine, others = (tuple(each / (LOCATIONS * PARTICIPANTS)) for each in (our_times, their_times))
    return [Row(f"Leave-one-out ISFC among {LOCATIONS:,} locations", "BrainIAK", mine, others, TARGET, difference)]


def edges() -> None:
    """Time the ISFC of a cohort's regions with its default test, beside BrainIAK's estimate alone."""
    data = simulate(COHORT, REGIONS)
    executor = threads(None)

    def test(series: np.ndarray) -> int:
        plan = Plan(ISFC(), OneSample((COHORT,), (VOLUMES,)), Edges(series.shape[2]))
        run_test(plan, [Arrays.uncensored(series)], executor)
        return len(plan.units.tasks())

    test(data[..., :8])  # loads the compiled loops
    n_tasks, times = timed(lambda: test(data), 1)
    wall, cpu = times / 1e6
    theirs = "not installed"
    if brainiak := import_peer("brainiak.isc"):
        series = np.ascontiguousarray(stats.zscore(data, axis=1).transpose(1, 2, 0))
        their_wall, their_cpu = timed(lambda: brainiak.isfc(series, summary_statistic="mean"), 1)[1] / 1e6
        theirs = f"{their_wall:.1f} s ({their_cpu:.1f} s of CPU)"
    cores = executor.workers.cores
    target = f"all {cores} cores: {'met' if cpu / wall > 0.8 * cores else 'MISSED'}"
    title = f"ISFC of {REGIONS} regions in {COHORT} participants, with 1,000 draws"
    row = [title, f"{wall:.1f} s ({cpu:.1f} s of CPU)", theirs, str(n_tasks), f"{cpu / wall:.1f}", target]
    print_table(["Work", "Time", "BrainIAK's estimate alone", "Tasks", "Cores in use", "Target"], [row])
