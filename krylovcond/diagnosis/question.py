"""Notes on an eigenproblem whose answer fits the question, where the question itself looks wrong."""

from collections.abc import Iterator

from ..records import Fact, Record
from .remedies import advise
from .verdict import Verdict


def suspect_question(record: Record) -> Iterator[Verdict]:
    def note(cause: str, message: str) -> Verdict:
        return Verdict("suspect_arguments", "info", record.steps, lambda: (message, advise(cause, record)))

    if Fact.RETURNED_LOW not in record.evidence and Fact.DECOUPLED_VECTORS not in record.evidence:
        return
    low, lowest, call = record.seen(Fact.RETURNED_LOW), record.seen(Fact.SEEN_LOW), record.call
    margin = record.precision.lost * abs(record.seen(Fact.SEEN_HIGH) - lowest)
    if (
        call.which == "SM"
        and call.sigma is None
        and lowest + margin < min(low, 0.0)
        and record.seen(Fact.SEEN_HIGH) > margin
    ):
        yield note(
            "below_zero",
            f'which="SM" asks for the values nearest to zero, and those are not the lowest: the lowest returned is '
            f"{low:.6g}, and the spectrum reaches down to about {lowest:.3g}.",
        )
    if Fact.TIED_VALUE in record.evidence and Fact.MISSED not in record.evidence:
        yield note(
            "tie",
            f"There is a tie for the last place among the wanted values: {record.seen(Fact.TIED_VALUE):.6g} was "
            f"returned, and {record.seen(Fact.TIED_RIVAL):.6g}, which is wanted just as much, was not. Chance decides "
            "which vector you get.",
        )
    if (count := record.seen(Fact.DECOUPLED_VECTORS)) > 0:
        yield note(
            "decoupled",
            f"{count:.0f} of the returned vectors, the first with the value {record.seen(Fact.DECOUPLED_VALUE):.6g}, "
            "can be no mode of the model. Each is zero except on rows that are coupled to no other, such as Dirichlet "
            "rows.",
        )
