"""How reliable the group's mean response is, and how that would grow with more participants."""

from __future__ import annotations

from typing import Any

import numpy as np

from bids_isc.analyses.shared.job import Extras
from bids_isc.measures.reliability import from_pairwise, mean_reliability, size_for_reliability, to_pairwise
from bids_isc.report import parts
from bids_isc.results.outcome import Outcome

_LEVELS = {"Strong (90th percentile)": 0.9, "Typical (median)": 0.5, "Weak (10th percentile)": 0.1}
_GOAL = 0.8
_HEADINGS = {
    "level": "Locations",
    "pairwise": "Pairwise",
    "loo": "Leave-one-out",
    "splithalf": "Split-half",
    "snr": "Signal to noise",
    "reliability": "Reliability",
    "reliability_doubled": "With twice as many",
    "participants_needed": f"Participants for {_GOAL}",
}


def projection(outcome: Outcome) -> Extras:
    """Write and show the Spearman-Brown projection for the significant locations or, untested, those with ISC."""
    (n,) = outcome.hypothesis.design.sizes
    chosen = outcome.effect > 0
    if outcome.tested:
        chosen &= outcome.significant
    if not chosen.any():
        return Extras()
    pairwise = to_pairwise(outcome.effect[chosen], outcome.hypothesis.options.estimator, outcome.result.n[chosen])
    r = np.minimum(np.quantile(pairwise, list(_LEVELS.values())), 1 - 1e-6)
    table: dict[str, Any] = {
        "level": list(_LEVELS),
        **{scale: from_pairwise(r, scale, n) for scale in ("pairwise", "loo", "splithalf", "snr")},
        "reliability": mean_reliability(r, n),
        "reliability_doubled": mean_reliability(r, 2 * n),
        "participants_needed": size_for_reliability(r, _GOAL).astype(int),
    }
    criterion = "are significant" if outcome.tested else "have a positive ISC"
    among = f"the {chosen.sum():,} {outcome.writer.locations.unit} that {criterion}"
    meaning = "Reliability is the expected correlation of the group's mean response with that of another group as large"
    outcome.test_writer.write_table("forecast", table, f"ISC on each scale among {among}. {meaning}.")
    sizes = np.arange(2, max(4 * n, 50) + 1)
    curves = [parts.Curve(y=mean_reliability(level, sizes), name=name) for name, level in zip(_LEVELS, r, strict=True)]
    figures = [
        parts.Curves(
            title="Reliability with more participants",
            caption=f"{meaning}, among {among}. The vertical line is this study. The projection takes new participants "
            "to be like these, and is somewhat hopeful, since the locations were picked by their ISC.",
            x=sizes,
            panels={"": curves},
            x_label="Participants",
            y_label="Reliability of the mean response",
            x_reference=n,
            y_reference=_GOAL,
        ),
        parts.Table(
            title="The same ISC on each scale",
            caption=f"For {n} participants. Leave-one-out and split-half ISC grow with the group, so compare studies "
            "by pairwise ISC.",
            columns={_HEADINGS[name]: values for name, values in table.items()},
        ),
    ]
    return Extras(figures, [parts.Method("forecast")])
