"""Tests that take participants as the sample: the jackknife, mixed models, permutations and sign flips."""
