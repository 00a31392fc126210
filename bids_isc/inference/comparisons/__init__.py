"""Tests that take participants as the sample: the jackknife, mixed models, permutations and sign flips.

`dispatch` chooses the test. `Pairs` holds pairwise ISC (pairs, units), with NaN for the pairs of missing participants.
In a table (1 + draws, units), the first row is the data's statistic. `centre` asks for `permutation.centred`.
"""
