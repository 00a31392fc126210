"""Null distributions from surrogate data, which alter each participant's series in time.

`surrogates` defines the draws, and the other modules compute statistics under them quickly. A *table* is (1 + draws,
locations), with the data's statistic in its first row. Inputs are chunks; see `bids_isc.measures.series`.
"""
