"""Measure every test's false-positive rate, family-wise rate and power on simulated data.

``make calibration`` rewrites the tables in docs/validation.md and the rates that the package's warnings quote.
To add tests, write a module in this folder with ``SUITES``; see `calibration.simulation`.
"""
