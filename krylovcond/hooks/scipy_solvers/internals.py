"""What the hooks assume of SciPy: its private names, positions in its tuples, the order of its calls, its aliasing.

SciPy's public interfaces show none of a solver's coefficients. So a hook stands in for one helper that the
solver calls at each step, and reads the numbers that the solver has already computed from its frame.
`Routine.check` confirms the names before each solve; where it fails, the solve runs unwatched.
"""

import copy
from collections.abc import Callable
from functools import cached_property, partial
from types import FrameType
from typing import Any, Literal

import numpy as np
from scipy.sparse.linalg import aslinearoperator

from ...conditioning.arrays import Array
from ..interception.private_module import PrivateModule
from ..interception.routine import Routine, UnexpectedInternals, Variables

SOLUTION = Variables("x")

# When the `step` locals are read, and so what they must hold:
# - cg: at each product A p, when rho_cur, r and z are this iteration's and alpha is the last one's;
# - minres: at its callback, when y and r2 are the next vector and its dual, not yet divided by beta;
# - lsqr, lsmr: at each product, whose input is already normalized;
# - gmres: at its one lartg a step, when the earlier rotations have been applied to the column;
# - _fgmres: at its one qr_insert a step, when the new vector is already the last of vs;
# - funm_multiply_krylov: at its one norm a step, before the division by it;
# - bicg and its kin: at their callback, when r is that of the new x;
# - lobpcg: after each _b_orthonormalize. The first is of the start block.

CG = Routine("cg", "make_system", step="rho_cur alpha r z", end="alpha r p q x b atol bnrm2 z")
MINRES = Routine("minres", step="alfa beta y r2 phibar", end="v r1 beta beta1 bnorm x")
LSQR = Routine("lsqr", "aslinearoperator", step="u beta v alfa rnorm", end="x")
LSMR = Routine("lsmr", "aslinearoperator", step="u beta v alpha normr", end="x")

GMRES = Routine("gmres", "get_lapack_funcs", step="col h0 h1 h givens v S breakdown", end="x v S")
GMRES_ENDS = Routine("gmres", end="Mb_nrm2 bnrm2 rnorm av breakdown")
LGMRES = Routine("lgmres", "_fgmres", step="inner_res_0 r_norm b_norm", end="x")
GCROTMK = Routine("gcrotmk", "_fgmres", step="beta beta b_norm", end="x")
UNORTHOGONAL = {
    **{name: Routine(name, "make_system", step="r", end="x bnrm2 atol") for name in ("bicg", "bicgstab", "cgs", "qmr")},
    "tfqmr": Routine("tfqmr", "make_system", step="tau iter", end="x r0norm atol"),
}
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


LOBPCG_OPERATORS = LOBPCG.calls[1]
LOBPCG_PRECONDITIONER = 3  # that helper is called for A, for B, and then for M
SVDS_ENGINES = dict(zip(("arpack", "lobpcg", "propack"), SVDS.calls, strict=True))
CONDITION_LIMITS, ITERATION_LIMIT = (3, 6), 7  # values of the istop of lsqr and lsmr


def products_held(routine: Routine, frame: FrameType) -> list[tuple[Any, Any]]:
    """bicgstab's two products with A, and its two with M. The other methods of its kind keep none for later."""
    names = (("v", "t"), ("phat", "shat")) if routine.name == "bicgstab" else ()
    return [(frame.f_locals.get(one), frame.f_locals.get(other)) for one, other in names]


def applies_a_shift(frame: FrameType) -> bool:
    """Whether this is the frame of eigsh or eigs, in a call with sigma."""
    is_arpack = frame.f_code.co_name in (EIGSH.name, EIGS.name) and frame.f_code.co_filename.endswith("arpack.py")
    return is_arpack and frame.f_locals.get("sigma") is not None


def status_of(result: tuple[Any, ...]) -> int:
    """A linear solver's ``info`` or ``istop``."""
    return int(result[1])


def solution_of(result: tuple[Any, ...]) -> Any:
    return result[0]


def least_squares_estimates(result: tuple[Any, ...]) -> tuple[float, float, float, float]:
    """Its own ||r||, ||A^H r||, ||A|| and cond(A). lsqr returns ten things, and lsmr eight."""
    r, normal, size, condition = (float(abs(result[i])) for i in ((4, 7, 5, 6) if len(result) == 10 else (3, 4, 5, 6)))
    return r, normal, size, condition


def pairs_of(result: Any) -> tuple[Array, Array | None]:
    return (np.asarray(result[0]), np.asarray(result[1])) if isinstance(result, tuple) else (np.asarray(result), None)


def triplets_of(result: Any) -> tuple[Array | None, Array, Array | None]:
    """U, the singular values and V, each side as columns or None."""
    left, values, right = result if isinstance(result, tuple) else (None, result, None)
    return left, np.asarray(values), None if right is None else np.asarray(right).conj().T


def says_singular(error: BaseException) -> bool:
    """SuperLU has two words for it. The second comes when a block of columns runs out of rows to pivot on."""
    return isinstance(error, RuntimeError) and ("exactly singular" in str(error) or "failed to factorize" in str(error))


def wrapped_matrix(operator: Any) -> Any:
    """The matrix that ``aslinearoperator`` wrapped, or else the argument itself."""
    return operator.A if type(operator) is _MATRIX_OPERATOR else operator


_MATRIX_OPERATOR = type(aslinearoperator(np.eye(1)))


class System:
    """What ``make_system`` returns: A, M, x and b, and before SciPy 1.16 one thing more."""

    def __init__(self, parts: tuple[Any, ...]) -> None:
        self._parts, self.operator, self.start = parts, parts[0], parts[2]

    def with_operator(self, operator: Any) -> tuple[Any, ...]:
        return operator, *self._parts[1:]


def sine_of(rotation: tuple[complex, ...]) -> complex:
    """Of what LAPACK's ``lartg`` returns."""
    return rotation[1]


def residual_share(factors: tuple[Array, Array]) -> float:
    """What is left of a cycle's first residual, from the Q and R that ``qr_insert`` returns."""
    return float(abs(factors[0][0, -1]))


def orthonormalized(outcome: tuple[Any, Any, Any]) -> tuple[Any, Any]:
    """Of what ``_b_orthonormalize`` returns: the block, or None if it failed, and the matrix that normalized it."""
    return outcome[0], outcome[2]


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
        names = ("iterate", "n", "ncv", "mode", "bmat", "v", "resid", "workd", "workl", "ipntr", "OP", "B", "extract")
        if missing := [name for name in names if not hasattr(params, name)]:
            raise UnexpectedInternals(f"ARPACK's state no longer has {', '.join(missing)}")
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

    @property
    def operators(self) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
        """What it iterates with, factorization included, and the matrix of its inner product."""
        return self._params.OP, self._params.B

    def spare_extraction(self) -> Callable[[], tuple[Array, Array]]:
        """Call it as ARPACK finishes. The function gives values and vectors, after an extraction without vectors.

        That one leaves the basis alone but writes over the small arrays, so the function has copies of those.
        """
        twin = copy.copy(self._params)
        vars(twin).pop("iterate", None)
        for name, value in vars(twin).items():
            if isinstance(value, dict) or name in ("workl", "ipntr", "iparam"):
                setattr(twin, name, value.copy())
        return partial(twin.extract, True)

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
