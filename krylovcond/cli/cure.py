"""Turn a trace's worst finding into a changed experiment, to see whether the remedy works."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lstsq

from ..diagnosis.answer import confirmed
from ..diagnosis.steps import find_shift, shift_digits
from ..diagnosis.thresholds import NO_DIGIT, few_roundings
from ..records import Fact, Finding, Retry
from ..records.catalogue import Stopping, look_up
from ..trace import Trace
from .experiment import EIGENSOLVERS, LINEAR_SOLVERS, Experiment, Result, problems
from .fitting import DEFAULT_RTOL, RESIDUAL_SLACK, relative_residual
from .problem import random_vector
from .survey import dense, is_small, rank_tolerance

_MOST_RERUNS = 3
_USELESS = 0.01  # no loosened tolerance makes a cure of such a residual
_ORTHOGONAL = 1e-9  # a residual with no larger cosine with any column counts as the least possible


class Plan(NamedTuple):
    change: str
    experiment: Experiment


class Cure(NamedTuple):
    code: str
    change: str
    flags: list[str] | None
    """Of the last run, if flags can express the change."""
    cured: bool
    remaining: list[str]
    residual: float | None
    """Relative and true."""
    least_squares: bool
    """Whether that residual, though not small, is the least possible."""
    result: Result


def try_remedy(first: Experiment, result: Result, deadline: float) -> Cure | None:
    """Apply the first remedy that can be automated, and then that of any fault which is left."""
    experiment, cure, changes = first, None, []
    if not problems(result.trace) and result.trace.outcome != "not converged":
        return None
    for _ in range(_MOST_RERUNS):
        findings = result.trace.findings if experiment.solver else problems(result.trace)
        plans = ((finding.code, plan_for(finding, experiment, result.trace)) for finding in findings)
        found = next(((code, plan) for code, plan in plans if plan and plan.change not in changes), None)
        if found is None:
            break
        code, (change, experiment) = found
        changes.append(change)
        try:
            result = experiment.run(deadline)
        except ValueError:  # the remedy does not fit this matrix, which is no fault of the input
            break
        remaining = list(dict.fromkeys(finding.code for finding in problems(result.trace)))
        residual, sound, least_squares = _judge_answer(experiment, result)
        flags = experiment.flags() if experiment.matrix is first.matrix else None
        cured = sound and not remaining
        cure = Cure(
            cure.code if cure else code,
            ", then ".join(changes),
            flags,
            cured,
            remaining,
            residual,
            least_squares,
            result,
        )
        if cured or result.timed_out or result.interrupted:
            break
    return cure


def _judge_answer(experiment: Experiment, result: Result) -> tuple[float | None, bool, bool]:
    """The true residual, whether it confirms the answer, and whether only as a least squares solution."""
    record, matrix, b = result.trace._record, experiment.matrix, experiment.start
    if experiment.solver is None:
        return None, record.outcome == "finished", False
    if result.solution is None:
        residual = record.seen(Fact.PAIR_RESIDUAL)
        return None if math.isnan(residual) else residual, record.outcome == "converged" and confirmed(record), False
    residual = relative_residual(matrix, result.solution, b)
    asked = experiment.solver_options.get("rtol", DEFAULT_RTOL)
    goal = min(RESIDUAL_SLACK * max(asked, record.precision.eps), max(_USELESS, asked * (asked < NO_DIGIT)))
    if residual <= goal or record.entry.stopping is not Stopping.LEAST_SQUARES:
        return residual, residual <= goal, False
    if is_small(matrix):
        best = lstsq(dense(matrix), dense(b), rank_tolerance(matrix.shape))[0]
        least = residual <= relative_residual(matrix, best, b) + goal
    else:
        allowed = max(_ORTHOGONAL, few_roundings(record.precision))
        least = confirmed(record) and record.seen(Fact.COLUMN_COSINE) <= allowed
    return residual, least, least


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


def _following(retry: Retry, old: Experiment) -> Plan | None:
    if retry.solver not in EIGENSOLVERS + LINEAR_SOLVERS:
        return None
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
    return Plan(f"a stop before step {step}, where the space is all but invariant", replace(old, steps=step - 1))
