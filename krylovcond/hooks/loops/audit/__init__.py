"""audit: for a loop that has finished, and shows what it made."""

from typing import Any

from ....conditioning.quiet import quiet
from ....recording.lifecycle import ending
from ....records import Record
from ..runs import Runs
from .operands import read_factorization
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
) -> Record:
    """`Monitor.audit`. ``products`` stands in for ``A``: what the loop got for its first vectors, held as they are."""
    runs.transforms.settle()
    method = method or (runs.declared and runs.declared.method) or None
    given = quiet(read_factorization)(runs.space, basis, projected, A, columns, products, method, rows)
    run = quiet(Audit)(given)  # bad input, and what the user's A raises, come out here and leave no trace
    recorder = runs.open(run, run.method, run.size, given.dtype)
    try:
        recorder.guard(run.record, recorder)
        runs.ranks.notify(recorder)
    except BaseException as error:
        runs.close(recorder, *ending(error))
        raise
    runs.close(recorder)
    return recorder.record
