"""Check an answer from anywhere.

`check_solution` and `check_eigenpairs` serve `Monitor`, and open a run of their own. A hook that has a run open calls
`solution_checks` or `eigenpair_checks` under its guard, once the outcome and the tolerance are on record.
"""

import math
from collections.abc import Callable
from numbers import Number, Real
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..conditioning.arrays import Array, in_double
from ..conditioning.foreign import Form, coarsest, flattened, library_of, on_host
from ..conditioning.linear_map import LinearMap, matrix_in_main_memory
from ..conditioning.quiet import quietly
from ..recording.checks import eigen, linear
from ..recording.checks.checker import Checker
from ..recording.lifecycle import begin, ending
from ..recording.observer import Observer
from ..recording.recorder import Recorder
from ..records import NON_FINITE, Fact, Record
from ..records.call import options_among
from ..verification.eigenproblem import Eigenproblem
from ..verification.linear import divided
from ..verification.operands import Operand
from ..verification.operators import asymmetry
from ..verification.vectors import Apply, Vectors
from .interception.arguments import guarded, is_plain, operand, plain_matrix

_WHICH = ("LM", "SM", "LA", "SA", "LR", "SR", "LI", "SI", "BE")
_SEARCH_STEPS = 2000  # at most, where no solve says how hard the values are to find


def check_solution(observer: Observer, comm: Any, A: Any, b: Any, x: Any, rtol: float | None) -> Record:
    _require_tolerance("rtol", rtol)
    A, (right, answer) = _linear_map("A", A, comm), (_numbers(*pair) for pair in (("b", b), ("x", x)))
    shape = _shape(A, comm) or (len(right), len(right))
    for name, given, length, side in (("b", b, shape[0], "rows"), ("x", x, shape[1], "columns")):
        if (size := len(right if name == "b" else answer)) != length:
            source = f"A has {length} {side}" if _shape(A, comm) else f"b has {length}"
            hint = "; check one right-hand side at a time" * (len(getattr(given, "shape", ())) == 2 and size > length)
            raise ValueError(f"{name} has {size} entries, but {source}{hint}")
    dtype = coarsest(b, x, right, answer, _entries(A), _try("A", A, x, answer, len(right)))
    square = shape[0] == shape[1]
    options = options_among({"rtol": rtol, "atol": None if square else rtol}, ("rtol", "atol"))

    def checks(recorder: Recorder) -> None:
        solution_checks(recorder, A, b, x, comm=comm)

    return _run("check_solution" if square else "check_least_squares", observer, comm, dtype, options, checks)


def check_eigenpairs(
    observer: Observer, comm: Any, A: Any, values: Any, vectors: Any, which: str, M: Any, sigma: Any, tol: float | None
) -> Record:
    _require_tolerance("tol", tol)
    if not isinstance(which, str) or which not in _WHICH:
        raise ValueError(f"which must be one of {', '.join(map(repr, _WHICH))}, got {which!r}")
    if sigma is not None and not (isinstance(sigma, Number) and np.isfinite(sigma)):  # type: ignore[call-overload]
        raise TypeError(f"sigma must be a finite number or None, got {sigma!r}")
    maps = {
        name: _linear_map(name, given, comm) for name, given in (("A", A), ("M", M)) if given is not None or name == "A"
    }
    if np.ndim(on_host(values)) > 1:
        raise ValueError(f"values must be one-dimensional, got shape {np.shape(on_host(values))}")
    found, sizes = _numbers("values", values), {}
    for name, given in maps.items():
        if shape := _shape(given, comm):
            if shape[0] != shape[1]:
                raise ValueError(f"{name} must be square, got shape {shape}")
            sizes[name] = shape[0]
    if vectors is not None:
        _numbers("vectors", vectors)
        if (columns := _columns(vectors)).ndim != 2 or columns.shape[1] != len(found):
            hint = "; transpose it" * (columns.ndim == 2 and len(columns) == len(found))
            raise ValueError(f"vectors must have one column for each of {len(found)} values, got {columns.shape}{hint}")
        sizes["vectors"] = len(columns)
    if not sizes:
        raise ValueError("A has no shape, so pass vectors, or a LinearOperator in its place")
    if len(set(sizes.values())) > 1:
        raise ValueError("the numbers of rows differ: " + ", ".join(f"{name} has {n}" for name, n in sizes.items()))
    if len(found) > (size := max(sizes.values())) and comm is None:
        raise ValueError(f"a matrix of order {size} cannot have {len(found)} eigenvalues")
    like = (
        np.ones(size)
        if vectors is None
        else vectors[:, 0]
        if len(getattr(vectors, "shape", ())) == 2
        else columns[:, 0]
    )
    images = [_try(name, given, like.real, np.ones(size), size) for name, given in maps.items()]
    dtype = coarsest(
        *(getattr(each, "real", None) for each in (found, vectors)), *map(_entries, maps.values()), *images
    )
    options = options_among(
        {"k": len(found), "which": which, "sigma": sigma, "tol": tol}, ("k", "which", "sigma", "tol")
    )

    def checks(recorder: Recorder) -> None:
        recorder.record.describe_call(generalized=M is not None)
        given = {"M": maps.get("M"), "sigma": sigma, "like": like.real, "comm": comm}
        eigenpair_checks(recorder, maps["A"], found, vectors, which=which, size=size, **given)

    return _run("check_eigenpairs", observer, comm, dtype, options, checks)


def _run(
    name: str, observer: Observer, comm: Any, dtype: str, options: dict[str, Any], checks: Callable[[Recorder], None]
) -> Record:
    recorder = begin(name, [observer], dtype=dtype, rank=0 if comm is None else comm.Get_rank())
    recorder.verify, recorder.record.outcome = True, "converged"  # the caller takes it for an answer
    recorder.record.describe_call(verified=True, **options)
    try:
        recorder.guard(checks, recorder)
    except BaseException as interruption:
        recorder.close(*ending(interruption), call_back=False)
        raise
    recorder.close("converged", call_back=False)
    return recorder.record


def solution_checks(
    recorder: Recorder, A: Any, b: Any, x: Any, *, M: Any = None, damp: float = 0.0, start: Any = None, comm: Any = None
) -> None:
    """Check x as far as ``recorder.verify`` allows: as a least squares solution if the catalogue says that it is one.

    A and M are matrices, operators or functions of a vector like x. Any library's arrays will do, and trees of them.
    ``damp`` weighs the distance of x from ``start``, or else from 0.
    """
    record, checker, right, answer = recorder.record, Checker(recorder), _flat(b), _flat(x)
    vectors = Vectors(len(right), "complex" in record.dtype or np.iscomplexobj(right) or np.iscomplexobj(answer), comm)
    right, answer = right.astype(vectors.dtype, copy=False), answer.astype(vectors.dtype, copy=False)
    _describe(recorder, Vectors(len(answer), False, comm))
    matrix = as_operand("A", A, record.dtype, x, adjoint=record.entry.least_squares)
    with checker.checking(_opaque(record, A, M)):
        if record.entry.least_squares:
            linear.check_least_squares(
                checker, matrix, right, answer, damp, answer if start is None else answer - _flat(start)
            )
        else:
            preconditioner = None if M is None else as_operand("M", M, record.dtype, x)
            linear.check_linear(checker, vectors, matrix, right, answer, preconditioner)
    residual = record.seen(Fact.TRUE_RESIDUAL) if Fact.TRUE_RESIDUAL in record.evidence else 0.0
    _flag_non_finite(recorder, vectors.norm(right) + Vectors(len(answer), True, comm).norm(answer + 0j) + residual)


def eigenpair_checks(
    recorder: Recorder,
    A: Any,
    values: Any,
    vectors: Any,
    *,
    which: str,
    size: int,
    M: Any = None,
    sigma: Any = None,
    like: Any = None,
    comm: Any = None,
) -> None:
    """Check the pairs as far as ``recorder.verify`` allows. ``vectors`` holds columns of length ``size``, or is None.

    ``which`` and ``sigma`` mean what they do for eigs. A function is given vectors in the form of ``like``.
    """
    record, checker, values = recorder.record, Checker(recorder), _flat(values)
    columns = None if vectors is None else in_double(_columns(vectors))
    space = Vectors(size, "complex" in record.dtype, comm)
    _describe(recorder, space)
    matrix, mass = as_operand("A", A, record.dtype, like), None if M is None else as_operand("M", M, record.dtype, like)
    if _flag_non_finite(recorder, space.total(np.abs(values).sum() + (0.0 if columns is None else abs(columns.sum())))):
        return
    with checker.checking(_opaque(record, A, M)):
        limit, operands = record.precision.orthonormal, [each for each in (matrix, mass) if each is not None]
        hermitian = record.entry.hermitian or (
            checker.allows(*operands)
            and all(asymmetry(each.apply, each.apply, space, space) < limit for each in operands)
        )
        hermitian = hermitian and np.abs(values.imag).max(initial=0.0) <= record.precision.lost * np.abs(values).max(
            initial=0.0
        )
        if space.dtype.kind == "f" and (
            np.imag(sigma or 0) or (hermitian and columns is not None and np.iscomplexobj(columns))
        ):
            space = Vectors(size, True, comm)
            matrix, mass = _complexified(matrix), mass and _complexified(mass)
        if which != "BE" or not hermitian:
            which = "LM" if which == "BE" else which.replace(*("RA" if hermitian else "AR"))
        problem = Eigenproblem(space, matrix, mass, hermitian, which, None, mass if hermitian else None)
        problem.hermitian_mass, problem.keeps_orthogonality = hermitian, False
        if checker.allows(*operands):
            _choose_operator(
                problem, plain_matrix(matrix_in_main_memory(A)), plain_matrix(matrix_in_main_memory(M)), sigma
            )
        products = None if record.steps else min(_SEARCH_STEPS, 4 * int(record.size or 0))
        eigen.check_eigenpairs(checker, problem, values.real if hermitian else values, lambda: columns, products)


def _choose_operator(problem: Eigenproblem, A: Any, M: Any, sigma: Any) -> None:
    """Give the problem an operator to search with, if there is one. A and M are plain matrices, or None."""
    matrix, mass, space = problem.A, problem.M, problem.vectors
    weigh: Apply = np.asarray if mass is None else mass.apply
    plain = matrix.plain and (mass is None or mass.plain)
    if sigma is not None and plain:
        A, weight = sparse.csc_array(A), sparse.csc_array(sparse.eye_array(space.length) if M is None else M)
        # A shift on an eigenvalue cannot be factored, and one next to it ranks the values alike.
        for shift in (sigma, sigma - 1e-9 * abs(A).max() / abs(weight).max()):
            if (solve := _inverse(A - shift * weight, space)) is not None:
                problem.operator = Operand("A", lambda x: solve(weigh(x)), plain=True, cost=matrix.cost)
                problem.forward, problem.back = (lambda x: 1 / (x - shift)), (lambda x: shift + 1 / x)  # noqa: B023
                return
        return
    if mass is None:
        base = matrix.apply
    elif M is not None and (inverse := _inverse(M, space)) is not None:
        base = lambda x: inverse(matrix.apply(x))  # noqa: E731
    elif problem.hermitian:
        base = divided(matrix.apply, weigh, space)
    else:
        return
    if sigma is None:
        problem.operator = matrix if mass is None else Operand("A", base, plain=plain, cost=matrix.cost)
    elif problem.which == "LM":  # the values nearest to sigma, with no inverse to be had
        problem.which, problem.operator = "SM", Operand("A", lambda x: base(x) - sigma * x)
        problem.forward, problem.back = (lambda x: x - sigma), (lambda x: x + sigma)


def _inverse(matrix: Any, space: Vectors) -> Apply | None:
    try:
        solve: Apply = splu(sparse.csc_array(matrix, dtype=space.dtype, copy=True)).solve
    except RuntimeError:  # it is singular
        return None
    return solve


def _complexified(real: Operand) -> Operand:
    def apply(vector: Array) -> Array:
        return real.apply(vector.real.copy()) + 1j * real.apply(vector.imag.copy())

    return Operand(real.name, apply, plain=real.plain, cost=2 * real.cost)


def as_operand(name: str, given: Any, dtype: str, like: Any = None, *, adjoint: bool = False) -> Operand:
    """A matrix or an operator of any library, or a function that takes vectors in the form of ``like``."""
    given = matrix_in_main_memory(given)
    if is_plain(given) or (hasattr(given, "matvec") and library_of(like) is None):
        return operand(name, given, dtype, adjoint=adjoint)
    return Operand(name, guarded(name, _function(given, like), "complex128" if "complex" in dtype else "float64"))


def _function(given: Any, like: Any) -> Apply:
    is_flat = like is None or isinstance(like, list) or hasattr(given, "shape")
    return LinearMap(given).on(None if is_flat and library_of(like) is None else Form(like), None)


def _opaque(record: Record, *maps: Any) -> list[Any]:
    theirs = [given for given in maps if given is not None and not is_plain(matrix_in_main_memory(given))]
    record.describe_call(opaque=bool(theirs))
    return theirs


def _describe(recorder: Recorder, vectors: Vectors) -> None:
    if recorder.record.size is None:
        recorder.describe(int(vectors.total(vectors.length)), recorder.dtype)


def _flag_non_finite(recorder: Recorder, total: float) -> bool:
    """NaN passes every comparison with a limit, so it gets a step that says so."""
    if not math.isfinite(total) and not recorder.count:
        recorder.step(math.nan, math.nan, flags=NON_FINITE, width=0)
    return not math.isfinite(total)


def _flat(given: Any) -> Array:
    return in_double(_as_given(given))


def _as_given(given: Any) -> Array:
    if isinstance(given, np.ndarray | Number) or (isinstance(given, list | tuple) and not any(map(library_of, given))):
        return np.asarray(given).ravel()
    return np.asarray(on_host(flattened(given)))


def _columns(vectors: Any) -> Array:
    columns = np.asarray(on_host(vectors))
    return columns[:, None] if columns.ndim == 1 else columns


def _numbers(name: str, given: Any) -> Array:
    try:
        array = np.array(None) if given is None else _as_given(given)
    except ValueError:  # as for a solver's whole result, (x, info)
        array = np.array(None)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be an array of numbers, got {type(given).__name__}")
    if not array.size:
        raise ValueError(f"{name} is empty")
    return array


def _require_tolerance(name: str, value: Any) -> None:
    if value is not None and not (isinstance(value, Real) and 0 <= float(value) < math.inf):
        raise ValueError(f"{name} must be a number that is not negative, or None, got {value!r}")


def _linear_map(name: str, given: Any, comm: Any) -> Any:
    given = np.asarray(given) if isinstance(given, list | tuple) else matrix_in_main_memory(given)
    is_text = isinstance(given, np.ndarray) and given.dtype.kind not in "biufc"
    if is_text or not (callable(given) or hasattr(given, "matvec") or hasattr(given, "shape")):
        raise TypeError(f"{name} must be a matrix, an operator or a function of one vector, got {type(given).__name__}")
    if len(getattr(given, "shape", (0, 0))) != 2:
        raise ValueError(f"{name} must have two dimensions, got shape {tuple(given.shape)}")
    if comm is not None and is_plain(given):
        raise TypeError(
            f"with comm, {name} must be a function from this rank's rows of a vector to those of its product"
        )
    return given


def _shape(given: Any, comm: Any) -> tuple[int, ...] | None:
    return tuple(map(int, given.shape)) if hasattr(given, "shape") and comm is None else None


def _entries(given: Any) -> Array | None:
    """An array with the matrix's dtype."""
    return np.empty(0, matrix.dtype) if (matrix := plain_matrix(given)) is not None else None


def _try(name: str, given: Any, like: Any, vector: Array, length: int) -> Array | None:
    """Apply the user's code once outside the guard, where a mistake in it can be raised as it is."""
    if is_plain(given):
        return None
    image = quietly(_function(given, like), in_double(vector))
    if len(image) != length:
        raise ValueError(f"{name} must give a vector of {length} entries, got {len(image)}")
    return image
