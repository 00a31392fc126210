"""The analyses of the group level. `bids_isc.settings.analysis_table` has a row for each.

An analysis is a module with a function ``plan(study, settings)``. It reads no series, refuses what cannot be done, and
returns a list of `bids_isc.analyses.shared.steps.Step`.
"""
