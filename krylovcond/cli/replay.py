"""Repeat a saved case under the monitor, and look for its cure."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from time import monotonic
from typing import Any

from scipy.sparse import linalg

from ..conditioning.exceptions import error_text
from ..cure.question import CURABLE
from ..cure.search import search
from ..cure.trials import Trials
from ..monitor import Monitor
from ..recording.logbook import Logbook
from ..records import Finding, Step, Stop
from ..records.case import Case
from ..trace import Trace


def timed_monitor(seconds: float) -> Monitor:
    """One that checks the answer in full, and stops a solve that takes longer than this."""
    deadline = monotonic() + seconds

    def stop_if_late(step: Step) -> None:
        if monotonic() > deadline:
            raise Stop

    monitor = Monitor(stop_if_late, verify=True)
    monitor._observer.logbook = Logbook(silent=True)  # the report says it all
    return monitor


class ScipyReplay:
    def __init__(self, case: Case) -> None:
        if case.solver not in CURABLE:
            raise ValueError(f"the case is of the solver {case.solver!a}, which cannot be repeated")
        self._case, self._solver = case, getattr(linalg, case.solver)

    def _arguments(self, *, as_operators: bool) -> dict[str, Any]:
        """What was an operator in the job is repeated as one. A search for a cure can do more with its entries."""
        case = self._case
        given = {name: each if each.ndim else each.item() for name, each in case.operands.items()} | case.options
        for name in case.assembled:
            if (adjoint := given.pop(f"{name}_adjoint", None)) is not None:
                matrix = given[name]
                given[name] = linalg.LinearOperator(matrix.shape, matrix.dot, adjoint.dot, dtype=matrix.dtype)
            elif as_operators and name in given:
                given[name] = linalg.aslinearoperator(given[name])
        if "X" in given:
            given["X"] = given["X"].copy()
        return given | ({"callback": lambda _: None} if given.get("callback") else {})

    def repeat(self, seconds: float) -> Trace:
        monitor = timed_monitor(seconds)
        try:
            with warnings.catch_warnings(action="ignore"), suppress(Stop):
                monitor.solver(self._solver)(**self._arguments(as_operators=True))
        except Exception as error:  # a solver's own way to fail is on the trace
            if monitor.trace is None or not (len(monitor.trace) or monitor.trace.findings):
                raise ValueError(f"{self._case.solver} refuses the saved call: {error_text(error)}") from None
        assert monitor.trace is not None
        return monitor.trace

    def cure(self, findings: Sequence[Finding], seconds: float) -> Trials:
        return search(self._solver, (), self._arguments(as_operators=False), seconds, findings)
