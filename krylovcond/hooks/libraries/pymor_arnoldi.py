"""pyMOR's arnoldi. It calls gram_schmidt at each step, and those calls make one run."""

import importlib
import sys
from functools import cache
from types import FrameType
from typing import Any

from ..interception.private_module import PrivateModule
from ..interception.redirection import Redirection
from .pymor_columns import Overheard
from .pymor_gram_schmidt import LOGGER, vectors
from .tap import KNOWN, START, Attempt, LibraryTap, expect_known, redirect, unheard


def known_operator() -> Any:
    return importlib.import_module("pymor.operators.numpy").NumpyMatrixOperator(KNOWN)


class ArnoldiTap(LibraryTap):
    solver = "pymor.arnoldi"
    _begun = False

    def install(self, module: PrivateModule, keywords: dict[str, Any]) -> None:
        self.overheard = Overheard(self.recorder, module.adopt("gram_schmidt"))
        gram_schmidt = module.names["gram_schmidt"]

        def orthogonalize_and_tell(basis: Any, **options: Any) -> Any:
            result = gram_schmidt(basis, **options)
            self.recorder.measure(self.read, sys._getframe(1))
            return result

        module.names["gram_schmidt"] = orthogonalize_and_tell

    def read(self, frame: FrameType) -> None:
        """From several start vectors there is no Hessenberg matrix, so each vector is a step of Gram-Schmidt."""
        single = len(self.arguments["b"]) == 1
        if not single:
            self.recorder.record.method = "gram-schmidt"
        self.overheard.record(hessenberg=single, skip=single and not self._begun)
        self._begun = True

    def salvage(self, error: BaseException | None) -> None:
        if type(error).__name__ == "AccuracyError":
            self.overheard.record(hessenberg=self.recorder.record.method == "arnoldi")

    @classmethod
    def trial(cls, attempt: Attempt) -> None:
        with unheard(LOGGER):
            record, _ = attempt(known_operator(), None, vectors(START[:, None]), 5)
        expect_known(record, 4)


@cache
def redirections() -> list[Redirection]:
    return redirect("pymor.algorithms.krylov", {"arnoldi": ArnoldiTap})
