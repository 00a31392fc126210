"""Build a model from a formula and the tables, and refuse what cannot be estimated, before any series is read."""

import contextlib
import itertools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bids_isc.cautions import Caution, Code
from bids_isc.errors import listing
from bids_isc.inference.catalogue import DesignError
from bids_isc.inference.model.formula import Mention, parse_formula
from bids_isc.inference.model.misreadings import misreadings
from bids_isc.inference.model.regressors import Product, Regressors, adds_to, gram_beyond_levels, independent_columns
from bids_isc.inference.model.term_draws import Blocks, permutations
from bids_isc.inference.model.terms import Term, make_terms, name_of, without_condition
from bids_isc.inference.model.variables import Variable, factor, make_variable

MIN_IN_CELL = 3
"""With fewer, no pair is left in a cell when the jackknife leaves one participant out."""
MIN_ERROR_DF = 4
"""The participants that a model needs beyond its coefficients."""
MIN_FOR_PAIR_TERMS = 6
MIN_WHOLE_BLOCKS = 10
"""From this number on, exchangeability blocks are the units of the test. Fewer are strata, where that is possible."""
MAX_COLUMNS = 250

_TRIAL_DRAWS = 50
_BLOCK = "the exchangeability blocks"


@dataclass(frozen=True, eq=False)
class Model:
    """A model that can be estimated.

    Attributes
    ----------
    formula : str
    participants, conditions : tuple of str
        In the order of the data.
    terms : tuple of Term
        What is tested.
    products : tuple
        What is fitted: the terms, and the lower-order terms that their interactions imply.
    blocks : Blocks, optional
    cautions : tuple of Caution
        Where the model may not be the one that was meant.
    """

    formula: str
    participants: tuple[str, ...]
    conditions: tuple[str, ...]
    terms: tuple[Term, ...]
    products: tuple[Product, ...]
    blocks: Blocks | None = None
    cautions: tuple[Caution, ...] = ()

    def term(self, name: str) -> Term:
        """Look a term up by its name."""
        return {term.name: term for term in self.terms}[name]

    def cells(self, term: Term | None = None) -> dict[str, list[str]]:
        """Say who is in each cell of a term's factors, or of all factors. Without a factor there is no cell."""
        variables = term.variables if term else dict.fromkeys(itertools.chain(*self.products))
        factors = [variable for variable in variables if variable.kind == "factor"]
        cells = {}
        for levels in itertools.product(*(range(len(one.levels)) for one in factors)) if factors else ():
            chosen = list(zip(factors, levels, strict=True))
            inside = np.all([one.values == level for one, level in chosen], axis=0)
            name = ", ".join(f"{one.mention.column} = {one.levels[level]}" for one, level in chosen)
            cells[name] = list(itertools.compress(self.participants, inside))
        return cells

    def regressors(self, term: Term) -> Regressors:
        """Code the columns beside which a term of participants is estimated.

        All conditions have the same pairs, so least squares on the whole table falls into two fits: the terms with
        the condition explain the differences between conditions, and the others explain their mean.
        """
        products = self._beside(term)
        of_participants = [product for product in products if not _is_of_pairs(product)]
        of_pairs = [product for product in products if _is_of_pairs(product)]
        everything = Regressors.of(of_participants + of_pairs, len(self.participants))
        # The cells of a factor already hold same() of that factor.
        independent = independent_columns(everything.gram)
        needed = [product for product in of_pairs if independent[everything.columns_of(product)].any()]
        return everything if needed == of_pairs else Regressors.of(of_participants + needed, len(self.participants))

    def pair_predictors(self, term: Term) -> tuple[np.ndarray, np.ndarray]:
        """Build a pair term's predictor (participants, participants), and a stack of those to adjust it for.

        These are the other predictors of pairs and the cells of the factors, all centred. Each participant's own
        level of ISC stands in for the other terms of participants.
        """
        (tested,) = term.between
        kept: list[np.ndarray] = []
        for product in self._beside(term):
            if len(product) != 1 or product == (tested,) or product[0].kind == "number":
                continue
            columns = list(product[0].pair_columns())
            if adds_to(tested.values, [*kept, *columns]):
                kept += columns
            elif product[0].kind == "pair" and product[0].mention.column != _BLOCK and adds_to(tested.values, []):
                raise DesignError(f"{tested.name} and {product[0].name} are collinear. Keep one of them.")
        n = len(self.participants)
        others = np.array(kept).reshape(-1, n, n) * (1 - np.eye(n))
        return tested.pair_columns()[0], others[independent_columns(gram_beyond_levels(others))]

    def blocks_for(self, term: Term) -> Blocks | None:
        """Return the blocks that a term's draws respect. A term that asks whether the blocks matter has none."""
        if self.blocks is not None and term.is_of_pairs:
            numbers = self.blocks.numbers
            if not adds_to(term.variables[0].values, [1.0 * (numbers[:, np.newaxis] == numbers)]):
                return None
        return self.blocks

    def _beside(self, term: Term) -> list[Product]:
        products: list[Product] = [()]
        for product in self.products:
            between = without_condition(product)
            if between and (between != product) == term.has_condition:
                products.append(between)
        if self.blocks is None or self.blocks.implied_by:
            return products
        numbers = self.blocks.numbers
        if self.blocks.whole:
            return [*products, (Variable(Mention(_BLOCK), "pair", 1.0 * (numbers[:, np.newaxis] == numbers)),)]
        if any(len(product) == 1 and _has_same_cells(product[0], numbers) for product in products):
            return products
        return [*products, (factor(Mention(_BLOCK), numbers.astype(str).tolist()),)]


def build_model(
    formula: str,
    participants: Sequence[str],
    *,
    columns: Mapping[str, Any] | None = None,
    pairs: Mapping[str, np.ndarray] | None = None,
    conditions: Sequence[str] = ("",),
    blocks: Sequence[Any] | np.ndarray | None = None,
    with_levels: Collection[str] = (),
) -> Model:
    """Build the model that a formula describes.

    Parameters
    ----------
    formula : str
    participants : sequence of str
        Their names, for messages.
    columns : mapping, optional
        For each column, a number or a word per participant.
    pairs : mapping, optional
        For each predictor of pairs, a symmetric (participants, participants) array.
    conditions : sequence of str
    blocks : (participants,), optional
        Each participant's exchangeability block.
    with_levels : collection of str
        The columns whose values are declared as levels.

    Raises
    ------
    DesignError
        For an unknown column, an empty cell, collinear terms or too few participants.
    """
    written = parse_formula(formula)
    if len(participants) <= MIN_ERROR_DF:
        raise DesignError(f"A model needs at least {MIN_ERROR_DF + 1} participants, and there are {len(participants)}.")
    variables = {
        mention: make_variable(mention, participants, columns or {}, pairs or {}, conditions)
        for mention in dict.fromkeys(itertools.chain(*written))
    }
    tested = [tuple(variables[mention] for mention in term) for term in written]
    products = _with_margins(tested)
    _check_products(products)
    cautions = tuple(misreadings(formula, list(variables.values()), columns or {}, with_levels))

    def checked(blocks: Blocks | None) -> Model:
        model = Model(formula, tuple(participants), tuple(conditions), make_terms(tested), products, blocks, cautions)
        _check(model)
        return model

    model = checked(None)
    if len({term.name for term in model.terms}) < len(model.terms):
        raise DesignError("Two contrasts would have the same name, since levels hold '-'. Rename these levels.")
    if blocks is None:
        if implied := _implied_blocks(list(variables.values())):
            with contextlib.suppress(DesignError):  # A cell has too few of them to be its units.
                return checked(implied)
            message = (
                f"The sets of {implied.implied_by} could not be the units of the tests, so the other terms treat "
                "their members as independent. Their p-values may be too small."
            )
            if any(not term.is_of_pairs for term in model.terms):
                return replace(model, cautions=(*cautions, Caution(Code.INTERPRETATION, message)))
        return model
    numbers = np.unique(np.asarray(blocks).astype(str), return_inverse=True)[1]
    if numbers.max() + 1 in (1, len(participants)):
        return model
    if numbers.max() + 1 < MIN_WHOLE_BLOCKS and np.bincount(numbers).min() >= MIN_IN_CELL:
        with contextlib.suppress(DesignError):  # A term differs only between the blocks, so they must be its units.
            return checked(Blocks(numbers, whole=False))
    return checked(Blocks(numbers, whole=True))


def _implied_blocks(variables: Sequence[Variable]) -> Blocks | None:
    """Take a term such as same(family) at its word: the families, not their members, are then independent."""
    for variable in variables:
        if variable.mention.function == "same":
            n = len(variable.values)
            numbers = np.unique((variable.values + np.eye(n)).argmax(axis=1), return_inverse=True)[1]
            if numbers.max() + 1 >= min(MIN_WHOLE_BLOCKS, n / MIN_IN_CELL):
                return Blocks(numbers, whole=True, implied_by=variable.name)
    return None


def _is_of_pairs(product: Product) -> bool:
    return any(variable.kind == "pair" for variable in product)


def _has_same_cells(variable: Variable, numbers: np.ndarray) -> bool:
    """Tell whether a variable is a factor that divides the participants as these blocks do."""
    if variable.kind != "factor":
        return False
    return len(set(zip(variable.values, numbers, strict=True))) == len(variable.levels) == numbers.max() + 1


def _with_margins(tested: Sequence[Product]) -> tuple[Product, ...]:
    """Add the lower-order terms, without which an interaction is no difference of differences."""
    products: dict[frozenset[Variable], Product] = {frozenset(product): product for product in tested}
    for product in tested:
        for order in range(1, len(product)):
            for margin in itertools.combinations(product, order):
                products.setdefault(frozenset(margin), margin)
    return tuple(sorted(products.values(), key=len))


def _check_products(products: Sequence[Product]) -> None:
    n_columns = 0
    for product in products:
        between = without_condition(product)
        if _is_of_pairs(product) and len(product) > 1:
            raise DesignError(
                f"{name_of(product)} cannot be tested: a predictor of pairs takes no interaction. Use +, or fit "
                "the model to one group or condition at a time."
            )
        n_columns += int(np.prod([len(one.contrast((0, 1) if one.levels else None)) for one in between]))
    if n_columns > MAX_COLUMNS:
        raise DesignError(
            f"The model has {n_columns} coefficients, counting the cells of mixed pairs, and the limit is "
            f"{MAX_COLUMNS}. Drop an interaction, or merge levels."
        )


def _check(model: Model) -> None:
    first_of_product = {term.variables: term for term in reversed(model.terms)}
    terms = [term for term in model.terms if term in first_of_product.values()]
    for term in terms:
        _check_cells(model, term)
    regressors: dict[bool, Regressors] = {}
    for term in terms:
        if term.is_of_pairs:
            _check_pair_term(model, term)
            continue
        if term.has_condition not in regressors:
            regressors[term.has_condition] = model.regressors(term)
        _check_participant_term(model, term, regressors[term.has_condition])


def _check_cells(model: Model, term: Term) -> None:
    numbers = np.arange(len(model.participants))
    kind = "participants"
    if model.blocks is not None and model.blocks.whole:
        numbers = model.blocks.numbers
        kind = "exchangeability blocks"
    unit_of = dict(zip(model.participants, numbers, strict=True))
    needed = MIN_IN_CELL + any(variable.kind == "number" for variable in term.variables)
    for cell, members in model.cells(term).items():
        if not members:
            raise DesignError(
                f"The cell '{cell}' of {term.name} is empty. Drop the interaction (use + for *), or merge levels."
            )
        if (count := len({unit_of[member] for member in members})) < needed:
            raise DesignError(
                f"The cell '{cell}' of {term.name} has too few {kind}: {count} ({listing(members)}), where it needs "
                f"{needed}. Merge levels, leave these participants out, or drop the term."
            )


def _check_participant_term(model: Model, term: Term, regressors: Regressors) -> None:
    n_coefficients = np.count_nonzero(regressors.of_participants.any(axis=0))
    if len(model.participants) < n_coefficients + MIN_ERROR_DF:
        raise DesignError(
            f"There are too few participants for the model: {len(model.participants)}, where its {n_coefficients} "
            f"coefficients need {n_coefficients + MIN_ERROR_DF}. Drop some terms."
        )
    if model.blocks is not None and model.blocks.whole and model.blocks.numbers.max() < MIN_ERROR_DF:
        raise DesignError(
            f"There are too few exchangeability blocks to test {term.name} over them: "
            f"{model.blocks.numbers.max() + 1}, where it needs {MIN_ERROR_DF + 1}. Leave the blocks out."
        )
    for comparison in term.comparisons:
        aliases = regressors.aliases(regressors.contrast(term.between, term.levels_between(comparison)))
        if aliases:
            others = [name_of(product) for product in aliases if product and set(product) != set(term.between)]
            raise DesignError(
                f"{term.name} is collinear with {listing(others) or 'the mean'}, so their effects cannot be told "
                "apart. Drop one of them."
            )


def _check_pair_term(model: Model, term: Term) -> None:
    n = len(model.participants)
    if n < MIN_FOR_PAIR_TERMS:
        raise DesignError(f"There are too few participants for {term.name}: {n}, where it needs {MIN_FOR_PAIR_TERMS}.")
    predictor, _ = model.pair_predictors(term)
    if not adds_to(predictor, []):
        raise DesignError(
            f"{term.name} is collinear with the participants' own levels of ISC: it is a sum of one number for each "
            "member of a pair, as when one participant alone differs. Use such numbers as a column of participants."
        )
    if blocks := model.blocks_for(term):
        orders = permutations(n, _TRIAL_DRAWS, 0, blocks)
        if all(np.array_equal(predictor[np.ix_(order, order)], predictor) for order in orders):
            raise DesignError(
                f"The exchangeability blocks allow no permutation that changes {term.name}. Leave them out, or "
                "choose others."
            )
