"""A run on its time line, and its design matrix."""

from __future__ import annotations

import numpy as np
from markupsafe import Markup

from bids_isc.report import parts
from bids_isc.report.drawing.colours import ALERT, BLANK, ColourScale, colours_of, series_colour
from bids_isc.report.drawing.markup import join, note, tag
from bids_isc.report.drawing.plot import Plot, Range, stretches

_CARPET = ColourScale(-2.5, 2.5, "gray")
_MAX_COLUMNS = 2000  # of a carpet's image
_MAX_REGRESSORS = 200


def draw_run(part: parts.RunOverview) -> Markup:
    """Draw the segments, the motion and the two carpets, on one time axis."""
    step = part.repetition_time
    duration = (0.0, len(part.censored) * step)
    timeline = Plot(duration, (0, 1), 24)
    timeline.box(duration, "#eef0f3")
    colours = colours_of(span.name for span in part.segments)
    for span in part.segments:
        tip = f"{span.name}: volumes {span.start} to {span.stop - 1}, counted from 0"
        timeline.box((span.start * step, span.stop * step), colours[span.name], tip=tip, label=span.name)
    before, after = (_carpet(values, part.censored, duration) for values in (part.before, part.after))
    after.x_axis()
    return join(
        timeline.html(heading="Segments", y_label="after trimming"),
        _motion(part, duration),
        before.html(heading="Before cleaning"),
        after.html(heading="After cleaning", x_label="Time since the first volume (s)"),
        _legend({"Censored": ALERT + "66", "Not used": BLANK} if part.censored.any() else {"Not used": BLANK}),
    )


def _legend(colours: dict[str, str]) -> Markup:
    keys = [tag("span", tag("i", style=f"background:{colour}"), name) for name, colour in colours.items()]
    return tag("div", keys, class_="legend")


def _motion(part: parts.RunOverview, duration: Range) -> Markup:
    step = part.repetition_time
    known = part.motion is not None
    heights = np.r_[0.5, part.motion_threshold or 0, [] if part.motion is None else part.motion]
    top = 1.1 * heights[np.isfinite(heights)].max()
    plot = Plot(duration, (0, top), 84 if known else 14)
    if known:
        plot.y_axis(3)
    for start, stop in stretches(part.censored):
        plot.box((start * step, stop * step), ALERT, 0.4, f"Censored: volumes {start} to {stop - 1}")
    if part.motion is None:
        return plot.html(heading="Censored volumes", y_label="the confounds hold no framewise displacement")
    if part.motion_threshold is not None:
        plot.rule(duration, (part.motion_threshold, part.motion_threshold), "mark")
    plot.line((np.arange(len(part.motion)) + 0.5) * step, part.motion, series_colour(0))
    return plot.html(heading="Head motion", y_label="framewise displacement (mm)")


def _carpet(values: np.ndarray, censored: np.ndarray, duration: Range) -> Plot:
    """Draw a carpet. Each location is scaled by its uncensored volumes, so that spikes do not flatten the rest."""
    plot = Plot(duration, (0, 1), 150)
    usable = values[~censored & np.isfinite(values).any(axis=1)].astype(float)
    varies = usable.std(axis=0) > 0 if len(usable) else np.zeros(values.shape[1], dtype=bool)
    if varies.any():
        scores = (values[:, varies] - usable[:, varies].mean(axis=0)) / usable[:, varies].std(axis=0)
        plot.image(_CARPET.paint(scores[:: -(-len(scores) // _MAX_COLUMNS)].T), exact=False)
    else:
        plot.box(duration, ALERT, label="No location varies.")
    return plot


def draw_design(part: parts.DesignMatrix) -> Markup:
    """Draw the design matrix, with time running down."""
    values = np.asarray(part.values, dtype=float)[:, :_MAX_REGRESSORS]
    if not values.size:
        return note("Nothing was regressed out.")
    extent = np.ptp(values, axis=0)
    scaled = np.divide(values - values.min(axis=0), extent, out=np.full(values.shape, 0.5), where=extent > 0)
    plot = Plot((0, values.shape[1]), (len(values) * part.repetition_time, 0), 200)
    plot.image(ColourScale(0, 1, "cividis").paint(scaled))
    plot.y_axis(5, grid=False)
    plot.column_names(part.names[:_MAX_REGRESSORS])
    cut = f"The first {_MAX_REGRESSORS} of {len(part.names):,} regressors." if len(part.names) > _MAX_REGRESSORS else ""
    return join(plot.html(y_label="Time (s)"), note(cut))
