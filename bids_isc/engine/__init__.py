"""The one path of every tested analysis, on arrays.

A *measure* says what is computed, a *design* what is asked, and *units* what there is one value for. `run.run_test`
takes the three, and tests and corrects. The command and the Python functions both call it.
"""
