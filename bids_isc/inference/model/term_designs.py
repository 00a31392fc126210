"""The designs that ask about one term of a model."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bids_isc.inference.designs import SLOPE, Design, Wording
from bids_isc.inference.model.linear_model import Model
from bids_isc.inference.model.terms import Term, name_of


@dataclass(frozen=True, eq=False)
class ModelTerm(Design):
    """Does one term of a model explain the pairs' values, beyond its other terms? Each sample is one condition.

    Attributes
    ----------
    model : Model
    term : Term
    """

    name = "model"
    question = "model"
    option = "model"
    compares = True
    paired = True
    interval = "model"

    model: Model
    term: Term

    @staticmethod
    def of(model: Model, term: Term, lengths: tuple[int, ...], blocks_column: str = "") -> ModelTerm:
        """Ask about a term, given the number of time points in each of the model's conditions."""
        kind = PairTerm if term.is_of_pairs else ModelTerm
        sizes = tuple(len(model.participants) for _ in lengths)
        return kind(sizes, lengths, model, term, names=model.conditions, blocks_column=blocks_column)

    @property
    def variant(self) -> str:
        return self.term.kind

    @property
    def factor_levels(self) -> np.ndarray | None:
        (variable, *others) = self.term.variables
        return variable.values if variable.kind == "factor" and not others else None

    @property
    def spans_stimuli(self) -> bool:
        return self.term.has_condition

    @property
    def noun(self) -> str:
        return f"the term {self.term.name}"

    def symbol(self, test: str) -> str:
        is_slope = any(not one.levels and one.mention.function != "same" for one in self.term.variables)
        return SLOPE if is_slope else "Δz"

    def wording(self, measure: str) -> Wording:
        if len(self.term.variables) > 1:
            return Wording(f"the interaction in {measure}")
        (variable,) = self.term.variables
        column = variable.mention.column
        if variable.mention.function == "same":
            return Wording(f"the effect of having the same {column} on {measure}")
        if variable.mention.function == "distance":
            return Wording(f"the effect of the distance in {column} on {measure}")
        ((levels,), *_) = self.term.comparisons
        directions = (f"higher in {variable.levels[level]}" for level in levels or ())
        return Wording(f"the effect of {column} on {measure}", *directions)

    @property
    def _blocks_are(self) -> str:
        if self.model.blocks is None:
            return ""
        return "units" if self.model.blocks.whole else "strata"

    def sidecar(self) -> dict[str, Any]:
        content: dict[str, Any] = {"Term": self.term.name, "Model": self.model.formula}
        if self.model.blocks is not None:
            content["ExchangeabilityBlocks"] = self.model.blocks.implied_by or self.blocks_column
            content["BlocksAre"] = self._blocks_are
        if cells := self.model.cells(self.term):
            content["Cells"] = cells
        return content

    def facts(self) -> dict[str, Any]:
        model = self.model
        term = self.term
        # A term about the blocks themselves respects none.
        blocks = model.blocks_for(term)
        column = self.blocks_column if blocks else ""
        if blocks and blocks.implied_by:
            column = model.term(blocks.implied_by).variables[0].mention.column
        return {
            "blocks": column,
            "blocks_are": self._blocks_are,
            "adjusted_for": (),
            "formula": model.formula,
            "flips_signs": any(not other.between for other in model.terms),
            "name": name_of(term.variables),
            "omnibus": term.name if term.is_omnibus else "",
            "variables": [(variable.kind, variable.name) for variable in term.variables],
            "kinds": [variable.kind for variable in term.variables],
            "levels": term.variables[0].levels if len(term.variables) == 1 else (),
            "column": term.variables[0].mention.column,
            "function": term.variables[0].mention.function,
            "has_condition": term.has_condition,
            "across": len(self.sizes) > 1,
            "of_groups": False,
            "adjusted": term.is_of_pairs and len(model.pair_predictors(term)[1]) > 0,
        }


@dataclass(frozen=True, eq=False)
class PairTerm(ModelTerm):
    """Does a predictor of pairs, such as being of one family, explain how alike two participants are?"""

    name = "model-pairs"
    question = "pairs"
    caption = (
        "A response that is only stronger or noisier in some participants does not show here. Anything else that such "
        "pairs share does, such as the same error of timing."
    )


@dataclass(frozen=True, eq=False)
class GroupResponses(PairTerm):
    """Do the groups in `column` respond differently, beyond having more or less ISC? It is the term same(column)."""

    option = "groups"

    column: str = field(kw_only=True)

    def wording(self, measure: str) -> Wording:
        subject = f"the difference in how the groups respond, judged by {measure},"
        return Wording(subject, "more alike within groups", "more alike between groups")

    def sidecar(self) -> dict[str, Any]:
        return super().sidecar() | {"GroupsColumn": self.column}

    def facts(self) -> dict[str, Any]:
        return super().facts() | {"of_groups": True}
