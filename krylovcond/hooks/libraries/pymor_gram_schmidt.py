"""pyMOR's gram_schmidt, and so its POD, its reductors and its rational Krylov bases."""

import importlib
from functools import cache
from typing import Any

import numpy as np

from ...conditioning.arrays import Array
from ..interception.private_module import PrivateModule
from ..interception.redirection import Redirection
from ..interception.self_test import expect
from .pymor_columns import Overheard
from .tap import Attempt, LibraryTap, redirect, unheard

_MODULE = "pymor.algorithms.gram_schmidt"
LOGGER = f"{_MODULE}.gram_schmidt"


def vectors(columns: Array) -> Any:
    return importlib.import_module("pymor.vectorarrays.numpy").NumpyVectorSpace.from_numpy(columns)


class GramSchmidtTap(LibraryTap):
    """R has each step's coefficients. The steps are recorded when the call ends, and its check gives their loss."""

    sampled = True
    solver = "pymor.gram_schmidt"

    def install(self, module: PrivateModule, keywords: dict[str, Any]) -> None:
        self._overheard = Overheard(self.recorder, module)
        if isinstance(offset := self.arguments["offset"], int | np.integer) and offset:
            self.recorder.record.describe_call(given_columns=int(offset))

    def conclude(self, result: Any) -> None:
        self._overheard.record(hessenberg=False)

    def salvage(self, error: BaseException | None) -> None:
        if type(error).__name__ == "AccuracyError":
            self.conclude(None)

    @classmethod
    def trial(cls, attempt: Attempt) -> None:
        # The second vector is at 3-4-5 to the first, and the third is to be removed.
        columns = np.array([[1, 4, 12, 0], [0, 3, 0, 5], [0, 0, 1e-3, 0], [0, 0, 0, 12], [0, 0, 0, 0]])
        with unheard(LOGGER):
            record, _ = attempt(vectors(columns), offset=1, atol=0, rtol=0.01, check=True, check_tol=1e-3)
        expect("the angle", record.column("csc_theta"), [5 / 3, np.hypot(12, 1e-3) / 1e-3, 13 / 12])
        expect("the loss of orthogonality", 1 + record.column("orthogonality_loss")[::2], [1, 1])


@cache
def redirections() -> list[Redirection]:
    return redirect(_MODULE, {"gram_schmidt": GramSchmidtTap})
