"""The analyses of the group level: one module or folder for each value of --analysis.

Each has a function ``plan(study, settings)``. It reads no series, refuses what cannot be done, and yields
`bids_isc.analyses.shared.job.Planned` items. `planning` calls these functions and runs their steps.
"""
