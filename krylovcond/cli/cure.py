"""Turn a trace's worst finding into a changed experiment, to see whether the remedy works."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..diagnosis.steps import find_shift
from ..records import Finding
from ..records.catalogue import Stopping
from ..trace import Trace
from .experiment import Experiment

_LONG_CYCLE = 200
_MOST_RERUNS = 3
_DEFAULT_RTOL = 1e-5  # SciPy's, which is what the first run asked for


class Cure(NamedTuple):
    code: str
    change: str
    trace: Trace

    @property
    def remaining(self) -> list[str]:
        return list(dict.fromkeys(finding.code for finding in problems(self.trace)))

    @property
    def cured(self) -> bool:
        return not self.remaining and self.trace.outcome not in ("not converged", "raised")


def problems(trace: Trace) -> list[Finding]:
    return [finding for finding in trace.findings if finding.severity != "info"]


def try_remedy(experiment: Experiment, trace: Trace, random_start: np.ndarray) -> Cure | None:
    """Apply the first remedy that can be automated, and then that of any fault which it uncovers."""
    cure = None
    for _ in range(_MOST_RERUNS):
        plans = ((finding, _plan(finding, experiment, trace, random_start)) for finding in problems(trace))
        found = next(((f.code, *plan) for f, plan in plans if plan and not (cure and plan[0] in cure.change)), None)
        if found is None:
            break
        code, change, experiment = found
        trace = experiment.run()
        cure = Cure(code, change, trace) if cure is None else Cure(cure.code, f"{cure.change}, then {change}", trace)
    return cure


def _plan(finding: Finding, old: Experiment, trace: Trace, random_start: np.ndarray) -> tuple[str, Experiment] | None:
    code, solver, size = finding.code, old.solver, min(old.matrix.shape)
    entry = trace._record.entry
    if code == "not_hermitian":
        if solver is None:
            return "Arnoldi", replace(old, method="arnoldi", reorthogonalize="guided")
        if entry.general:
            return entry.general, replace(old, solver=entry.general)
    if code == "not_positive_definite" and entry.indefinite:
        return entry.indefinite, replace(
            old, solver=entry.indefinite, solver_options={"rtol": 1e-10}, goal=_DEFAULT_RTOL
        )
    if code in ("small_angle", "breakdown"):
        return _widen_angle(old, trace, random_start)
    if code in ("orthogonality_lost", "ghost_eigenvalues", "ill_conditioned_basis") and solver is None:
        # Guidance assumes products that are right to rounding, which those of a linear solve are not.
        stronger = "guided" if old.reorthogonalize == "none" else "full"
        return f"{stronger} reorthogonalization", replace(old, reorthogonalize=stronger)
    if code == "false_convergence" and entry.stopping is Stopping.BACKWARD_ERROR:
        return "rtol=1e-14", replace(old, solver_options={"rtol": 1e-14, "maxiter": 100 * size}, goal=_DEFAULT_RTOL)
    if code == "stagnation" and entry.restart:
        option, length = entry.restart, min(_LONG_CYCLE, size - entry.adjoint)
        # Fewer cycles too, or a system that still stagnates would take a hundred times as long.
        return f"{option}={length}", replace(old, solver_options={option: length, "maxiter": 50})
    if code in ("stagnation", "orthogonality_lost") and entry.limit and not entry.restart:
        return f"{entry.limit}={50 * size}", replace(old, solver_options={entry.limit: 50 * size})
    return None


def _widen_angle(old: Experiment, trace: Trace, random_start: np.ndarray) -> tuple[str, Experiment] | None:
    guided = replace(old, reorthogonalize="guided")
    if old.method == "gram-schmidt" and old.solver is None:
        sound = np.flatnonzero(trace.condition < trace._record.threshold)
        change = f"the {len(trace) - len(sound)} dependent column(s) dropped, and guided reorthogonalization"
        return (change, replace(guided, matrix=old.matrix[:, sound], steps=len(sound))) if len(sound) else None
    found = find_shift(trace._record)
    if found is not None and old.sigma is None and (old.solver is None or trace._record.entry.family == "arpack"):
        identity = sparse.eye_array(len(old.start), dtype=old.start.dtype, format="csr")
        shifted = old.matrix - found[0] * (identity if old.mass is None else old.mass)
        return f"the shift {found[0]:.3g} taken out", replace(guided, matrix=shifted)
    if not np.array_equal(old.start, random_start) and trace._record.purpose != "linear":
        return "a random start vector", replace(guided, start=random_start)
    return None
