"""The rerun of `check`: `krylovcond.cure` for a SciPy solver, and a changed experiment for a reference method."""

import math
from dataclasses import replace
from time import monotonic
from typing import NamedTuple

import numpy as np

from ..cure.search import search
from ..cure.trials import AS_GIVEN, Trials
from ..diagnosis.steps import find_shift, shift_digits
from ..records import Finding, Retry
from ..records.catalogue import look_up
from ..trace import Trace
from .experiment import Experiment, problems
from .problem import random_vector

_MOST_RERUNS = 3
_LEAST_SECONDS = 1.0


class Plan(NamedTuple):
    change: str
    experiment: Experiment


class Rerun(NamedTuple):
    code: str
    change: str
    cured: bool
    remaining: list[str]
    residual: float | None
    """Relative and true."""
    flags: list[str] | None
    """Of that run, if flags can express the change."""
    text: str
    interrupted: bool


def rerun(first: Experiment, trace: Trace, deadline: float) -> Rerun | None:
    """None if nothing went wrong, or there is nothing to try."""
    if not problems(trace) and trace.outcome != "not converged":
        return None
    if first.solver is None:
        return _rerun_method(first, trace, deadline)
    solver, arguments, options = first.solver_call()
    trials = search(solver, arguments, options, max(deadline - monotonic(), _LEAST_SECONDS), trace.findings)
    return _best_of(trials, first, trace)


def _best_of(trials: Trials, first: Experiment, trace: Trace) -> Rerun:
    """A cure that flags can express comes before a faster one, so that there is a command to repeat it."""
    codes = list(dict.fromkeys(finding.code for finding in problems(trace) or trace.findings))
    code, changed = next(iter(codes), ""), [trial for trial in trials if trial.change != AS_GIVEN]
    if not changed:
        return Rerun(code, "nothing", False, codes, None, None, str(trials), trials.interrupted)
    best = next((trial for trial in changed if trial.cured and trial._keywords), changed[0])
    flags = _following(best._keywords, first).experiment.flags() if best._keywords else None
    change = best.change + " (this changes the problem)" * bool(best.changes_problem)
    text = str(trials) + f"\n\nRerun with {change}: cured." * bool(flags and best.cured)
    residual = best._residual if math.isfinite(best._residual) else None
    remaining, flags = ([], flags) if best.cured else (codes, None)
    return Rerun(code, change, best.cured, remaining, residual, flags, text, trials.interrupted)


def _rerun_method(first: Experiment, trace: Trace, deadline: float) -> Rerun | None:
    """Apply the first remedy that can be automated, and then that of any fault which is left.

    Such a run has no answer but its basis, whose loss of orthogonality is measured exactly.
    """
    experiment, last, changes = first, None, []
    for _ in range(_MOST_RERUNS):
        plans = ((finding.code, plan_for(finding, experiment, trace)) for finding in problems(trace))
        found = next(((code, plan) for code, plan in plans if plan and plan.change not in changes), None)
        if found is None:
            break
        code, (change, experiment) = found
        changes.append(change)
        try:
            trace, timed_out, interrupted = experiment.run(deadline)
        except ValueError:  # the remedy does not fit this matrix, which is no fault of the input
            break
        remaining = list(dict.fromkeys(finding.code for finding in problems(trace)))
        cured, change = trace.outcome == "finished" and not remaining, ", then ".join(changes)
        obstacle = "interrupted" if interrupted else "out of time" if timed_out else ", ".join(remaining)
        text = f"Rerun with {change}: {'cured' if cured else f'not cured ({obstacle or trace.outcome})'}."
        flags = experiment.flags() if experiment.matrix is first.matrix else None
        last = Rerun(last.code if last else code, change, cured, remaining, None, flags, text, interrupted)
        if cured or timed_out or interrupted:
            break
    return last


def plan_for(finding: Finding, old: Experiment, trace: Trace) -> Plan | None:
    if old.solver is not None:
        shift = finding.code == "small_angle" and finding.severity != "info" and trace._record.entry.shift == "sigma"
        plan = _without_shift(old, trace) if shift else None
        return plan or (None if finding.retry is None else _following(finding.retry, old))
    if finding.code == "not_hermitian":
        return Plan("Arnoldi", replace(_guided(old), method="arnoldi"))
    if finding.code in ("small_angle", "breakdown"):
        return _widen_angle(_guided(old), trace, finding.step)
    if finding.code in ("orthogonality_lost", "ghost_eigenvalues", "ill_conditioned_basis"):
        # Guidance assumes products that are right to rounding, which those of a linear solve are not.
        stronger = {"none": "guided", "guided": "full"}.get(old.reorthogonalize)
        return Plan(f"{stronger} reorthogonalization", replace(old, reorthogonalize=stronger)) if stronger else None
    return None


def _following(retry: Retry, old: Experiment) -> Plan:
    kept, other = old.solver_options, retry.solver != old.solver
    if other:
        tolerance = look_up(old.solver).tolerance
        kept = {name: value for name, value in kept.items() if name == tolerance == look_up(retry.solver).tolerance}
    words = [retry.solver] * other + [f"{name}={value}" for name, value in retry.options.items()]
    return Plan(", ".join(words), replace(old, solver=retry.solver, steps=None, solver_options=kept | retry.options))


def _guided(old: Experiment) -> Experiment:
    return replace(old, reorthogonalize="guided") if old.reorthogonalize == "none" else old


def _without_shift(old: Experiment, trace: Trace) -> Plan | None:
    found = find_shift(trace._record)
    if found is None or old.sigma is not None or "sigma" in old.solver_options:
        return None
    shift, spread = found
    digits = shift_digits(shift, spread)
    rounded = float(f"{old.subtract.real + shift:.{digits}g}")
    return Plan(f"the shift {shift:.3g} taken out", replace(old, subtract=rounded))


def _widen_angle(old: Experiment, trace: Trace, step: int) -> Plan | None:
    if old.method == "gram-schmidt":
        sound = np.flatnonzero(trace.condition < trace._record.threshold)
        change = f"the {len(trace) - len(sound)} dependent column(s) dropped, and guided reorthogonalization"
        return Plan(change, replace(old, matrix=old.matrix[:, sound], steps=len(sound))) if len(sound) else None
    if plan := _without_shift(old, trace):
        return plan
    start = random_vector(len(old.start), old.seed).astype(old.start.dtype)
    if not np.array_equal(old.start, start):
        return Plan("a random start vector", replace(old, start=start, start_replaced=True))
    if step == 1 or old.sigma is not None:
        return None
    return Plan(f"a stop before step {step}, where the space is nearly invariant", replace(old, steps=step - 1))
