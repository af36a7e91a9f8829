"""Repeat a saved PETSc or SLEPc case, and try other options on it. SciPy supplies the reference that judges them."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from time import monotonic
from typing import Any

from scipy.sparse import linalg

from ..conditioning.arrays import Array
from ..conditioning.exceptions import error_text
from ..cure.eigen_reference import EigenReference
from ..cure.limits import REFERENCE_SHARE, Clock, OutOfTime
from ..cure.linear_reference import LinearReference
from ..cure.question import Question
from ..cure.trials import AS_GIVEN, Judgement, Trial, Trials
from ..hooks.petsc.binding.library import petsc
from ..hooks.petsc.rebuild import require_petsc, solve_case
from ..matrices.petsc_binary import index_size, read_petsc_binary
from ..records import Finding, Stop
from ..records.case import Case
from ..trace import Trace
from .replay import timed_monitor

Options = dict[str, Any]

# On the right, a preconditioner cannot hide the true residual from the stopping test.
_GMRES = {"ksp_type": "gmres", "ksp_gmres_restart": 200, "ksp_max_it": 10000, "ksp_pc_side": "right"}
_GMRES |= {"ksp_norm_type": "unpreconditioned", "ksp_gmres_cgs_refinement_type": "refine_always"}
_DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "ksp_initial_guess_nonzero": 0, "ksp_norm_type": "none"}
_TIGHT = 1e-12
_WHICH = {"largest_magnitude": "LM", "smallest_magnitude": "SM", "largest_real": "LR", "smallest_real": "SR"}
_WHICH |= {"largest_imaginary": "LI", "smallest_imaginary": "SI", "target_magnitude": "LM"}


class PetscReplay:
    def __init__(self, case: Case) -> None:
        self._case, self._linear = case, case.solver.startswith("ksp")
        if missing := {"A", "b" if self._linear else "A"} - case.operands.keys():
            raise ValueError(f"the case is damaged: it lacks {', '.join(sorted(missing))}")
        # Our own reader goes first, since it checks every index, and PETSc's does not.
        self._operands = {name: _read(name, data) for name, data in case.operands.items()}
        require_petsc(case)

    def _solve(self, changes: Options, seconds: float) -> tuple[Trace | None, dict[str, Array] | str]:
        """The trace, and the answer or why there is none."""
        monitor = timed_monitor(seconds)
        try:
            answer: dict[str, Array] | str = solve_case(self._case, changes, monitor.attach)
        except Stop:
            answer = "out of time"
        except petsc().Error as error:
            answer = error_text(error).splitlines()[-1].strip("[0] ")
        return monitor.trace, answer

    def repeat(self, seconds: float) -> Trace:
        trace, answer = self._solve({}, seconds)
        if trace is None:
            raise ValueError(f"PETSc refuses the saved options: {answer}")
        trace._record.describe_call(prefix=None)
        trace._record.findings = None
        return trace

    def cure(self, findings: Sequence[Finding], seconds: float) -> Trials:
        clock, trials = Clock(seconds), Trials()
        trials.findings, trials.reference = tuple(findings), "No reference fits this question, so nothing was judged."
        with suppress(OutOfTime):
            if (reference := self._reference(clock)) is None:
                return trials
            candidates = list(self._candidates(findings))
            for place, changes in enumerate(candidates):
                clock.check()
                trials.append(self._try(changes, reference, 2 * clock.left / (len(candidates) - place + 1)))
                trials.reference = reference.description
        trials.sort(key=lambda trial: (not trial.cured, trial.direct, not trial.error < math.inf))
        return trials

    def _reference(self, clock: Clock) -> LinearReference | EigenReference | None:
        options, A, seconds = self._case.options, self._operands["A"], REFERENCE_SHARE * clock.left
        if self._linear:
            system = A.T if options.get("transposed") else A, self._operands["b"].ravel()
            tolerances = {"rtol": float(options["ksp_rtol"]), "atol": float(options["ksp_atol"])}
            return LinearReference(Question(linalg.gmres, system, tolerances, clock), seconds)
        if (which := next((code for name, code in _WHICH.items() if f"eps_{name}" in options), None)) is None:
            return None
        asked = {"k": int(options["eps_nev"]), "which": which, "tol": float(options["eps_tol"])}
        if "eps_target_magnitude" in options:
            target = complex(options["eps_target"].replace("i", "j"))
            asked["sigma"] = target if target.imag else target.real
        return EigenReference(Question(linalg.eigs, (A,), asked | {"M": self._operands.get("B")}, clock), seconds)

    def _candidates(self, findings: Sequence[Finding]) -> Iterator[Options]:
        options = self._case.options
        yield {}
        for finding in findings:
            if finding.retry is not None:
                yield finding.retry.options
        if self._linear:
            fresh = _GMRES | {"ksp_initial_guess_nonzero": 0, "ksp_rtol": min(_TIGHT, float(options["ksp_rtol"]))}
            yield from (fresh | {"pc_type": kind} for kind in ("jacobi", "ilu", "gamg"))
            yield _DIRECT
        else:
            width = min(max(100, 4 * int(options["eps_ncv"])), self._operands["A"].shape[0])
            yield {"eps_type": "krylovschur", "eps_ncv": width, "eps_mpd": width, "eps_max_it": 1000, "eps_tol": _TIGHT}

    def _try(self, changes: Options, reference: LinearReference | EigenReference, seconds: float) -> Trial:
        began = monotonic()
        trace, answer = self._solve(changes, seconds)
        spent, steps = monotonic() - began, 0 if trace is None else len(trace)
        judged = Judgement(math.inf, answer) if isinstance(answer, str) else reference.judge(answer, steps)
        change = " ".join(f"-{name}" + f" {value}" * (value is not True) for name, value in changes.items())
        return Trial(
            change or AS_GIVEN,
            not judged.flaw,
            judged.error,
            steps,
            spent,
            f"petsc_options = {changes!r}",
            judged.flaw,
            getattr(reference, "changes_problem", ""),
            direct=changes is _DIRECT,
        )


def _read(name: str, data: Array) -> Any:
    if (size := index_size(raw := data.tobytes())) is None:
        raise ValueError(f"the case is damaged: {name!a} is no PETSc object")
    return read_petsc_binary(raw, size, None, False).matrix
