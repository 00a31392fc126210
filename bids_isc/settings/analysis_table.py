"""The table of analyses. It drives the help, the check of options, the manual's feature matrix and a contract test."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

from bids_isc.cautions import Caution, Code
from bids_isc.errors import listing
from bids_isc.settings.option import flag

if TYPE_CHECKING:
    from bids_isc.settings import Settings

ONE_SAMPLE = ("one-sample",)
CONDITIONS = ("conditions",)
"""Designs by their names in `bids_isc.inference.designs`. With "groups" come those that got different stimuli."""
OF_PARTICIPANTS = ("groups", "covariate", "model")
"""The questions about who has more of a measure. "model" stands for the terms of participants and of conditions."""
OF_PAIRS = (*OF_PARTICIPANTS, "model-pairs")
"""With the model's terms of pairs, which need a pair's value to be the product of its two members' loadings."""

_TESTING = ("test", "isc_test", "n_draws", "correction", "alpha")
_OPTIONS_OF_DESIGNS = {
    "one-sample": _TESTING,
    "two-sets": _TESTING,
    "repeats": _TESTING,
    "conditions": (*_TESTING, "contrast"),
    "groups": (*_TESTING, "groups", "exchangeability_blocks"),
    "within-between": (),
    "covariate": (*_TESTING, "covariates", "exchangeability_blocks"),
    "reference-covariate": (*_TESTING, "reference", "groups", "covariates", "exchangeability_blocks"),
    "model": (*_TESTING, "model", "contrast", "exchangeability_blocks"),
    "model-pairs": ("pairs_file",),
}
_ESTIMATING = ("estimator", "summary")
_CHANGE_THE_QUESTION = ("contrast", "groups", "covariates", "model", "estimator", "summary", "atlas", "spheres")
"""An analysis that passes over one of these says so, even if another analysis beside it takes it."""
_WITH_A_TEST = (*_TESTING, "exchangeability_blocks", "min_cluster_size")

POINTS, REGIONS, SEARCHLIGHTS, EDGES, WINDOWS = "points", "regions", "searchlights", "edges", "windows"


@dataclass(frozen=True)
class Analysis:
    """One value of --analysis.

    Attributes
    ----------
    name : str
        Its ``plan`` is in the module of this name under `bids_isc.analyses`, with underscores for dashes.
    meaning : str
        What it computes, for the help and the manual.
    units : tuple of str
        What it can have one value for. "points" are voxels or vertices. Regions and edges bring --atlas and --spheres.
    designs : tuple of str
        What it tests. Each design brings its options; an analysis without any is not tested.
    options : tuple of str
        The other settings that it reads, beyond those that choose and line up the data.
    of_patterns : bool
        Whether it takes a region's points one by one, and not their mean.
    """

    name: str
    meaning: str
    units: tuple[str, ...]
    designs: tuple[str, ...] = ()
    options: tuple[str, ...] = ()
    of_patterns: bool = False

    @property
    def all_options(self) -> frozenset[str]:
        """Its own options, and those that its designs and units bring."""
        names = {*self.options, *(name for design in self.designs for name in _OPTIONS_OF_DESIGNS[design])}
        if REGIONS in self.units or EDGES in self.units:
            names |= {"atlas", "spheres"}
        if SEARCHLIGHTS in self.units:
            names.add("searchlight_radius")
        if self.designs and WINDOWS not in self.units and {POINTS, SEARCHLIGHTS} & set(self.units):
            names.add("min_cluster_size")
        return frozenset(names)

    @property
    def only_compares(self) -> bool:
        """Whether it has tests, but none against chance."""
        return bool(self.designs) and not {"one-sample", "two-sets", "repeats"} & set(self.designs)


_WINDOWS = ("window", "window_step", "cross_joins")
_TABLE = (
    Analysis(
        "isc",
        "temporal ISC at each location",
        (POINTS, REGIONS),
        (*ONE_SAMPLE, *CONDITIONS, *OF_PAIRS, "within-between"),
        _ESTIMATING,
    ),
    Analysis(
        "isfc",
        "ISFC between regions",
        (EDGES,),
        (*ONE_SAMPLE, *CONDITIONS, *OF_PARTICIPANTS),
        _ESTIMATING,
    ),
    Analysis(
        "seed",
        "maps of ISFC from seeds",
        (POINTS,),
        (*ONE_SAMPLE, *CONDITIONS, *OF_PARTICIPANTS),
        (*_ESTIMATING, "seeds", "atlas", "spheres"),
    ),
    Analysis(
        "voxel-isfc",
        "ISFC between every two voxels or vertices",
        (POINTS,),
        options=(*_ESTIMATING, "reliable_share", "connectivity"),
    ),
    Analysis(
        "dynamic",
        "ISC and ISFC in sliding windows",
        (WINDOWS, POINTS, REGIONS),
        (*ONE_SAMPLE, *CONDITIONS, *OF_PAIRS),
        (*_ESTIMATING, *_WINDOWS, "rating"),
    ),
    Analysis(
        "reliability",
        "how well patterns of ISFC replicate in other participants",
        (EDGES,),
        options=(*_ESTIMATING, *_WINDOWS),
    ),
    Analysis(
        "decoding",
        "classify conditions or intervals by their ISFC",
        (EDGES,),
        options=("summary", "contrast", "window", "cross_joins"),
    ),
    Analysis(
        "networks",
        "cluster voxels or vertices into networks by their ISFC",
        (POINTS,),
        options=(*_ESTIMATING, "reliable_share", "connectivity", "n_networks", "min_cluster_size"),
    ),
    Analysis(
        "spatial",
        "ISC of spatial patterns at each time point or event",
        (SEARCHLIGHTS, REGIONS),
        (*ONE_SAMPLE, "two-sets", *OF_PAIRS, "reference-covariate"),
        (*_ESTIMATING, "contrast", "reference", "event_column", "response_delay"),
        of_patterns=True,
    ),
    Analysis(
        "spatiotemporal",
        "ISC of the patterns at all time points together",
        (SEARCHLIGHTS, REGIONS),
        (*ONE_SAMPLE, *CONDITIONS, *OF_PAIRS),
        _ESTIMATING,
        of_patterns=True,
    ),
    Analysis(
        "dissimilarity",
        "ISC of time-by-time dissimilarity matrices",
        (SEARCHLIGHTS, REGIONS),
        (*CONDITIONS, *OF_PAIRS),
        _ESTIMATING,
        of_patterns=True,
    ),
    Analysis(
        "hyperalignment",
        "ISC after functional alignment of each region",
        (REGIONS,),
        ONE_SAMPLE,
        (*_ESTIMATING, "aligner", "n_components"),
        of_patterns=True,
    ),
    Analysis(
        "lag",
        "ISC against lag, within a group or to a reference such as a speaker",
        (POINTS, REGIONS),
        (*ONE_SAMPLE, "two-sets"),
        ("summary", "contrast", "groups", "reference", "max_lag"),
    ),
    Analysis(
        "cross-condition",
        "correlate the responses in two conditions",
        (POINTS, REGIONS),
        ("two-sets",),
        ("summary", "contrast", "warp", "max_lag", "response_delay"),
    ),
    Analysis(
        "intrasubject",
        "correlate each participant's two presentations, and give noise ceilings",
        (POINTS, REGIONS),
        ("repeats",),
        ("summary",),
    ),
    Analysis(
        "bands",
        "ISC in frequency bands",
        (POINTS, REGIONS),
        (*ONE_SAMPLE, *CONDITIONS, *OF_PAIRS),
        ("estimator", "bands"),
    ),
    Analysis(
        "phase-synchrony",
        "synchrony of the participants' phases over time",
        (POINTS, REGIONS),
        (*ONE_SAMPLE, *CONDITIONS, *OF_PAIRS),
        ("bands", "rating"),
    ),
    Analysis(
        "response",
        "the mean response, with its peaks, components and clusters",
        (POINTS, REGIONS),
        options=("response_delay", "n_components"),
    ),
    Analysis("export", "aligned series and Fisher-z maps for other software", (POINTS, REGIONS), (), ("estimator",)),
)
ANALYSES = {analysis.name: analysis for analysis in _TABLE}
_GOVERNED = sorted({name for analysis in _TABLE for name in analysis.all_options})


def chosen_analyses(settings: Settings) -> list[Analysis]:
    """Give the rows that --analysis names, each once."""
    return [ANALYSES[name] for name in dict.fromkeys(settings.analysis)]


def _options_set(settings: Settings) -> list[str]:
    """Name the options of analyses that ask for something. A default does not, and neither does "none"."""
    return [name for name in _GOVERNED if settings.changed(name) and getattr(settings, name) != "none"]


def _is_general(name: str) -> bool:
    return name in _CHANGE_THE_QUESTION or name in _WITH_A_TEST


def refused_options(settings: Settings) -> Iterator[str]:
    """Yield a sentence for each option that none of the chosen analyses takes.

    The general options are an exception where several analyses are chosen: `unused_options` warns of those.
    """
    chosen = chosen_analyses(settings)
    for name in _options_set(settings):
        if name in _WITH_A_TEST and len(chosen) == 1 and chosen[0].only_compares and not settings.compares:
            yield (
                f"--analysis {chosen[0].name} has no use for {flag(name)} here, since it is tested only in "
                "comparisons. Drop it, or add --contrast, --groups, --covariates or --model."
            )
            continue
        if any(name in analysis.all_options for analysis in chosen) or (_is_general(name) and len(chosen) > 1):
            continue
        users = [analysis.name for analysis in _TABLE if name in analysis.all_options]
        source = f" from the command or {settings.config_file.name}" if settings.config_file else ""
        yield (
            f"--analysis {' '.join(analysis.name for analysis in chosen)} has no use for {flag(name)}. Drop "
            f"it{source}. It is used only by --analysis {' or '.join(users)}."
        )


def unused_options(settings: Settings) -> list[Caution]:
    """Warn of the options that one of the chosen analyses passes over, or that the other options leave no effect."""
    chosen = chosen_analyses(settings)
    messages = []
    for analysis in chosen:
        unused = [
            flag(name)
            for name in _options_set(settings)
            if name not in analysis.all_options
            and (name in _CHANGE_THE_QUESTION or not any(name in other.all_options for other in chosen))
        ]
        if unused:
            messages.append(f"The analysis {analysis.name} takes no account of {listing(unused)}.")
    messages += [f"{flag(name)} has no effect {why}." for name, why in _idle(settings) if settings.changed(name)]
    return [Caution(Code.OPTION, message) for message in messages]


def _idle(settings: Settings) -> Iterator[tuple[str, str]]:
    """Yield the options that can do nothing beside the others, each with the reason."""
    names = set(settings.analysis)
    regions = bool(settings.atlas or settings.spheres)
    if not settings.correction.startswith("cluster"):
        yield "cluster_p", "without --correction cluster-extent or cluster-mass"
    if settings.test != "mantel":
        yield "similarity", "without --test mantel"
    if settings.test == "none" and settings.isc_test in (None, "none"):
        for name in ("n_draws", "correction", "alpha"):
            yield name, "with --test none"
    if names == {"dynamic"} and not regions:
        for name in _TESTING:
            if getattr(settings, name) != "none":
                yield name, "here, since windows are tested only with --atlas or --spheres"
    if regions:
        yield "searchlight_radius", "with --atlas or --spheres, whose regions hold the patterns"
    if names == {"seed"} and not any(isinstance(seed, str) and "," not in seed for seed in settings.seeds):
        for name in ("atlas", "spheres"):
            yield name, "unless --seeds names one of its regions"
    if settings.warp != "dtw" and "lag" not in names:
        yield "max_lag", "without --warp dtw or --analysis lag"
    if not (settings.event_column or settings.warp != "none" or "response" in names):
        yield "response_delay", "without --event-column, --warp or --analysis response"
    if settings.aligner != "srm" and "response" not in names:
        yield "n_components", "with --aligner procrustes, which keeps all dimensions"
