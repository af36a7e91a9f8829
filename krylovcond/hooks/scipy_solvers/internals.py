"""Every private name of SciPy that the hooks rely on.

SciPy's public interfaces show none of a solver's coefficients. So a hook stands in for one helper that the
solver calls at each step, and reads the numbers that the solver has already computed from its frame.
`Routine.check` confirms the names before each solve; where it fails, the solve runs unwatched.
"""

import sys
from collections.abc import Sequence
from functools import cache, cached_property
from operator import itemgetter
from types import CodeType, FrameType
from typing import Any, Literal

import numpy as np

from ...conditioning.arrays import Array
from .copying import PrivateModule


class UnexpectedSciPy(LookupError):
    """This SciPy is not built as the hooks expect."""


class Variables:
    """Local variables of a solver. One that has no value yet reads as None."""

    def __init__(self, names: str) -> None:
        self.names = names.split()
        self._get = itemgetter(*self.names) if len(self.names) > 1 else None

    def read(self, frame: FrameType) -> Sequence[Any]:
        values = frame.f_locals
        if self._get is not None:
            try:
                return self._get(values)  # type: ignore[no-any-return]
            except KeyError:
                pass
        return list(map(values.get, self.names))

    __call__ = read


def drop_snapshot(frame: FrameType) -> None:
    """Before Python 3.13, reading locals leaves a copy of them that keeps the solver's old vectors alive.

    That costs a few percent on long vectors. A debugger may write the copy back, so leave it whole for one.
    """
    if sys.version_info < (3, 13) and sys.gettrace() is None and sys.getprofile() is None:
        frame.f_locals.clear()


class Routine:
    """A SciPy function: the global names that we stand in for, and the locals that we read."""

    def __init__(self, name: str, calls: str = "", step: str = "", end: str = "") -> None:
        self.name, self.calls = name, calls.split()
        self.step, self.end = Variables(step), Variables(end)

    def check(self, module: PrivateModule) -> None:
        function = module.function if module.function.__name__ == self.name else module.names.get(self.name)
        if function is None:
            raise UnexpectedSciPy(f"{self.name} is gone")
        if missing := _missing(self, function.__code__):
            raise UnexpectedSciPy(f"{self.name} no longer has {missing}")


@cache
def _missing(routine: Routine, code: CodeType) -> str:
    variables = {*routine.step.names, *routine.end.names} - {*code.co_varnames, *code.co_cellvars}
    return ", ".join(sorted(variables | set(routine.calls) - set(code.co_names)))


SOLUTION = Variables("x")

CG = Routine("cg", "make_system", step="rho_cur alpha r z", end="alpha r p q x b atol bnrm2")
MINRES = Routine("minres", step="alfa beta y r2 phibar", end="v r1 beta beta1 bnorm x")
LSQR = Routine("lsqr", "aslinearoperator", step="u beta v alfa rnorm", end="x")
LSMR = Routine("lsmr", "aslinearoperator", step="u beta v alpha normr", end="x")

GMRES = Routine("gmres", "get_lapack_funcs", step="col h0 h1 h givens v S breakdown", end="x v S")
LGMRES = Routine("lgmres", "_fgmres", step="inner_res_0", end="x")
GCROTMK = Routine("gcrotmk", "_fgmres", step="beta", end="x")
FGMRES = Routine("_fgmres", "qr_insert", step="j w_norm vs cs B")

FUNM = Routine("funm_multiply_krylov", end="breakdown update_norm atol")
FUNM_ARNOLDI = Routine("_funm_multiply_krylov_arnoldi", "norm", step="k H V")
FUNM_LANCZOS = Routine("_funm_multiply_krylov_lanczos", "norm", step="k H V")

LOBPCG = Routine(
    "lobpcg",
    "_b_orthonormalize _makeMatMat",
    step="blockVectorX blockVectorBX blockVectorR activeBlockVectorR activeMask residualNorms gramXAX B",
    end="residualNorms residualTolerance",
)

EIGSH = Routine("eigsh", "_SymmetricArpackParams eigs")
EIGS = Routine("eigs", "_UnsymmetricArpackParams")
SVDS = Routine("svds", "eigsh lobpcg _svdp")
PROPACK = Routine("_svdp", "_AProd", step="u v", end="maxiter")


def minres_conjugates(module: PrivateModule) -> bool:
    return "vdot" in module.function.__code__.co_names


def swap_propack_operator(product: Any, replace: Any) -> None:
    product.A = replace(product.A)


Request = Literal["start", "product", "weigh", "done"]
# ARPACK's "ido". The C version has codes 4 and 5 for what the Fortran version does at -1.
_REQUESTS: dict[int, Request] = {-1: "start", 4: "start", 5: "start", 1: "product", 2: "weigh"}


class Arpack:
    """A view of ARPACK's workspace between two reverse-communication calls, in Fortran or in C.

    The Fortran version replaces its arrays at the first call, so read none of them before that.
    """

    def __init__(self, params: Any, symmetric: bool) -> None:
        names = ("iterate", "n", "ncv", "mode", "bmat", "v", "resid", "workd", "workl", "ipntr")
        if missing := [name for name in names if not hasattr(params, name)]:
            raise UnexpectedSciPy(f"ARPACK's state no longer has {', '.join(missing)}")
        self._params, self.symmetric = params, symmetric
        self._fortran = not hasattr(params, "arpack_dict")
        self.size, self.width, self.weighted = int(params.n), int(params.ncv), params.bmat == "G"
        self.dtype: np.dtype[Any] = params.workd.dtype
        # After a product ARPACK asks for B w, and then for B r; but in this mode it has B w already.
        self.weighings_to_residual = 1 if symmetric and params.mode == 2 else 2

    def call_after_each_request(self, hook: Any) -> None:
        iterate = self._params.iterate

        def iterate_and_tell() -> None:
            iterate()
            hook()

        self._params.iterate = iterate_and_tell

    def release(self) -> None:
        """Break the reference cycle, which would keep the basis alive until the next collection."""
        vars(self._params).pop("iterate", None)

    def request(self) -> Request:
        return _REQUESTS.get(self._params.ido if self._fortran else self._params.arpack_dict["ido"], "done")

    @cached_property
    def basis(self) -> Array:
        """The vectors as rows. ARPACK reads the memory by columns, whatever order NumPy has on record."""
        rows: Array = self._params.v.ravel("K")[: self.size * self.width].reshape(self.width, self.size)
        return rows

    @cached_property
    def residual(self) -> Array:
        """At a product: the last step's residual, of which the newest vector is the normalized copy."""
        residual: Array = self._params.resid.ravel()
        return residual

    def slot(self, name: Literal["input", "output", "weighted input"]) -> Array:
        start = int(self._params.ipntr[("input", "output", "weighted input").index(name)]) - self._fortran
        vector: Array = self._params.workd[start : start + self.size]
        return vector

    def column(self, j: int) -> Array:
        """Column j of the projected matrix down to the diagonal: only that entry, if it is symmetric."""
        start = self.width + j if self.symmetric else j * self.width
        column: Array = self._params.workl[start : start + (1 if self.symmetric else j + 1)]
        return column

    def subdiagonal(self, j: int) -> float:
        """The entry below column j. ARPACK writes it only after the product of vector j + 1."""
        return float(abs(self._params.workl[j + 1 if self.symmetric else j * self.width + j + 1]))

    def kept(self, count: int, beta: float) -> Array:
        """The projected matrix of the vectors that a restart kept, as `Record.heads` holds it."""
        workl = self._params.workl
        if self.symmetric:
            return np.array([workl[self.width : self.width + count], [*workl[1:count], beta]], dtype=float)
        head: Array = np.triu(workl[: self.width * count].reshape(count, self.width).T[: count + 1], -1)
        head[-1, -1] = beta
        return head
