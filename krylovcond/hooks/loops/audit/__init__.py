"""audit: for a loop that has finished, and shows what it made."""

from collections.abc import Callable
from functools import partial
from typing import Any

from ....conditioning.quiet import quiet
from ....recording.lifecycle import ending
from ....records import Fact, Record
from ..runs import Runs
from .operands import Factorization, read_factorization
from .reduced import Reduced
from .steps import Audit


def audit(
    runs: Runs,
    basis: Any,
    projected: Any = None,
    *,
    A: Any = None,
    columns: Any = None,
    products: Any = None,
    method: str | None = None,
    rows: bool = False,
    repaired: bool = False,
) -> Record:
    """`Monitor.audit`. ``products`` stands in for ``A``: what the loop got for its first vectors, held as they are.

    A basis that was ``repaired`` after the loop need not satisfy the loop's equation, so no slip is looked for.
    """
    runs.transforms.settle()
    method = method or (runs.declared and runs.declared.method) or None
    read = partial(read_factorization, runs.space, basis, projected, A, columns, products, method)
    run = _reduced(read, rows)  # bad input, and what the user's A raises, come out here and leave no trace
    if repaired and method:
        run.method = method  # the repair spreads each product over more vectors, as a block method would
    recorder = runs.open(run, run.method, run.size, run.given.dtype)
    if repaired:
        recorder.record_final(Fact.REPAIRED)
    try:
        recorder.guard(Audit(run, recorder).record)
        runs.ranks.notify(recorder)
    except BaseException as error:
        runs.close(recorder, *ending(error))
        raise
    runs.close(recorder)
    return recorder.record


@quiet
def _reduced(read: Callable[[bool], Factorization], rows: bool) -> Reduced:
    """The shape of a square array does not show whether its vectors are rows, but the first step does."""
    run = Reduced(given := read(rows))
    square = any(each is not None and len(each) == each.shape[1] for each in (given.basis, given.vectors))
    if square and run.independent and not run.begins_right and given.space.comm is None:
        return other if (other := Reduced(read(not rows))).begins_right else run
    return run
