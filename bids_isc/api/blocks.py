"""Check what a caller passes, and spread its locations over threads."""

import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

from joblib import cpu_count
from scipy import sparse
from threadpoolctl import ThreadpoolController

from bids_isc.api.arguments import Arrays
from bids_isc.inference.procedure import Test
from bids_isc.inference.results import Correction, Inference
from bids_isc.measures.series import batches

Result = TypeVar("Result")

_BLOCK_NUMBERS = 2**22


def correction_from(correction: str | None, cluster_p: float) -> Correction:
    """Check the options of a correction."""
    if not 0 < cluster_p <= 0.05:
        raise ValueError(f"cluster_p must be above 0 and at most 0.05, not {cluster_p}.")
    return Correction(correction or "none", cluster_p=cluster_p)


def run_test(test: Test, *data: Arrays, adjacency: sparse.sparray | None, nprocs: int | None) -> Inference:
    """Run a test on all locations, and pass its warnings on to the caller."""
    widths = [arrays.shape[2] for arrays in data]
    if len(set(widths)) > 1:
        raise ValueError(f"All data must have the same locations; found {', '.join(map(str, widths))}.")
    if test.correction.of_clusters and getattr(adjacency, "shape", None) != (widths[0], widths[0]):
        raise ValueError(f"Testing clusters needs adjacency, a sparse matrix of {widths[0]} by {widths[0]} locations.")
    result = test.finish(map_blocks(test.run, *data, nprocs=nprocs), adjacency=adjacency)
    for sentence in result.description.warnings:
        warnings.warn(sentence, stacklevel=3)
    return result


def map_blocks(function: Callable[..., Result], *data: Arrays, nprocs: int | None = None) -> list[Result]:
    """Apply `function` to the standardised blocks of each data set, and return the results in order.

    The blocks depend on the data's shape alone, so the results do not depend on `nprocs`.
    """
    if nprocs is not None and nprocs < 1:
        raise ValueError(f"nprocs must be at least 1, not {nprocs}.")
    cost = sum(arrays.censored.size for arrays in data)
    parts = batches(data[0].shape[2], min(cost, _BLOCK_NUMBERS // 16), _BLOCK_NUMBERS)

    def work(part: slice) -> Result:
        return function(*(arrays.block(part) for arrays in data))

    pool = ThreadPoolExecutor(nprocs or cpu_count())
    try:
        with _libraries().limit(limits=1):
            return list(pool.map(work, parts))
    finally:
        pool.shutdown(cancel_futures=True)


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()
