"""Permute the participants' labels or scores, within the limits that a design sets.

Exchangeability blocks (Winkler et al. 2015) restrict this. Where the values differ inside a block, as groups do
within a site, they move only within it. A block that has a single value, as a family may have one diagnosis,
exchanges it as a whole with other such blocks of its size.
"""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from bids_isc.inference.catalogue import DesignError


@dataclass(frozen=True)
class Permutations:
    """Permuted values (1 + draws, participants), the first row as observed, and the number of all there are."""

    values: np.ndarray
    n_possible: int

    @property
    def n_draws(self) -> int:
        return len(self.values) - 1


def permute(
    values: np.ndarray, n_draws: int, random_seed: int, blocks: np.ndarray | None = None, *, unnamed: bool = False
) -> Permutations:
    """Permute values in `n_draws` distinct ways at random, or in every way if there are no more.

    Parameters
    ----------
    values : (participants,)
    n_draws, random_seed : int
    blocks : (participants,), optional
        Each participant's exchangeability block.
    unnamed : bool
        The statistic stays the same when two equally large groups swap their labels, as that of a two-sided test
        does. Without blocks, such permutations then count as one.
    """
    firsts, unit_of, strata = _units_that_move(values, blocks)
    distinct_values, unit_values = np.unique(values[firsts], return_inverse=True)
    unit_values = unit_values.astype(np.min_scalar_type(len(values)))
    members = [np.flatnonzero(strata == stratum) for stratum in np.unique(strata)]
    count = math.prod(_count_permutations(unit_values[units]) for units in members)
    if count == 1:
        raise DesignError(
            "The exchangeability blocks allow no permutation: nobody differs within one, and no two of the same "
            "size differ from each other.",
            {"exchangeability_blocks": None},
        )
    if unnamed := unnamed and blocks is None:
        # Groups of one size can swap their labels in (number of such groups)! ways, which all count as one.
        group_sizes = Counter(values).values()
        for n_groups_of_one_size in Counter(group_sizes).values():
            count //= math.factorial(n_groups_of_one_size)
    generator = np.random.default_rng(random_seed)
    wanted = min(count, n_draws + 1)
    table = unit_values[np.newaxis]
    while len(table) < wanted:
        more = np.tile(unit_values, (wanted, 1))
        for units in members:
            more[:, units] = generator.permuted(more[:, units], axis=1)
        table = _distinct(np.vstack([table, more]), unnamed)[:wanted]
    return Permutations(distinct_values[table[:, unit_of]], count)


def _units_that_move(values: np.ndarray, blocks: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find what changes places: the members of blocks with several values, and the other blocks as wholes.

    Returns each such unit's first participant, each participant's unit, and each unit's stratum.
    """
    block = np.zeros(len(values), int) if blocks is None else np.unique(blocks, return_inverse=True)[1]
    leader = np.unique(block, return_index=True)[1][block]
    mixed = np.isin(block, block[values != values[leader]])
    firsts, unit_of = np.unique(np.where(mixed, np.arange(len(values)), leader), return_inverse=True)
    return firsts, unit_of, np.where(mixed, block, -np.bincount(block)[block])[firsts]


def confounded_strata(values: np.ndarray, predictors: np.ndarray, blocks: np.ndarray | None) -> np.ndarray | None:
    """Number the strata within which `permute` moves the participants' values, from 0.

    None if the `predictors` (participants, predictors) have the same means in all strata, as in a balanced design.
    """
    _, unit_of, strata = _units_that_move(values, blocks)
    strata = np.unique(strata[unit_of], return_inverse=True)[1]
    means = np.array([np.bincount(strata, column) for column in predictors.T]) / np.bincount(strata)
    is_balanced = np.ptp(means, axis=1) <= 1e-9 * np.ptp(predictors, axis=0)
    return None if is_balanced.all() else strata


def strata_of_pairs(values: np.ndarray, blocks: np.ndarray | None) -> np.ndarray | None:
    """Number, from 0, the sets of pairs whose two values `permute` draws alike. None if all pairs are of one set."""
    _, unit_of, strata = _units_that_move(values, blocks)
    first, second = (unit_of[members] for members in np.triu_indices(len(values), 1))
    ends = np.sort([strata[first], strata[second]], axis=0)
    numbers = np.unique([*ends, first == second], axis=1, return_inverse=True)[1].ravel()
    return numbers if numbers.any() else None


def _count_permutations(values: np.ndarray) -> int:
    """Count the distinct orders of values that may repeat: the multinomial coefficient."""
    return math.factorial(len(values)) // math.prod(map(math.factorial, Counter(values).values()))


def _distinct(table: np.ndarray, unnamed: bool) -> np.ndarray:
    """Keep the first of all rows that are the same permutation, in their order."""
    keys = table
    for value in np.unique(table[0]) if unnamed else ():  # call each group by its first member
        inside = table == value
        keys = np.where(inside, inside.argmax(axis=1, keepdims=True).astype(table.dtype), keys)
    # Sorting one number for each row is much faster than sorting the rows. Two rows all but never share it.
    weights = np.random.default_rng(0).integers(2**64, size=table.shape[1], dtype=np.uint64)
    return table[np.sort(np.unique(keys @ weights, return_index=True)[1])]


def centred(table: np.ndarray) -> np.ndarray:
    """Subtract from (1 + draws, locations) its mean over rows.

    Where blocks are confounded with the values, permuting does not centre the null on zero. The data take part
    in the mean like any draw, so the test stays exact.
    """
    count = np.count_nonzero(~np.isnan(table), axis=0)
    return table - np.nansum(table, axis=0, dtype=float) / np.maximum(count, 1)
