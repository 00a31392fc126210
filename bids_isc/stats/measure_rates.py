"""What the calibration says of the comparisons of a measure other than temporal ISC.

Each such measure has a suite of its own, with a row for every test that it offers.
"""

from dataclasses import replace

from bids_isc.cautions import Caution, Code
from bids_isc.stats import calibration
from bids_isc.stats.catalogue import SUBJECTS, TESTS, DesignError, either
from bids_isc.stats.designs import Design, ModelTerm
from bids_isc.stats.results import Description


class NotOffered(DesignError):
    """A comparison or a test that temporal ISC has, and that another measure does not."""


def row_name(design: str, test: str) -> str:
    """Name a test of a design as the suite of a measure does."""
    return f"{design} {test}"


def with_own_rates(description: Description, design: Design, *, measure: str, suite: str) -> Description:
    """Make the description of a comparison warn of the false-positive rates of the measure itself.

    Temporal ISC was simulated in more settings. So where only it failed, its caution stays, and says whose it is.

    Raises
    ------
    NotOffered
        If the measure's suite has no row for the test.
    """
    question = description.design
    row = row_name(question, description.name)
    calibrated = calibration.tests_of(suite)
    if row not in calibrated:
        offered = [test for test in TESTS[question] if row_name(question, test) in calibrated]
        remedy = f" Choose the test {either(offered)}." if offered else ""
        raise NotOffered(
            f"The test {description.name} for {SUBJECTS[question]} is not offered for {measure}, since its "
            f"false-positive rate there is not known.{remedy}"
        )
    of_isc = [caution for caution in description.cautions if caution.code is Code.INFLATED_ERROR_RATE]
    others = [caution for caution in description.cautions if caution not in of_isc]
    variant = design.term.kind if isinstance(design, ModelTerm) else ""
    if rates := calibration.inflated_rates(suite, row, variant, design.sizes):
        message = f"For {measure}, the {description.title} has an inflated false-positive rate. {rates}"
        return replace(description, cautions=(Caution(Code.INFLATED_ERROR_RATE, message), *others))
    source = f"These rates are those of temporal ISC, which was simulated in more settings than {measure}."
    borrowed = [replace(caution, message=f"{caution.message} {source}") for caution in of_isc]
    return replace(description, cautions=(*borrowed, *others))
