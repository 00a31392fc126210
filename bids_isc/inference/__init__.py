"""Estimates, tests and corrections, on arrays.

A *measure* says what is computed, a *design* what is asked, and *units* what there is one value for. `capabilities`
says which go together, and `engine.run_test` runs them. The command and the Python functions both call it.
"""
