"""What an expert would try on a linear system or a least squares problem, the likeliest first."""

import importlib.util
from collections.abc import Iterator, Sequence
from typing import Any

from scipy import sparse

from ..records import Retry
from . import limits
from .calls import TIGHTEST, call, named, tightened, with_keywords
from .factors import has_full_pattern
from .linear_reference import LinearReference
from .question import Question, Source
from .trials import Candidate

_SHORT_CYCLE, _LONG_CYCLE, _CYCLES = 50, 500, 20
_STEPS_PER_UNKNOWN, _MOST_STEPS = 100, 100_000
_DROP_RULES = ((1e-4, 10), (1e-8, 50))  # spilu's drop_tol and fill_factor


def has_multigrid(matrix: Any) -> bool:
    return sparse.issparse(matrix) and bool(matrix.diagonal().all()) and importlib.util.find_spec("pyamg") is not None


def multigrid(matrix: str) -> list[str]:
    return [
        f"C = sp.csr_matrix({matrix}, copy=True)",
        "C.indices, C.indptr = C.indices.astype(np.int32), C.indptr.astype(np.int32)",
        "P = pyamg.smoothed_aggregation_solver(C).aspreconditioner()",
    ]


def incomplete(matrix: str, drop: float, fill: int) -> list[str]:
    return [
        f"factors = sla.spilu(sp.csc_array({matrix}), drop_tol={drop}, fill_factor={fill})",
        f"P = sla.LinearOperator({matrix}.shape, factors.solve, dtype={matrix}.dtype)",
    ]


def incomplete_seconds(question: Question, fill: int) -> float:
    A = question.A
    memory = 2 * fill * A.entries.size * question.dtype.itemsize
    forecast = limits.PER_ENTRY_INCOMPLETE * A.entries.size * (fill / 10) ** 2
    return float(min(2 * A.factor_seconds, forecast if memory < limits.FACTOR_BYTES else float("inf")))


class LinearCandidates:
    def __init__(self, question: Question, reference: LinearReference) -> None:
        self._question, self._reference, self._size = question, reference, question.A.shape[1]
        self._lines, self._A = named(question.A)
        self._b, given = "b", question.given["b"]
        if getattr(given, "shape", None) != question.b.shape or given.dtype != question.dtype:
            self._lines, self._b = [*self._lines, f"b1 = np.ravel(b).astype(np.{question.dtype})"], "b1"
        if shift := question.get("shift"):
            identity = f"sp.eye_array({self._size})"
            identity = identity if reference.matrix is not None else f"sla.aslinearoperator({identity})"
            self._lines, self._A = [*self._lines, f"A1 = {self._A} - {shift!r} * {identity}"], Source("A1")
        self._steps = min(_STEPS_PER_UNKNOWN * self._size, _MOST_STEPS)

    def __iter__(self) -> Iterator[Candidate]:
        if self._question.entry.least_squares or self._reference.singular:
            yield from self._for_singular() if not self._question.entry.least_squares else ()
            yield from self._for_least_squares()
        square = self._question.A.shape[0] == self._size and not self._question.get("damp")
        if square and not self._reference.changes_problem:
            yield from self._with_entries() if self._reference.matrix is not None else ()
            yield from self._other_methods()

    def _solving(
        self,
        change: str,
        solver: str,
        before: Sequence[str] = (),
        after: Sequence[str] = (),
        setup: float = 0.0,
        tolerance: float | None = None,
        **options: Any,
    ) -> Candidate:
        question, asked = self._question, tolerance or float(f"{self._question.tolerance:.2g}")
        names = ("atol", "btol") if solver == "lsmr" else ("rtol",)
        arguments = {"A": self._A, "b": self._b, **dict.fromkeys(names, asked), "maxiter": self._steps} | options
        words = [*question.A.changes, change, *[f"{names[0]}={tolerance}"] * bool(tolerance)]
        tighter = None
        if asked > TIGHTEST:
            tighter = self._solving(change, solver, before, after, setup, tightened(asked), **options)
        lines = [*self._lines, *before, *call(solver, **arguments), *after]
        return Candidate(", ".join(words), lines, setup + question.A.assembly_seconds, tighter=tighter)

    def _direct(self, change: str, lines: list[str], seconds: float) -> Candidate:
        return Candidate(", ".join([*self._question.A.changes, change]), self._lines + lines, seconds, direct=True)

    def _cycle(self, wish: int) -> dict[str, Any]:
        return {"restart": limits.basis_width(self._size, self._question.dtype, wish), "maxiter": _CYCLES}

    def _with_entries(self) -> Iterator[Candidate]:
        question, matrix, A, b, P = self._question, self._reference.matrix, self._A, self._b, Source("P")
        is_sparse, short = sparse.issparse(matrix), self._cycle(_SHORT_CYCLE)
        definite = question.A.hermitian and bool((matrix.diagonal().real > 0).all())  # as far as the diagonal shows
        scaling = [
            f"rows = 1 / (abs({A}) @ np.ones({self._size}))",
            f"columns = 1 / (rows @ abs({A}))",
            f"S = sp.diags_array(rows) @ {A} @ sp.diags_array(columns)",
        ]
        scaled: dict[str, Any] = {"after": ["x = columns * x"], "A": "S", "b": f"rows * {b}"}
        jacobi: list[Candidate] = []
        if matrix.diagonal().all():
            solver, lines = "cg" if definite else "bicgstab", [f"P = sp.diags_array(1 / {A}.diagonal())"]
            jacobi = [self._solving(f"{solver} with Jacobi", solver, lines, M=P)]
        large = matrix.size > 1e5 and is_sparse  # then only multigrid is likely to finish
        yield from () if large else jacobi
        if has_multigrid(matrix):
            solver, options = ("cg", {"maxiter": 1000}) if definite else ("gmres", short)
            setup = limits.PER_ENTRY_MULTIGRID * matrix.size
            yield self._solving(f"{solver} with PyAMG", solver, multigrid(A), (), setup, None, M=P, **options)
        yield from jacobi if large else ()
        if not has_full_pattern(matrix):
            return
        for drop, fill in _DROP_RULES if is_sparse else ():
            change, lines = f"scaling, gmres with ILU({drop:.0e})", scaling + incomplete("S", drop, fill)
            yield self._solving(
                change, "gmres", lines, setup=incomplete_seconds(question, fill), M=P, **scaled, **short
            )
        if not is_sparse:
            lines = [
                f"factors = la.lu_factor(S.astype(np.{'complex64' if question.dtype.kind == 'c' else 'float32'}))",
                "P = sla.LinearOperator(S.shape, lambda v: la.lu_solve(factors, v), dtype=S.dtype)",
            ]
            change, setup = "scaling, gmres with a single precision LU", question.A.factor_seconds
            yield self._solving(change, "gmres", scaling + lines, setup=setup, M=P, **scaled, **short)
        long = self._cycle(_LONG_CYCLE)
        yield self._solving(f"scaling, gmres, restart={long['restart']}", "gmres", scaling, **scaled, **long)
        if not self._reference.singular:
            line = f"x = sla.spsolve(sp.csc_array({A}), {b})" if is_sparse else f"x = la.solve({A}, {b})"
            yield self._direct("a direct solve", [line], question.A.factor_seconds)

    def _other_methods(self) -> Iterator[Candidate]:
        question, hermitian = self._question, self._question.A.hermitian
        if question.get("shift"):
            return
        if "M" in question.given:  # gmres asks nothing of it
            yield with_keywords(question, Retry("gmres", {"M": Source("M"), **self._cycle(_LONG_CYCLE)}))
        real = question.dtype.kind == "f"  # minres conjugates only from SciPy 1.18 on
        for solver in ("cg", *["minres"] * real) if hermitian else ("bicgstab",):
            dropped = {"M": None} if solver == question.solver and "M" in question.given else {}
            yield with_keywords(question, Retry(solver, {"maxiter": self._steps, **dropped}))
        width = limits.basis_width(3 * self._size, question.dtype, min(_SHORT_CYCLE, self._size))
        yield with_keywords(question, Retry("gcrotmk", {"m": width, "maxiter": 1000}))

    def _for_singular(self) -> Iterator[Candidate]:
        if self._reference.constant_null_vector:
            solver, options = ("cg", {}) if self._question.A.hermitian else ("gmres", self._cycle(_LONG_CYCLE))
            b, after = f"{self._b} - {self._b}.mean()", ["x = x - x.mean()"]
            yield self._solving(f"{solver}, the mean taken out of b", solver, (), after, 0.0, None, b=b, **options)

    def _for_least_squares(self) -> Iterator[Candidate]:
        question, matrix, A, b = self._question, self._reference.matrix, self._A, self._b
        (rows, size), damp = question.A.shape, question.get("damp", 0)
        start = Source("np.ravel(x0)") if damp and "x0" in question.given else None
        yield self._solving("lsmr, conlim=0", "lsmr", conlim=0, damp=damp or None, x0=start)
        if matrix is None:
            return
        lines = []
        if damp:
            lower = f"{damp!r} * {start}" if start else f"np.zeros({size})"
            lines = [f"D = sp.vstack([sp.csr_array({A}), {damp!r} * sp.eye_array({size})]).tocsr()"]
            lines, A, b = [*lines, f"d = np.concatenate([{b}, {lower}])"], Source("D"), "d"
        full_rank = not self._reference.singular
        if full_rank and (damp or rows >= size):  # otherwise scaling the columns changes which solution is the least
            scaling = [
                *lines,
                f"columns = 1 / sla.norm(sp.csr_array({A}), axis=0)",
                f"S = {A} @ sp.diags_array(columns)",
            ]
            yield self._solving("scaled columns, lsmr", "lsmr", scaling, ["x = columns * x"], A="S", b=b, conlim=0)
            if self._reference.normal_seconds < float("inf"):
                normal = [*scaling, "N = S.conj().T @ S", *incomplete("N", *_DROP_RULES[1])]
                options: dict[str, Any] = {"A": "N", "b": f"S.conj().T @ {b}", "M": Source("P")}
                change, setup = "scaled normal equations, gmres with ILU", 2 * self._reference.normal_seconds
                options |= self._cycle(_SHORT_CYCLE)
                yield self._solving(change, "gmres", normal, ["x = columns * x"], setup, **options)
        elif full_rank:
            scaling = [f"rows = 1 / sla.norm(sp.csr_array({A}), axis=1)", f"S = sp.diags_array(rows) @ {A}"]
            yield self._solving("scaled rows, lsmr", "lsmr", scaling, A="S", b=f"rows * {b}", conlim=0)
        array = f"{A}.toarray()" if damp or sparse.issparse(matrix) else A
        line = f"x = np.linalg.lstsq({array}, {b}, rcond=None)[0]"
        yield self._direct("a dense least squares solve", [*lines, line], limits.dense_seconds("svd", matrix))
