"""Try changes to a solver's call on the user's own problem, within a time limit."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import chain
from numbers import Real
from time import monotonic
from typing import Any

import numpy as np
from scipy.sparse import linalg

from ..conditioning.exceptions import error_text, pass_on_if_theirs
from ..conditioning.quiet import quiet
from ..diagnosis import diagnose
from ..hooks.scipy_solvers.ways_in import monitored
from ..recording.blocks import unwatched
from ..recording.logbook import Logbook
from ..recording.observer import Observer
from ..records import Finding, Retry, Step, Stop
from ..report.progress import StatusLine
from ..report.words import clip
from .calls import from_findings, own_setup_seconds, with_keywords, with_mended_operands
from .eigen_candidates import EigenCandidates
from .eigen_reference import EigenReference
from .limits import REFERENCE_SHARE, Clock, OutOfTime
from .linear_candidates import LinearCandidates
from .linear_reference import LinearReference
from .meter import Meter
from .question import Question, Source
from .trials import AS_GIVEN, Candidate, Judgement, Trial, Trials

# Shares of the time limit. Each candidate first gets a short turn, and those that need more then share what is left.
_MONITORED_SHARE, _TURN_SHARE = 0.08, 0.03
_TURN_PRODUCTS = 1000  # a turn on a large problem is as long as this many products
_BUSY = 4  # on a busy machine a turn may last this many times as long
_SLOWER = 10  # once something has cured, a trial that is this much slower is of no interest
_LONGEST = 1e6  # seconds, in place of infinity, which is the forecast for what does not fit in memory
_LONGEST_TURN = 0.3  # seconds, for a first turn, however much time there is
_INSTANT = 1.0  # seconds; cures that are faster than this keep their order, which puts the smaller change first
_OUT_OF_TIME = "out of time"


def cure(solver: Callable[..., Any], /, *args: Any, seconds: float = 10, **options: Any) -> Trials:
    """Find out what makes a call of a SciPy solver give the right answer, by trying changes on the problem itself.

    Pass the solver and then its arguments, as in ``cure(gmres, A, b, rtol=1e-8)``. They are not modified, and a
    callback is not called. The trials come back in a list, the best first, which prints as a table. A trial is
    ``cured`` if its answer is right by a reference that is independent of it, and its ``code`` repeats it.
    """
    return search(solver, args, options, seconds)


def search(
    solver: Any,
    args: tuple[Any, ...],
    options: dict[str, Any],
    seconds: float,
    findings: Sequence[Finding] | None = None,
) -> Trials:
    """As `cure`. With the ``findings`` of the call, it is not monitored again."""
    if isinstance(seconds, bool) or not isinstance(seconds, Real) or not seconds > 0:
        raise ValueError(f"seconds must be a positive number, got {seconds!r}")
    seconds = min(seconds, _LONGEST)
    searcher = _Searcher(Question(solver, args, options, Clock(seconds)), seconds)
    with _leaving_no_trace():
        try:
            searcher.run(findings)
        except OutOfTime:
            pass
        except KeyboardInterrupt:
            if not searcher.tried:
                raise
            searcher.trials.interrupted = True
        finally:
            searcher.status.clear()
    searcher.trials += sorted(searcher.tried.values(), key=_rank)
    return searcher.trials


@contextmanager
def _leaving_no_trace() -> Iterator[None]:
    state = np.random.get_state()  # noqa: NPY002  PyAMG draws from the global generator
    try:
        with unwatched(), warnings.catch_warnings(action="ignore"):
            yield
    finally:
        np.random.set_state(state)  # noqa: NPY002


def _rank(trial: Trial) -> tuple[Any, ...]:
    if trial.cured:
        return 0, trial.change != AS_GIVEN, trial.direct, max(trial.seconds, _INSTANT)
    return 1, not math.isfinite(trial.error), np.nan_to_num(trial.error, nan=0.0)


class _Searcher:
    def __init__(self, question: Question, seconds: float) -> None:
        self._question, self._clock, self._seconds = question, question.clock, seconds
        self.trials, self.status = Trials(), StatusLine()
        self.trials.reference = "The time ran out before a reference was ready."
        self.tried: dict[str, Trial] = {}  # by the code of the first attempt

    @quiet
    def run(self, findings: Sequence[Finding] | None) -> None:
        question = self._question
        self.status.show("monitoring the call as given")
        self.trials.findings = tuple(self._monitor() if findings is None else findings)
        if obstacle := _obstacle(question):
            self.trials.reference = obstacle
            return
        self.status.show("working out a reference")
        allowed = min(REFERENCE_SHARE * self._seconds, self._clock.left)
        self._reference: LinearReference | EigenReference
        if question.entry.purpose == "linear":
            self._reference = LinearReference(question, allowed)
            experts: Iterable[Candidate] = LinearCandidates(question, self._reference)
        else:
            self._reference = EigenReference(question, allowed)
            experts = EigenCandidates(question, self._reference)
        self.trials.reference = self._reference.description
        given = with_keywords(question, Retry(question.solver))
        own = [given._replace(tighter=None), *with_mended_operands(question)]
        own += [*from_findings(question, self.trials.findings), *filter(None, [given.tighter])]
        began = monotonic()
        question.A.operator @ np.ones(question.A.shape[1])
        short, needed = min(_TURN_SHARE * self._seconds, _LONGEST_TURN), _TURN_PRODUCTS * (monotonic() - began)
        # On a large problem there is time for only a few turns, and keywords alone seldom make enough of a difference.
        self._take_turns(chain(experts, own) if needed > 3 * short else chain(own, experts), max(short, needed))

    def _take_turns(self, candidates: Iterable[Candidate], turn: float) -> None:
        waiting: list[tuple[str, Candidate]] = []
        for candidate in candidates:
            if candidate.body not in self.tried:
                best = math.inf if candidate.keywords else self._best_seconds()  # a small change may be slower
                allowed = min(turn, self._clock.left / 2, max(_SLOWER * best, turn / 5))
                if unfinished := self._pursue(candidate.body, candidate, allowed):
                    waiting.append((candidate.body, unfinished))
        for place, (key, candidate) in enumerate(waiting):
            allowed = self._clock.left / min(len(waiting) - place + 0.2, 3)
            if self._best_seconds() == math.inf and allowed > self.tried[key].seconds:
                self._pursue(key, candidate, allowed)

    def _best_seconds(self) -> float:
        return min((each.seconds for each in self.tried.values() if each.cured and not each.direct), default=math.inf)

    def _pursue(self, key: str, candidate: Candidate, allowed: float) -> Candidate | None:
        """Try it, and then with tighter tolerances while that may help. Return the one that ran out of time, if any."""
        while True:
            trial = self._try(candidate, allowed)
            if key not in self.tried or _rank(trial) <= _rank(self.tried[key]):
                self.tried[key] = trial
            if trial.flaw == _OUT_OF_TIME:
                return candidate
            if trial.cured or candidate.tighter is None or trial.error == math.inf:
                return None
            if trial._residual > self._question.tolerance**0.25 and not (
                self._question.entry.least_squares or self._reference.singular
            ):
                return None  # it did not even converge
            candidate = candidate.tighter

    def _try(self, candidate: Candidate, allowed: float) -> Trial:
        clock, reference = self._clock, self._reference

        def tick() -> None:
            self.status.show(f"trial {len(self.tried) + 1}, {clock.left:.0f} s left: {candidate.change}")

        work = allowed + candidate.setup_seconds
        meter = Meter(Clock(min(_BUSY * work, clock.left), work), tick)
        began, took = monotonic(), None
        try:
            if candidate.setup_seconds >= clock.left:
                lacking = "memory" if candidate.setup_seconds == math.inf else "time"
                judgement, took = Judgement(math.inf, f"not tried, for lack of {lacking}"), 0.0
            else:
                tick()
                variables = meter.run(candidate, self._question.operands())
                took = monotonic() - began
                judgement = reference.judge(variables, meter.products)
                self.trials.reference = reference.description
        except OutOfTime:
            judgement = (
                Judgement(math.inf, _OUT_OF_TIME) if took is None else Judgement(math.nan, "no time to judge it")
            )
        except Exception as error:
            pass_on_if_theirs(error)
            flaw = clip(error_text(error) if took is None else f"not judged, {error}", 70)
            flaw = "no convergence" if isinstance(error, linalg.ArpackNoConvergence) else flaw
            judgement = Judgement(math.inf if took is None else math.nan, flaw)
        cured = not judgement.flaw
        return Trial(
            candidate.change,
            cured,
            judgement.error,
            meter.products,
            monotonic() - began if took is None else took,
            candidate.code,
            judgement.flaw,
            reference.changes_problem if cured else candidate.changes_problem,
            candidate.direct,
            judgement.residual,
            candidate.keywords,
        )

    def _monitor(self) -> list[Finding]:
        """Run the call as given, for its findings. One that SciPy refuses raises SciPy's own error."""
        question, clock = self._question, Clock(self._seconds / _BUSY, _MONITORED_SHARE * self._seconds)

        def stop_when_due(step: Step) -> None:
            if clock.left < 0:
                raise Stop

        if own_setup_seconds(question, question.given) > self._clock.left / 3:
            return []
        observer = Observer(stop_when_due, None, "auto", True, saves=False)
        observer.logbook = Logbook(silent=True)
        operands = {
            name: (lambda _: None) if type(each) is Source else each for name, each in question.operands().items()
        }
        if question.get("sigma") is not None and question.A.opaque:  # one step is then a whole inner solve
            operands["A"] = Meter(clock, lambda: None).metered(operands["A"])
        try:
            with suppress(Stop, OutOfTime):
                monitored(getattr(linalg, question.solver), observer)(**operands)
        except Exception as error:
            pass_on_if_theirs(error)
            record = observer.history.latest()
            refused = record is None or not (record.steps or any(each.severity != "info" for each in diagnose(record)))
            if refused and isinstance(error, TypeError | ValueError) and not isinstance(error, np.linalg.LinAlgError):
                raise
        record = observer.history.latest()
        return [] if record is None else diagnose(record)


def _obstacle(question: Question) -> str | None:
    """Why no answer could be called right."""
    for matrix in filter(None, (question.A, question.mass)):
        if not matrix.finite:
            return f"{matrix.name} holds NaN or Inf, so the problem has no answer."
        if not matrix.consistent:
            return f"The products of {matrix.name} are not those of one fixed, linear operator, so no answer is right."
    if "b" in question.given and not np.isfinite(question.b).all():
        return "b holds NaN or Inf, so the problem has no answer."
    return None
