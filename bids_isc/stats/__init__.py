"""Tests and corrections, on arrays.

`surrogates` holds the nulls that alter each series in time, and `subjectwise` the tests that take participants as the
sample. The modules beside them hold what all tests share.
"""
