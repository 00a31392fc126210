"""ISFC, on arrays."""

from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from bids_isc.api.arguments import ArrayData, checked_arrays
from bids_isc.api.running import map_locations
from bids_isc.measures.isfc import connectivity, individual, symmetric


class Connectivity:
    """ISFC between locations.

    Attributes
    ----------
    r : (locations, locations or targets)
        The group's ISFC. NaN where no two participants have the data.
    values : (participants or pairs, locations, locations or targets)
        Each participant's ISFC, or each pair's in the order of `numpy.triu_indices`. Computed when first read.
    fc : (locations, locations or targets)
        Functional connectivity within participants, summarised over them. Computed when first read.
    """

    def __init__(self, r: np.ndarray, chunks: list[np.ndarray], estimator: str, summary: str) -> None:
        self.r = r
        self._chunks = chunks
        self._estimator = estimator
        self._summary = summary

    @cached_property
    def values(self) -> np.ndarray:
        return individual(*self._chunks, kind=self._estimator)

    @cached_property
    def fc(self) -> np.ndarray:
        return connectivity(*self._chunks, kind="fc", summary=self._summary)

    def __repr__(self) -> str:
        return f"Connectivity(r: {self.r.shape})"


def isfc(
    data: ArrayData,
    targets: ArrayData | None = None,
    *,
    estimator: str = "loo",
    summary: str = "mean",
    censored: ArrayLike | None = None,
    nprocs: int | None = None,
) -> Connectivity:
    """Correlate each location in one participant with every location in the others (Simony et al. 2016).

    Parameters
    ----------
    data : (participants, time, locations) array, or a list of (time, locations) arrays
        Each series is standardised. One that is constant or holds a NaN is missing, for that participant alone.
    targets : (participants, time, targets) array, or such a list, optional
        Other locations of the same participants; `data` are then the seeds. Without targets, the group's matrix is
        averaged with its transpose, and its diagonal is ISC.
    estimator : {"loo", "pairwise"}
        Correlate with the mean of the others, or with each of them.
    summary : {"mean", "median"}
        The mean is taken over Fisher z.
    censored : (participants, time) bool, optional
        Time points to leave out, whatever they hold. With `targets`, one array serves both, or pass a list of two.
    nprocs : int, optional
        Threads; by default as many as the process may use. The result does not depend on it.

    Returns
    -------
    Connectivity
        ``r`` (locations, locations or targets); and, computed when first read, ``values`` per participant or pair
        and ``fc``, the connectivity within participants.

    References
    ----------
    Simony, Honey, Chen, Lositsky, Yeshurun, Wiesel and Hasson (2016), Nature Communications 7, 12141.

    Examples
    --------
    >>> import numpy as np, bids_isc
    >>> rng = np.random.default_rng(0)
    >>> story = rng.normal(size=(200, 2))
    >>> data = story[:, [0, 0, 1]] + rng.normal(size=(10, 200, 3))
    >>> bids_isc.isfc(data).r[0] > 0.5
    array([ True,  True, False])
    """
    if estimator not in ("loo", "pairwise"):
        raise ValueError(f"There is no estimator {estimator!r} for ISFC. Choose loo or pairwise.")
    named = {"data": data} if targets is None else {"data": data, "targets": targets}
    inputs = checked_arrays(named, censored, paired=True, same_locations=False).inputs
    series = inputs[0]
    ends = inputs[-1]
    if ends.shape[:2] != series.shape[:2]:
        raise ValueError(
            f"targets must have the {series.shape[0]} participants and {series.shape[1]} time points of data, "
            f"not {ends.shape[0]} and {ends.shape[1]}."
        )
    seeds = series.chunk()
    r = np.hstack(map_locations(partial(connectivity, seeds, kind=estimator, summary=summary), [ends], nprocs))
    if targets is None:
        return Connectivity(symmetric(r), [seeds], estimator, summary)
    return Connectivity(r, [seeds, ends.chunk()], estimator, summary)
