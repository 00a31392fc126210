"""A report that holds every kind of part, with the same text in every place that takes text."""

import numpy as np

from bids_isc.reporting import parts

AFFINE = np.array([[-6.0, 0, 0, 78], [0, 6, 0, -112], [0, 0, 6, -70], [0, 0, 0, 1]])  # x runs leftwards
PEAK = (-48, -22, 8)


def blob() -> np.ndarray:
    """A map with one peak of 0.6, in the left hemisphere, and NaN outside an ellipsoid."""
    positions = np.moveaxis(np.indices((27, 33, 27)), 0, -1) @ AFFINE[:3, :3].T + AFFINE[:3, 3]
    values = 0.6 * np.exp(-((positions - PEAK) ** 2).sum(axis=-1) / 600)
    return np.where((((positions - (0, -18, 10)) / (72, 90, 70)) ** 2).sum(axis=-1) < 1, values, np.nan)


def hemisphere_labels(text: str = "text") -> parts.Anatomy:
    """Labels on a grid unlike the map's: `text` left of the midline, nothing near it, and "right" right of it."""
    labels = np.zeros((16, 22, 18), np.uint8)
    labels[:7] = 1
    labels[10:] = 2
    affine = np.array([[10.0, 0, 0, -80], [0, 10, 0, -120], [0, 0, 10, -80], [0, 0, 0, 1]])
    return parts.Anatomy(labels=labels, affine=affine, names=[text, "right"], source="Halves")


def every_part(text: str = "text", fill: float | None = None) -> list[parts.Part]:
    """With ``fill``, every value is that one."""
    rng = np.random.default_rng(0)

    def values(*shape):
        return rng.normal(0.2, 0.2, shape) if fill is None else np.full(shape, fill)

    head = {"title": text, "caption": text}
    axes = {"x_label": text, "y_label": text}
    names = [f"{text} {index}" for index in range(8)]
    networks = [text] * 5 + ["other"] * 3
    volume = blob() if fill is None else values(27, 33, 27)
    brain = {"label": text, "threshold_label": text, **head}
    mapped = {"values": volume, "affine": AFFINE, "thresholded": volume * (volume > 0.2), "viewer": True, **brain}
    subcortex = parts.VolumeMap(title="", values=volume, affine=AFFINE, space="MNI152NLin6Asym")
    sides = (values(10242), values(10242))
    line = values(50)
    curves = [parts.Curve(y=line, name=text, band=(line - 0.1, line + 0.1)), parts.Curve(y=values(50))]
    alerted = [parts.Curve(y=values(50), name=text, highlighted=True)]
    series = {text: values(8), "other": values(8)}
    counts = np.histogram(values(500), np.linspace(-1, 1, 41))[0]
    bins = {"edges": np.linspace(-1, 1, 41), "observed": counts, "null": np.roll(counts, -4), "marks": {text: 0.3}}
    run = {
        "before": values(60, 40),
        "after": values(60, 40),
        "censored": np.arange(60) % 20 == 0,
        "motion": abs(values(60)),
    }
    return [
        parts.Facts(items={text: text}, **head),
        parts.Table(
            columns={text: names, "r": values(8), "n": np.arange(8)}, formats={"r": ".2f"}, highlighted=[1], **head
        ),
        parts.Table(columns={text: []}, empty=text, **head),
        parts.VolumeMap(space="MNI152NLin2009cAsym", anatomy=hemisphere_labels(text), **mapped),
        parts.VolumeMap(space=text, signed=True, **mapped),
        parts.SurfaceMap(
            values=sides,
            space="fsaverage5",
            signed=True,
            thresholded=(sides[0] * (sides[0] > 0.4), sides[1] * 0),
            **brain,
        ),
        parts.SurfaceMap(values=sides, space="fsLR", subcortex=subcortex, **brain),
        parts.Matrices(
            matrices={text: values(8, 8), "other": values(8, 8)},
            labels=names,
            networks=networks,
            label=text,
            **axes,
            **head,
        ),
        parts.Curves(
            x=np.arange(50.0), panels={text: curves, "other": alerted}, breaks=[20], y_reference=0, **axes, **head
        ),
        parts.Dots(
            series=series,
            labels=names,
            intervals={text: (series[text] - 0.1, series[text] + 0.1)},
            highlighted=[2],
            y_label=text,
            **head,
        ),
        parts.Dots(series=series, labels=names, strips=True, paired=True, y_label=text, **head),
        parts.Scatter(
            x=values(8), y=values(8), labels=names, groups=networks, highlighted=[3], trend=True, **axes, **head
        ),
        parts.Histograms(observed_name=text, **bins, **axes, **head),
        parts.Histograms(null_name=text, log=True, **bins, **axes, **head),
        parts.Connectome(
            matrix=values(8, 8), coordinates=rng.uniform(-45, 45, (8, 3)), networks=networks, label=text, **head
        ),
        parts.RunOverview(
            repetition_time=2.0, segments=[parts.Span(name=text, start=5, stop=50)], motion_threshold=0.5, **run, **head
        ),
        parts.DesignMatrix(values=values(60, 8), names=names, repetition_time=2.0, **head),
    ]


def full_report(text: str = "text", fill: float | None = None) -> parts.Report:
    return parts.Report(
        title=text,
        subtitle=text,
        headlines=[text],
        warnings=[text],
        notices=[text],
        facts={text: text},
        sections=[parts.Section(title=text, lead=text, parts=every_part(text, fill), files=[f"{text}.tsv"])],
        files={f"{text}.tsv": text},
        methods=[parts.Method("stored", text=f"{text} [@nastase2019].")],
        command=text,
        settings={text: [text, 1], "unset": None},
        versions={text: text},
    )


def cohort_report(count: int = 1000, conditions: int = 2) -> parts.Report:
    """The figures and tables that grow with the number of participants, of whom one in fifty is flagged."""
    rng = np.random.default_rng(0)
    names = [f"sub-{number:04}" for number in range(1, count + 1)]
    flagged = list(range(17, count, 50))
    lags = np.arange(-40, 41) * 0.5
    sections = []
    for condition in range(conditions):
        isc = rng.normal(0.35, 0.06, count)
        isc[flagged] /= 4
        curves = []
        for index, name in enumerate(names):
            late = index in flagged
            y = isc[index] * np.exp(-((lags - 6 * late) ** 2) / 18) + rng.normal(0, 0.01, len(lags))
            curves.append(parts.Curve(y=y, name=name, highlighted=True) if late else parts.Curve(y=y, label=name))
        curves.append(parts.Curve(y=np.median([curve.y for curve in curves], axis=0), name="Median"))
        pairs = (np.outer(isc, isc) + rng.normal(0, 0.02, (count, count))).astype(np.float32)
        between = pairs[np.triu_indices(count, 1)][:100_000]
        people = {"labels": names, "highlighted": flagged, "y_label": "Leave-one-out r"}
        columns = {"Participant": names} | {f"Measure {number}": rng.random(count) for number in range(9)}
        figures = [
            parts.Curves(title="Alignment", x=lags, panels={"": curves}, x_label="Lag (s)"),
            parts.Dots(title="Participants", series={"": isc}, **people),
            parts.Matrices(title="Pairs", matrices={"": pairs}, labels=names, signed=False, label="Mean r"),
            parts.Scatter(title="Motion", x=rng.gamma(4, 0.04, count), y=isc, trend=True, **people),
            parts.Dots(
                title="Paired",
                series={"A": isc, "B": isc + rng.normal(0.05, 0.04, count)},
                strips=True,
                paired=True,
                **people,
            ),
            parts.Scatter(title="Similarity", x=between + rng.normal(0, 0.1, len(between)), y=between, trend=True),
            parts.Table(title="Checks", columns=columns, highlighted=flagged),
        ]
        sections.append(parts.Section(title=f"Condition {condition}", parts=figures))
    files = {f"{name}/{name}_statmap.nii.gz": "The participant's ISC." for name in names}
    return parts.Report(title="Cohort", sections=sections, files=files)
