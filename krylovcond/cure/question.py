"""The user's call, taken apart: what it asks, and its matrices in the forms that trials and references need."""

import copy
import functools
import inspect
import math
import re
from collections.abc import Callable
from functools import cached_property
from time import monotonic
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from ..conditioning.arrays import Array
from ..conditioning.precision import DOUBLE_EPS
from ..hooks.interception.arguments import plain_matrix
from ..records.catalogue import look_up
from ..records.catalogue.scipy import SOLVERS
from .limits import BASIS_BYTES, LOOSEST, Clock, factor_seconds

CURABLE = tuple(solver.name for solver in SOLVERS if solver.verifiable)
# These choose what a solver returns or prints, and not what it computes.
_OUTPUTS = re.compile(r"return_.*|ret.*History|verbosityLevel|show|calc_var|callback.*")
_ASSEMBLY_SHARE = 0.15  # of the time
_DENSE_FILL = 0.2


class Source(str):
    """An option's value as Python source."""

    def __repr__(self) -> str:
        return str(self)


class Question:
    def __init__(self, solver: Any, args: tuple[Any, ...], options: dict[str, Any], clock: Clock) -> None:
        while isinstance(solver, functools.partial):
            solver, args, options = solver.func, (*solver.args, *args), solver.keywords | options
        self.solver: str = getattr(solver, "__name__", type(solver).__name__)
        if self.solver not in CURABLE or inspect.unwrap(solver) is not inspect.unwrap(getattr(linalg, self.solver)):
            raise TypeError(f"solver must be one of scipy.sparse.linalg's {', '.join(CURABLE)}; got {solver!r:.60}")
        try:
            bound = inspect.signature(solver).bind(*args, **options).arguments
        except TypeError as error:
            raise TypeError(f"{self.solver} cannot take these arguments: {error}") from None
        given = {name: _private(each) for name, each in bound.items() if each is not None and not _OUTPUTS.match(name)}
        if bound.get("callback") and bound.get("callback_type") in (None, "legacy") and self.solver == "gmres":
            given |= {"callback": Source("lambda _: None"), "callback_type": "legacy"}  # maxiter then counts steps
        self.given, self.entry, self.clock = given, look_up(self.solver), clock

    def get(self, name: str, default: Any = None) -> Any:
        return self.given.get(name, default)

    def operands(self) -> dict[str, Any]:
        """By name. Each run gets its own copy of whatever a solver may write to."""
        data = {name: value for name, value in self.given.items() if _is_data(value) and name not in ("A", "M", "B")}
        return self.given | copy.deepcopy(data)

    @cached_property
    def _dtypes(self) -> list[np.dtype[Any]]:
        names = ("A", "b", "x0", "X", "B", *["M"] * (self.entry.family == "arpack"))
        values = [self.given[name] for name in names if name in self.given]
        known = [each if hasattr(each, "dtype") else np.asarray(each) for each in values]
        return [np.dtype(each.dtype) for each in known if np.dtype(each.dtype).kind in "biufc"]

    @property
    def dtype(self) -> np.dtype[Any]:
        """That of the references, and of the trials that build their own operands."""
        return np.dtype(complex if any(each.kind == "c" for each in self._dtypes) else float)

    @property
    def single(self) -> bool:
        return self._dtypes[0].char in "efF"

    @cached_property
    def A(self) -> "Matrix":
        return Matrix("A", self)

    @cached_property
    def mass(self) -> "Matrix | None":
        name = "M" if self.entry.family == "arpack" else "B"
        return Matrix(name, self) if name in self.given else None

    @cached_property
    def b(self) -> Array:
        return np.asarray(self.given["b"], self.dtype).ravel()

    @cached_property
    def tolerance(self) -> float:
        """The relative one that the call asks for."""
        if self.entry.least_squares:
            asked = max(self.get("atol", 1e-6), self.get("btol", 1e-6))
        elif self.entry.purpose == "linear":
            asked = max(self.get("rtol", 1e-5), self.get("atol", 0) / (np.linalg.norm(self.b) or math.inf))
        else:
            asked = 0 if "X" in self.given else self.get("tol", 0)
        return float(np.clip(asked, DOUBLE_EPS, LOOSEST))

    @property
    def k(self) -> int:
        return int(np.shape(self.given["X"])[1] if "X" in self.given else self.get("k", 6))

    @property
    def which(self) -> str:
        """In the words of eigs, or "BE". With a shift, it refers to the transformed values."""
        which = ("LR" if self.get("largest", True) else "SR") if "X" in self.given else self.get("which", "LM").upper()
        return {"LA": "LR", "SA": "SR"}.get(which, which)


def _is_data(value: Any) -> bool:
    return isinstance(value, np.ndarray | list | np.random.Generator | np.random.RandomState)


def _private(value: Any) -> Any:
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and not value.ndim):
        return value.item()
    return value.copy() if sparse.issparse(value) else value  # SciPy sorts a matrix's indices in place


class Matrix:
    """A or the mass matrix. An operator of modest order is assembled by products."""

    def __init__(self, name: str, question: Question) -> None:
        given, dtype = question.given[name], question.dtype
        self.entries: Any = None
        self.name, self.source = name, name  # the source is Python that gives the entries
        self.changes = [dtype.name] * question.single  # what taking the entries does to the call
        self.assembly_seconds, self.reuses_output, self.consistent = 0.0, False, True
        plain = np.asarray(given) if isinstance(given, list | tuple) else plain_matrix(given)
        self.opaque = plain is None
        if plain is None:
            self._take_operator(given, question)
        else:
            convert = sparse.csr_array if sparse.issparse(plain) else np.asarray
            self.entries = convert(plain.copy() if plain is not given else plain, dtype=dtype)
            wrapped = isinstance(given, linalg.LinearOperator)
            usable = type(given) is np.ndarray or getattr(given, "format", None) in ("csr", "csc")
            if not usable or given.dtype != dtype:
                maker = "sp.csr_array" if sparse.issparse(plain) else "np.asarray"
                self.source = f"{maker}({name}{'.A' * wrapped}, dtype=np.{dtype})"
        if self.entries is not None:
            self.operator: Any = linalg.aslinearoperator(self.entries)
        self.shape: tuple[int, int] = self.operator.shape

    def _take_operator(self, given: Any, question: Question) -> None:
        dtype, name = question.dtype, self.name
        theirs = as_operator(given, len(question.get("X", ())), dtype)
        own = (
            np.dtype(dtype.char.replace("d", "f").replace("D", "F")) if question.single else dtype
        )  # it may take no other

        def copied(product: Callable[[Array], Array]) -> Callable[[Array], Array]:
            def apply(vector: Array) -> Array:
                question.clock.check()
                if np.iscomplexobj(vector) and dtype.kind == "f":
                    return apply(vector.real) + 1j * apply(vector.imag)
                return np.array(product(np.array(vector, own).ravel()), dtype)

            return apply

        self.operator = linalg.LinearOperator(theirs.shape, copied(theirs.matvec), copied(theirs.rmatvec), dtype=dtype)
        rows, columns = theirs.shape
        probe = np.random.default_rng(0).standard_normal(columns).astype(own)
        self.reuses_output = np.may_share_memory(theirs.matvec(probe.copy()), theirs.matvec(probe.copy()))
        began, image = monotonic(), self.operator @ probe
        affordable = (monotonic() - began) * columns / 3 < _ASSEMBLY_SHARE * question.clock.left  # the first is slow
        if not affordable or rows * columns * dtype.itemsize > BASIS_BYTES:
            return
        entries, allowed = np.empty((rows, columns), dtype, order="F"), Clock(_ASSEMBLY_SHARE * question.clock.left)
        for column in range(columns):
            if allowed.left < 0:
                return
            entries[:, column] = self.operator @ np.eye(1, columns, column)[0]
        rounding = 1e-4 if question.single else 1e-8
        self.consistent = not np.linalg.norm(entries @ probe - image) > rounding * np.linalg.norm(image)
        self.assembly_seconds = monotonic() - began
        product = f"{name}.matvec(e)" if hasattr(given, "matvec") else f"{name}(e[:, None])[:, 0]"
        self.source = f"np.array([np.array({product}) for e in np.eye({columns}, dtype=np.{own})], np.{dtype}).T"
        if np.count_nonzero(entries) < _DENSE_FILL * entries.size:
            self.entries, self.source = sparse.csr_array(entries), f"sp.csr_array({self.source})"
        else:
            self.entries = entries
        self.changes.append(f"{name} assembled")

    @cached_property
    def finite(self) -> bool:
        return bool(np.isfinite(self.operator @ np.ones(self.shape[1])).all())

    @cached_property
    def norm(self) -> float:
        """Roughly: the largest row sum, or an operator's gain on a random vector."""
        if self.entries is not None:
            return float((abs(self.entries) @ np.ones(self.shape[1])).max()) or 1.0
        probe = np.random.default_rng(0).standard_normal(self.shape[1])
        return float(np.linalg.norm(self.operator @ probe) / np.linalg.norm(probe)) or 1.0

    @cached_property
    def hermitian(self) -> bool:
        if self.shape[0] != self.shape[1]:
            return False
        if self.entries is not None:
            return bool(abs(self.entries - self.entries.conj().T).max() <= 1e-13 * self.norm)
        u, v = np.random.default_rng(0).standard_normal((2, self.shape[1]))
        image = self.operator @ v
        return bool(abs(np.vdot(u, image) - np.vdot(self.operator @ u, v)) <= 1e-10 * np.linalg.norm(image))

    @cached_property
    def factor_seconds(self) -> float:
        return math.inf if self.entries is None else factor_seconds(self.entries)


def as_operator(given: Any, size: int, dtype: Any) -> Any:
    """lobpcg also takes a function of a block, whose ``size`` is known only from X."""
    if hasattr(given, "shape"):
        return linalg.aslinearoperator(given)
    if not callable(given):
        return linalg.aslinearoperator(np.asarray(given))
    return linalg.LinearOperator((size, size), lambda v: given(v.reshape(size, 1)), matmat=given, dtype=dtype)
