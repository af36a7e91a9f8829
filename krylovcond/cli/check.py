"""Run a Krylov method on a matrix file, report what the monitor sees, and try the remedy."""

import argparse
import dataclasses
import json
import sys
from typing import Any

import numpy as np
from scipy.sparse import issparse

from ..conditioning.arrays import Array
from ..conditioning.precision import precision_of
from ..matrices.reader import read_matrix
from ..report.terminal import print_report
from ..storage.encoding import encode
from ..trace import Trace
from .cure import Cure, problems, try_remedy
from .experiment import EIGENSOLVERS, LINEAR_SOLVERS, Experiment


def _count(text: str, least: int = 1) -> int:
    if not text.isdecimal() or int(text) < least:
        raise argparse.ArgumentTypeError(f"expected a whole number of at least {least}, got {text!a}")
    return int(text)


def _shift(text: str) -> complex:
    try:
        value = complex(text)
    except ValueError:
        value = complex("nan")
    if not np.isfinite(value):
        raise argparse.ArgumentTypeError(f"expected a finite number such as 2.5 or 1+2j, got {text!a}")
    return value if value.imag else value.real


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="Matrix Market, Harwell-Boeing, .npy, .npz, .mat, CSV or text")
    what = parser.add_mutually_exclusive_group()
    what.add_argument("--method", choices=("lanczos", "arnoldi", "gram-schmidt"), help="default: by the matrix")
    what.add_argument("--solver", choices=EIGENSOLVERS + LINEAR_SOLVERS, help="run this SciPy solver instead")
    add("--steps", type=_count, metavar="N", help="default: 100, or the whole solve with --solver")
    add("--name", help="the variable or member to read, where the file holds several")
    add(
        "--mass",
        metavar="FILE",
        help="the mass matrix M of A x = lambda M x, which is also the inner product",
    )
    add("--sigma", type=_shift, help="shift and invert about this value")
    add("--start", default="random", metavar="random|ones|FILE", help="the start vector or right-hand side")
    add("--dtype", choices=("float32", "float64", "complex64", "complex128"), help="default: the file's")
    add("--seed", type=lambda text: _count(text, 0), default=0, help="of the random start vector (default: 0)")
    add("-o", "--output", metavar="TRACE", help="save the trace")
    add("--json", action="store_true", help="print strict JSON instead of text")
    add("--strict", action="store_true", help="exit with status 1 if there is a warning or an error")


def execute(options: argparse.Namespace) -> int:
    experiment = _set_up(options)
    trace = experiment.run()
    trace._record.label = options.file
    trace._record.call_site = trace._record.origin = None
    if options.output:
        trace.save(options.output)
    if not options.json:
        print_report(trace.report(), sys.stdout)
    cure = try_remedy(experiment, trace, _random_vector(experiment.start, options.seed))
    if options.json:
        print(json.dumps(encode({"traces": [_as_json(trace)], "rerun": _cure_as_json(cure)}), allow_nan=False))
    elif cure is not None:
        left = ", ".join(cure.remaining) or cure.trace.outcome
        print(f"\nRerun with {cure.change}: {'cured' if cure.cured else f'not cured ({left})'}.")
    elif problems(trace):
        print("\nNo rerun: this remedy needs a change that only you can make.")
    return int(options.strict and bool(problems(trace)))


def _set_up(options: argparse.Namespace) -> Experiment:
    matrix = read_matrix(options.file, name=options.name)
    mass = None if options.mass is None else read_matrix(options.mass)
    rows, columns = matrix.shape
    start = None if options.start in ("random", "ones") else _read_vector(options.start, rows)
    kinds = [part.dtype for part in (matrix, mass, start) if part is not None]
    natural = np.result_type(*(kind if kind.kind in "fc" else float for kind in kinds), np.float32, options.sigma or 0)
    dtype = np.dtype(options.dtype or {"g": "d", "G": "D"}.get(natural.char, natural.char))
    if natural.kind == "c" and dtype.kind != "c":
        raise ValueError(f"--dtype {dtype} would drop the imaginary parts; use complex64 or complex128")
    matrix, mass, start = (None if part is None else _cast(part, dtype) for part in (matrix, mass, start))
    if start is None:
        start = np.ones(rows, dtype)
        start = start if options.start == "ones" else _random_vector(start, options.seed)

    hermitian = _is_hermitian(matrix) and not isinstance(options.sigma, complex)
    method = options.method or ("lanczos" if hermitian else "arnoldi" if rows == columns else "gram-schmidt")
    what = options.solver or method
    if rows != columns and what not in ("gram-schmidt", "svds", "lsqr", "lsmr"):
        raise ValueError(f"{what} needs a square matrix, and {options.file!a} is {rows} x {columns}")
    if options.sigma is not None and what not in ("lanczos", "arnoldi", "eigsh", "eigs"):
        raise ValueError(f"--sigma is for lanczos, arnoldi, eigsh and eigs, not {what}")
    if mass is not None:
        if what in (*LINEAR_SOLVERS, "svds"):
            raise ValueError(f"--mass does not apply to {what}")
        if mass.shape != (rows, rows) or not _is_hermitian(mass):
            raise ValueError(
                f"--mass {options.mass!a} must be Hermitian and {rows} x {rows}; its shape is {mass.shape}"
            )
    return Experiment(matrix, start, method, options.seed, options.steps, options.solver, mass, options.sigma)


def _cast(array: Any, dtype: np.dtype[Any]) -> Any:
    with np.errstate(over="ignore"):
        cast = array.astype(dtype)
    if not np.isfinite(cast.data if issparse(cast) else cast).all():
        raise ValueError(f"the entries are too large for {dtype}")
    return cast


def _read_vector(path: str, length: int) -> Array:
    vector = read_matrix(path)
    if vector.shape not in ((length, 1), (1, length)):
        raise ValueError(f"--start {path!a} must hold one vector of length {length}; its shape is {vector.shape}")
    entries: Array = np.ravel(vector.toarray() if issparse(vector) else vector)
    return entries


def _random_vector(like: Array, seed: int) -> Array:
    return np.random.default_rng(seed).standard_normal(len(like)).astype(like.dtype)


def _is_hermitian(matrix: Any) -> bool:
    if matrix.shape[0] != matrix.shape[1]:
        return False
    slack = 10 * precision_of(matrix.dtype.name).eps * abs(matrix).max()
    return bool(abs(matrix - matrix.conj().T).max() <= slack)


def _as_json(trace: Trace) -> dict[str, Any]:
    facts = {name: getattr(trace, name) for name in ("method", "solver", "size", "dtype", "outcome", "estimator")}
    return {
        **facts,
        **trace.to_dict(),
        "findings": [dataclasses.asdict(finding) for finding in trace.findings],
    }


def _cure_as_json(cure: Cure | None) -> dict[str, Any] | None:
    if cure is None:
        return None
    return {"code": cure.code, "change": cure.change, "cured": cure.cured, "remaining": cure.remaining}
