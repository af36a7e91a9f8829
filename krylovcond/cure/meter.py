"""Run a candidate's code as it is printed, but with solvers that count their products and stop when time is up."""

import importlib
import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.sparse import linalg

from ..conditioning.arrays import Array
from .factors import inverse, shifted
from .limits import Clock
from .question import CURABLE, as_operator
from .trials import Candidate


class Meter:
    """Stands in for scipy.sparse.linalg."""

    def __init__(self, clock: Clock, tick: Callable[[], None]) -> None:
        self.products, self._clock, self._tick = 0, clock, tick

    def run(self, candidate: Candidate, operands: dict[str, Any]) -> dict[str, Any]:
        """Return the code's variables. The code is our own, and holds nothing of the user's but literals."""
        variables = operands | {"np": np, "la": scipy.linalg, "sp": sparse, "sla": self}
        if "pyamg." in candidate.body:
            variables["pyamg"] = importlib.import_module("pyamg")
        exec(candidate.body, variables)
        return variables

    def __getattr__(self, name: str) -> Any:
        return partial(self._solve, getattr(linalg, name)) if name in CURABLE else getattr(linalg, name)

    def _solve(self, solver: Any, /, *args: Any, **keywords: Any) -> Any:
        given = inspect.signature(solver).bind(*args, **keywords).arguments
        A, mass, sigma = given["A"], given.get("M"), given.get("sigma")
        if isinstance(A, np.ndarray) and given.get("k", 0) >= len(A) - 1 and solver.__name__.startswith("eigs"):
            return solver(**given)  # SciPy may turn to a dense solver, which takes no operator
        explicit = all(each is None or sparse.issparse(each) or isinstance(each, np.ndarray) for each in (A, mass))
        if sigma is not None and explicit and "OPinv" not in given:  # SciPy would build the same, out of our sight
            matrix = shifted(A, sigma, mass)
            matrix = matrix.astype(np.result_type(matrix.dtype, np.float32), copy=False)
            given["OPinv"] = linalg.LinearOperator(A.shape, inverse(matrix), dtype=matrix.dtype)
        name = "OPinv" if "OPinv" in given else "A"
        given[name] = self.metered(given[name], np.asarray(given.get("X", ())))
        return solver(**given)

    def metered(self, operand: Any, block: Array | None = None) -> Any:
        theirs = linalg.aslinearoperator(operand) if block is None else as_operator(operand, len(block), block.dtype)
        products = {kind: partial(self._counted, getattr(theirs, kind)) for kind in ("matvec", "rmatvec", "matmat")}
        return linalg.LinearOperator(theirs.shape, dtype=theirs.dtype, **products)

    def _counted(self, product: Callable[[Array], Array], block: Array) -> Array:
        self._clock.check()
        self._tick()
        self.products += block.shape[1] if block.ndim == 2 else 1
        return product(block)
