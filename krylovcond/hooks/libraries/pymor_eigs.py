"""pyMOR's eigs: implicitly restarted Arnoldi, with a call of gram_schmidt at each step."""

from functools import cache
from types import FrameType
from typing import Any

import numpy as np

from ...conditioning.arrays import Array
from ...recording.checks.checker import Checker
from ...recording.checks.eigen import check_eigenpairs
from ...recording.lifecycle import Conclusion
from ...records.call import options_among
from ...verification.eigenproblem import Eigenproblem
from ...verification.operands import Entries
from ...verification.vectors import Vectors
from ..interception.arguments import is_plain
from ..interception.private_module import PrivateModule
from ..interception.redirection import Redirection
from ..interception.routine import Routine
from ..interception.self_test import expect
from .pymor_arnoldi import ArnoldiTap, known_operator
from .pymor_gram_schmidt import LOGGER, vectors
from .tap import START, Attempt, expect_known, redirect, unheard

_MODULE = "pymor.algorithms.eigs"
_DEFAULT_LIMIT = 1000
_EIGS = Routine("eigs", "_arnoldi _extend_arnoldi", end="rres k0 l tol")
_EXTEND = Routine("_extend_arnoldi", "gram_schmidt", step="i k H")


class EigsTap(ArnoldiTap):
    solver = "pymor.eigs"
    _frame: FrameType | None = None

    def install(self, module: PrivateModule, keywords: dict[str, Any]) -> None:
        for routine in (_EIGS, _EXTEND):
            routine.check(module)
        super().install(module, keywords)
        self.recorder.record.describe_call(**options_among(self.arguments, ("k", "which", "maxiter", "tol", "sigma")))
        self.recorder.record.describe_call(
            capped=self.recorder.record.call.maxiter not in (None, _DEFAULT_LIMIT),
            start_given=self.arguments["b"] is not None,
        )

    def read(self, frame: FrameType) -> None:
        self._frame = frame.f_back
        if frame.f_code.co_name == _EXTEND.name:
            index, kept, projected = _EXTEND.step(frame)
            if index == kept and self.recorder.width > kept:
                self.recorder.restart(projected[: kept + 1, :kept].copy())
        self.overheard.record(hessenberg=True)

    def _residuals(self) -> Array:
        assert self._frame is not None
        relative, wanted, width, _ = _EIGS.end(self._frame)
        self.recorder.record.describe_call(ncv=int(width))
        return np.asarray(relative[:wanted])

    def conclude(self, result: Any) -> None:
        if self._frame is None:
            self.recorder.record.unmonitored = "The problem is so small that eigs used a dense solver instead."

    def outcome(self, result: Any) -> Conclusion:
        """eigs returns what it has at maxiter, and says nothing."""
        if self._frame is None:
            return "finished", None
        worst = float(self._residuals().max())
        return "converged" if worst <= self.arguments["tol"] else "not converged", f"Ritz estimate {worst:.2g}"

    def check(self, result: Any) -> None:
        """Only where the operators are matrices of NumPy or SciPy."""
        record, checker, arguments = self.recorder.record, Checker(self.recorder), self.arguments
        given: dict[str, Any] = {
            name: getattr(arguments[name], "matrix", None) for name in "AE" if arguments[name] is not None
        }
        if record.outcome != "converged" or record.size is None or not all(map(is_plain, given.values())):
            return
        operands = {
            name: Entries(m.conj().T if arguments["left_evp"] else m).operand(name) for name, m in given.items()
        }
        A, E, sigma, which = operands["A"], operands.get("E"), arguments["sigma"], arguments["which"]
        searchable = E is None and sigma is None and not which.endswith("I")
        problem = Eigenproblem(Vectors(record.size, True), A, E, False, which, A if searchable else None)
        problem.hermitian_mass = False  # it solves with E, and takes no inner product from it
        if sigma is not None:
            problem.forward, problem.back = lambda x: 1 / (x - sigma), lambda x: sigma + 1 / x
        with checker.checking():
            check_eigenpairs(checker, problem, result[0], result[1].to_numpy)

    @classmethod
    def trial(cls, attempt: Attempt) -> None:
        with unheard(LOGGER), unheard(f"{_MODULE}.eigs"):
            record, _ = attempt(known_operator(), k=2, b=vectors(START[:, None]), l=5, maxiter=2)
        expect_known(record, 5)
        expect("the restart", record.column("cycle"), [0] * 5 + [1] * 3)
        expect("the outcome", record.outcome == "not converged", True)


@cache
def redirections() -> list[Redirection]:
    return redirect(_MODULE, {"eigs": EigsTap})
