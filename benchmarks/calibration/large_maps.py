"""The calibration of the corrections on smooth maps of thousands of voxels, cleaned by the participant level."""

from dataclasses import dataclass, field
from functools import cache, lru_cache, partial
from types import SimpleNamespace

import nibabel as nib
import numpy as np
from scipy import ndimage, sparse
from sklearn.feature_extraction.image import grid_to_graph

from bids_isc.execution.executor import Executor
from bids_isc.inference import corrections
from bids_isc.inference.designs import Design, Groups, OneSample
from bids_isc.inference.engine import Plan, suitable_test
from bids_isc.inference.estimates import Correction, TestOptions
from bids_isc.inference.model.linear_model import build_model
from bids_isc.inference.model.term_designs import ModelTerm
from bids_isc.inference.temporal_measure import TemporalISC
from bids_isc.inference.tfce import tfce_p_values
from bids_isc.inference.units import Series
from bids_isc.measures.series import standardize
from calibration.command import Dataset
from calibration.running import ChunkSource, infer, shape_of
from calibration.simulation import DEFAULT, N_LOCATIONS, Row, Setting, Suite, noise

SHAPE = (16, 16, 8)
N_VOXELS = int(np.prod(SHAPE))
ACTIVE = np.arange(N_VOXELS) < N_VOXELS // 4
"""Where the maps for the false discovery rate have an effect."""
N_CLEANED = 25
CENSORED_SHARE = 0.05
FAMILYWISE_DRAWS = 99
FDR_DRAWS = 999
CLUSTER_P = 0.01


@dataclass(frozen=True)
class Cleaned(Setting):
    """Noise that goes through the participant level with this value of ``--confounds``, and the default filter."""

    smoothness: float = 1
    sizes: tuple[int, ...] = (16,)
    confounds: str = "motion"


@lru_cache(maxsize=1)
def _cleaned_noise(length: int, memory: float, smoothness: float, confounds: str) -> np.ndarray:
    """Clean the noise of `N_CLEANED` participants by the command: (participants, time, *SHAPE), zero where censored.

    The noise is smooth around the grid's edges too. So rolling each participant's by a random step gives a new map.
    """
    generator = np.random.default_rng(0)
    setting = Setting("", segments=(length,), autocorrelation=(memory, memory))
    runs = []
    for _ in range(N_CLEANED):
        rough = np.hstack([noise(setting, generator, 1)[0] for _ in range(N_VOXELS // N_LOCATIONS)])
        runs.append(ndimage.gaussian_filter(rough.reshape(length, *SHAPE), smoothness, mode="wrap", axes=(1, 2, 3)))
    dataset = Dataset()
    with dataset.folder:
        dataset.write(runs, ["a"] * N_CLEANED, [CENSORED_SHARE] * N_CLEANED, generator)
        dataset.run("participant", "--confounds", confounds, "--smoothing", 0, "--fd-threshold", 0.5)
        dataset.run("group", "--analysis", "export")
        paths = sorted((dataset.output / "group/main").glob("sub-*/*_desc-export_bold.nii.gz"))
        return np.array([np.moveaxis(nib.load(path).get_fdata(dtype=np.float32), 3, 0) for path in paths])


def _drawn_noise(setting: Cleaned, generator: np.random.Generator, count: int) -> np.ndarray:
    """Draw cleaned participants, each rolled at random: (count, time, voxels)."""
    cleaned = _cleaned_noise(setting.segments[0], setting.autocorrelation[0], setting.smoothness, setting.confounds)
    chosen = generator.permutation(len(cleaned))[:count]
    rolled = [np.roll(cleaned[participant], generator.integers(SHAPE), (1, 2, 3)) for participant in chosen]
    return np.reshape(rolled, (count, -1, N_VOXELS))


@dataclass(frozen=True)
class Sample:
    """One chunk per group, and the results of the tests that have run on it, which several rows share."""

    chunks: list[np.ndarray]
    results: dict[str | None, dict[str, np.ndarray]] = field(default_factory=dict)

    @property
    def design(self) -> Design:
        kind = OneSample if len(self.chunks) == 1 else Groups
        return kind(*shape_of(*self.chunks))

    def term(self, formula: str, name: str, seed: int) -> ModelTerm:
        """Give a term of a model of the groups, and of a score that has no effect."""
        sizes, lengths = shape_of(*self.chunks)
        columns = {"group": np.repeat(["a", "b"], sizes), "score": np.random.default_rng(seed).normal(size=sum(sizes))}
        model = build_model(formula, [str(number) for number in range(sum(sizes))], columns=columns, conditions="A")
        return ModelTerm.of(model, model.term(name), lengths[:1])


def simulate(setting: Cleaned, generator: np.random.Generator, effect: bool, *, active: bool = False) -> Sample:
    """Give one sample without a response, or two groups with the same one.

    With `active`, the voxels `ACTIVE` have a response in one sample, and a stronger one in the first of two groups.
    """
    n_participants = sum(setting.sizes)
    drawn = _drawn_noise(setting, generator, n_participants + 1)
    data = drawn[1:]
    censored = data[..., 0] == 0
    if len(setting.sizes) > 1:
        gain = setting.gain * np.exp(setting.gain_spread * generator.standard_normal((n_participants, 1, N_VOXELS)))
        if active:
            gain[: setting.sizes[0], :, ACTIVE] *= 2
        data += gain.astype(np.float32) * drawn[0]
    elif active:
        data[..., ACTIVE] += 0.2 * drawn[0][:, ACTIVE]
    return Sample(np.split(standardize(data, censored), np.cumsum(setting.sizes)[:-1]))


@cache
def _adjacency() -> sparse.coo_matrix:
    return grid_to_graph(*SHAPE)


def _corrected(chunks: list[np.ndarray], design: Design, seed: int, test_name: str | None) -> dict[str, np.ndarray]:
    """Draw the null once, and correct it in every way, by the functions that the engine calls."""
    executor = Executor.in_memory()
    options = TestOptions(test=test_name, n_draws=FAMILYWISE_DRAWS, random_seed=seed, correction=Correction("tfce"))
    plan = Plan(TemporalISC(), design, Series(N_VOXELS, N_VOXELS), options)
    test = suitable_test(plan, [ChunkSource(chunk) for chunk in chunks], executor, "")
    result = test.run(*chunks)
    sides = test.description.sides
    observed = np.abs(result.statistic) if sides == "two" else result.statistic
    heights = executor.new_store(len(result.heights), N_VOXELS, N_VOXELS, "")
    heights.write(result.heights)
    excursions = corrections.excursions(result.heights, CLUSTER_P, sides)
    cluster_p = partial(corrections.cluster_p, excursions, test.description.n_draws, _adjacency())
    return {
        "none": result.p,
        "max statistic": corrections.max_statistic(observed, result.maxima),
        "cluster-extent": cluster_p("cluster-extent"),
        "cluster-mass": cluster_p("cluster-mass"),
        "tfce": tfce_p_values(heights, _adjacency(), sides, executor, ""),
    }


def _familywise(sample: Sample, seed: int, correction: str, test: str | None = None) -> SimpleNamespace:
    if test not in sample.results:
        sample.results[test] = _corrected(sample.chunks, sample.design, seed, test)
    return SimpleNamespace(p=sample.results[test]["none"], p_fwe=sample.results[test][correction])


def _familywise_of_term(sample: Sample, seed: int, correction: str, formula: str, term: str) -> SimpleNamespace:
    if term not in sample.results:
        design = sample.term(formula, term, seed)
        sample.results[term] = _corrected([np.concatenate(sample.chunks)], design, seed, None)
    return SimpleNamespace(p=sample.results[term]["none"], p_fwe=sample.results[term][correction])


def _false_discoveries(sample: Sample, seed: int) -> SimpleNamespace:
    inference = infer(TemporalISC(), sample.design, *sample.chunks, n_draws=FDR_DRAWS, random_seed=seed)
    significant = inference.p_fdr <= 0.05
    share = np.count_nonzero(significant & ~ACTIVE) / max(np.count_nonzero(significant), 1)
    return SimpleNamespace(p=inference.p[~ACTIVE], p_fwe=inference.p_fwe[~ACTIVE], false_discoveries=share)


ORDINARY = Cleaned("autocorrelation 0.5, 300 volumes, six motion regressors", segments=(300,))
SLOW = Cleaned("autocorrelation 0.8, 200 volumes, no confounds", autocorrelation=(0.8, 0.8), confounds="none")
GROUPS = Cleaned("groups of 8 and 16, autocorrelation 0.8", (8, 16), autocorrelation=(0.8, 0.8), confounds="none")
_CORRECTIONS = ("max statistic", "cluster-extent", "cluster-mass", "tfce")
_DEFAULT_ROWS = tuple(Row(DEFAULT, name, partial(_familywise, correction=name), 250) for name in _CORRECTIONS)
_TERMS = {"group": "group + score", "score": "group + score", "distance(score)": "distance(score)"}
_TERM_ROWS = tuple(
    Row(
        DEFAULT,
        f"{term} {name}",
        partial(_familywise_of_term, correction=name, formula=formula, term=term),
        400,
        heading=f"`{term}` {name}",
    )
    for term, formula in _TERMS.items()
    for name in ("max statistic", "cluster-mass", "tfce")
)
_OF_LARGE_MAPS = partial(Suite, circumstances=lambda _: set(), levels=(), by_setting=("familywise",), has_effect=False)

SUITES = (
    _OF_LARGE_MAPS(
        "large-maps",
        "Family-wise rates on 2,048 cleaned voxels",
        simulate,
        settings=(ORDINARY, SLOW),
        rows=(
            *_DEFAULT_ROWS,
            Row(
                "timeshift",
                "max statistic",
                partial(_familywise, correction="max statistic", test="timeshift"),
                150,
                heading="`timeshift` max statistic",
            ),
        ),
    ),
    _OF_LARGE_MAPS(
        "large-maps-groups",
        "Family-wise rates between groups, on 2,048 cleaned voxels",
        simulate,
        settings=(GROUPS,),
        rows=_DEFAULT_ROWS,
    ),
    _OF_LARGE_MAPS(
        "large-maps-model",
        "Family-wise rates of the model's terms, on 2,048 cleaned voxels",
        simulate,
        settings=(GROUPS,),
        rows=_TERM_ROWS,
    ),
    _OF_LARGE_MAPS(
        "false-discoveries",
        "False discovery rates on 2,048 cleaned voxels, a quarter of them with an effect",
        partial(simulate, active=True),
        settings=(ORDINARY, SLOW, GROUPS),
        rows=(Row(DEFAULT, "loo", _false_discoveries, 20),),
        by_setting=("false discoveries",),
    ),
)
