"""Shorthands that run a design on raw arrays through the engine."""

import numpy as np
from calibration.running import infer, shape_of

from bids_isc.inference.designs import Covariate, OneSample
from bids_isc.inference.edges import Edges
from bids_isc.inference.engine import Plan
from bids_isc.inference.estimates import TestOptions
from bids_isc.inference.isfc_measure import ISFC
from bids_isc.inference.model.linear_model import build_model
from bids_isc.inference.model.term_designs import ModelTerm
from bids_isc.inference.temporal_measure import TemporalISC
from bids_isc.inference.units import Series
from bids_isc.measures.pairs import Pairs
from bids_isc.measures.series import standardize


def design_of(kind, *data, **fields):
    """A design of this kind for these samples, each in one segment."""
    return kind(*shape_of(*data), **fields)


def isc_in(kind, *data, fields=None, **options):
    """Test temporal ISC. `fields` are the design's, and the options are those of the test."""
    return infer(TemporalISC(), design_of(kind, *data, **fields or {}), *map(standardize, data), **options)


def isc_against(scores, data, test=None, **fields):
    return isc_in(Covariate, data, fields={"scores": scores, **fields}, test=test)


def isfc_in(kind, *data, fields=None, **options):
    """Test the edges among all locations."""
    design = design_of(kind, *data, **fields or {})
    return infer(ISFC(), design, *map(standardize, data), units=Edges(data[0].shape[2]), **options)


def one_sample(n_participants, segments, n_locations=1, measure=None, **options):
    """The test of ISC against zero, to be run on chunks."""
    design = OneSample((n_participants,), segments)
    return Plan(measure or TemporalISC(), design, Series(n_locations, n_locations), TestOptions(**options)).test


def pairs_of(*data):
    return Pairs.of_series(standardize([series for sample in data for series in sample]))


def factor_test(sizes, spreads, n_locations, seed=0, gain=0.7, n_draws=99):
    """Test two groups whose gains are uniform around the same middle."""
    rng = np.random.default_rng(seed)
    n = sum(sizes)
    gains = gain + np.repeat(spreads, sizes)[:, None, None] * rng.uniform(-1, 1, (n, 1, n_locations))
    chunk = standardize(gains * rng.normal(size=(100, n_locations)) + rng.normal(size=(n, 100, n_locations)))
    model = build_model(
        "group", list(map(str, range(n))), columns={"group": np.repeat(["a", "b"], sizes)}, conditions="A"
    )
    return infer(
        TemporalISC(), ModelTerm.of(model, model.term("group"), (100,)), chunk, n_draws=n_draws, random_seed=seed
    )
