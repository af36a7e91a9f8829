"""Whether a warning means a wrong answer, and whether its retry cures it, on ordinary solves with dense references.

python benchmarks/answers.py [--verbose] [--seed N] [--matrices FOLDER] [--every N]
"""

import argparse
import copy
import logging
import warnings
from collections import Counter
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy
import scipy.linalg
from problems import matrices
from scipy import sparse
from scipy.sparse import linalg

import krylovcond as kc
from krylovcond.recording.checks.allowance import Allowance

SHARED = Path(__file__).resolve().parents[2] / "shared" / "matrices"
RIGHT, BETWEEN, WRONG, GAVE_UP = "right", "neither", "wrong, in silence", "the solver gave up"
MOST_RETRIES = 3


def grade(error, right, wrong):
    """A gap between the two bounds keeps a borderline answer from counting either way."""
    return RIGHT if error <= right else BETWEEN if error < wrong else WRONG


class Matrix:
    def __init__(self, name, A, mass=None):
        self.name, self.A, self.mass, self.eps = name, A, mass, float(np.finfo(A.dtype).eps)
        self.dense = (A.toarray() if sparse.issparse(A) else A).astype(np.result_type(A.dtype, float))
        self.square = A.shape[0] == A.shape[1]
        self.hermitian = self.square and np.allclose(self.dense, self.dense.conj().T, rtol=1e-13, atol=0)

    @cached_property
    def spectrum(self):
        if "convection" in self.name:  # too far from normal for a dense solver, but similar to a symmetric matrix
            return np.linalg.eigvalsh(np.sign(self.dense) * np.sqrt(self.dense * self.dense.T))
        return (np.linalg.eigvalsh if self.hermitian else np.linalg.eigvals)(self.dense)

    @cached_property
    def svd(self):
        return np.linalg.svd(self.dense, full_matrices=False)


class Call(NamedTuple):
    matrix: Matrix
    solver: str
    given: tuple  # after the matrix
    options: dict

    def __str__(self):
        shown = {key: value if np.isscalar(value) else "..." for key, value in self.options.items()}
        return f"{self.solver} {shown} on {self.matrix.name}"

    def run(self, verify):
        """The result, or None after an exception, and the trace. "run" stands for a job's first solve under `run`."""
        monitor, solver = kc.Monitor(verify=verify is True or "auto"), getattr(linalg, self.solver)
        monitor._observer.allowance = Allowance() if verify == "run" else None
        try:
            result = monitor.solver(solver)(self.matrix.A, *copy.deepcopy(self.given), **self.options)
        except (linalg.ArpackError, ValueError, RuntimeError, np.linalg.LinAlgError):
            result = None
        return result, monitor.trace

    def following(self, retry):
        """As the manual says: on top of the call's own options, or with its matrix, right-hand side and tolerance."""
        if retry.solver == self.solver:
            return self._replace(options=self.options | retry.options)
        kept = {key: self.options[key] for key in ("rtol", "tol") if key in self.options and retry.solver != "lsqr"}
        return Call(self.matrix, retry.solver, () if retry.solver == "eigs" else self.given, kept | retry.options)


def judge_linear(call, now, result):
    """By the forward error. A part of x in the null space is no error, but a part of b outside the range is."""
    matrix, (b,) = call.matrix, call.given
    left, singular, right = matrix.svd
    kept = singular > max(matrix.A.shape) * np.finfo(float).eps * singular[0]
    along = left[:, kept].conj().T @ b
    error = np.linalg.norm(right[kept] @ result[0] - along / singular[kept]) / np.linalg.norm(along / singular[kept])
    if now.solver in ("lsqr", "lsmr"):
        return grade(error, 0.01, 0.3), result[1] in (3, 6, 7)
    # A retry may loosen a tolerance that rounding puts out of reach.
    rtol = max(each.options.get("rtol", 1e-5) for each in (call, now))
    residual = np.linalg.norm(b - matrix.dense @ result[0]) / np.linalg.norm(b)
    verdict = grade(error if residual < 0.1 else np.inf, 0.01, 0.3)
    return BETWEEN if verdict == RIGHT and residual > 10 * rtol else verdict, result[1] != 0


def judge_eigen(call, now, result):
    matrix, options = call.matrix, call.options
    values, vectors = (result[1], None) if call.solver == "svds" else result
    spectrum = matrix.svd[1] if call.solver == "svds" else matrix.spectrum
    if (mass := options.get("M")) is not None:
        spectrum = scipy.linalg.eigvalsh(matrix.dense, mass.toarray())
    which = options.get("which", "LM") if call.solver != "lobpcg" else "LA" if options["largest"] else "SA"
    measure = np.abs if which[1] == "M" else np.real

    def order(z):
        return np.sort(abs(z - options["sigma"]) if "sigma" in options else measure(z) * (1 if which[0] == "S" else -1))

    truth = order(spectrum)[: len(values)]
    # ARPACK's tolerance is relative to each value, and svds hands it the square of its own.
    asked = 0 if call.solver == "lobpcg" else 2 * (options.get("tol") or 0) ** (2 if call.solver == "svds" else 1)
    size = np.abs(truth).max()
    sound = np.maximum(asked * np.abs(truth), matrix.eps**0.5 * size) + 1e3 * matrix.eps * abs(spectrum).max()
    grades = list(map(grade, np.abs(order(values) - truth), sound, np.maximum(10 * sound, 1e-3 * size)))
    if matrix.hermitian and vectors is not None and mass is None:
        vectors = vectors / np.linalg.norm(vectors, axis=0)
        grades.append(grade(np.abs(vectors.conj().T @ vectors - np.eye(len(values))).max(), matrix.eps**0.5, 1e-2))
    return max(grades, key=[RIGHT, BETWEEN, WRONG].index), False


def judge(call, now, result, trace):
    """The dense reference's verdict on ``now``, a retry of ``call`` or the call itself."""
    if result is None:
        return GAVE_UP
    verdict, said_so = (
        judge_linear if "eig" not in call.solver and call.solver not in ("svds", "lobpcg") else judge_eigen
    )(call, now, result)
    # These two say so only in a warning, or not at all.
    said_so = said_so or (now.solver in ("lobpcg", "svds") and trace.outcome == "not converged")
    return GAVE_UP if said_so and verdict != RIGHT else "right, but the solver gave up" if said_so else verdict


def calls(matrix, rng):
    A = matrix.A
    rows, columns = A.shape

    def draw(*shape):
        return rng.standard_normal(shape).astype(A.dtype)

    def call(solver, /, *given, **options):
        return Call(matrix, solver, given, options)

    for solver in ("lsqr", "lsmr"):
        yield call(solver, draw(rows))
    for engine in ("arpack", "propack"):
        yield call("svds", k=4, solver=engine, rng=1, **{"maxiter": 200} if engine == "propack" else {})
    yield call("svds", k=4, tol=1e-2, v0=np.ones(min(A.shape), A.dtype), rng=1)
    if not matrix.square:
        return
    definite = matrix.hermitian and matrix.spectrum[0] > -1e-12
    solvers = ["gmres", "lgmres", "gcrotmk", "bicgstab", "bicg", "cgs", "qmr", "tfqmr"] + ["cg"] * bool(definite)
    solvers += ["minres"] * bool(matrix.hermitian and A.dtype.kind == "f")
    for solver in solvers:
        # SciPy's own limit of 10 n cycles would take minutes.
        limit = {"maxiter": 30} if solver in ("gmres", "lgmres", "gcrotmk") else {}
        yield call(solver, draw(rows), **limit)
        if solver in ("cg", "minres", "gmres", "bicgstab"):
            yield call(solver, A @ draw(rows), rtol=1e-8, **limit)
            if definite:
                yield call(solver, draw(rows), M=sparse.diags_array(1 / A.diagonal()), **limit)
    starts = [(draw(rows), 0), (draw(rows), 1e-6), (draw(rows), 1e-3), (np.ones(rows, A.dtype), 1e-8)]
    for v0, tol in starts:
        for which in ("LA", "SA", "LM") if matrix.hermitian else ("LM", "LR", "SR"):
            yield call(
                "eigsh" if matrix.hermitian else "eigs",
                k=int(rng.integers(1, 7)),
                which=which,
                v0=v0,
                tol=tol,
                maxiter=300,
            )
        inside = float(np.median(matrix.spectrum.real) + 0.0137 * matrix.spectrum.real.std())
        yield call("eigsh" if matrix.hermitian else "eigs", k=4, sigma=inside, v0=v0, tol=tol, maxiter=300)
        if matrix.mass is not None:
            yield call("eigsh", k=5, M=matrix.mass, sigma=0, v0=v0, tol=tol)
            yield call("eigsh", k=5, M=matrix.mass, which="SA", v0=v0, tol=tol)
    yield call("eigsh" if matrix.hermitian else "eigs", k=3, which="SM", v0=draw(rows), maxiter=100)
    if matrix.hermitian:
        for largest in (True, False):
            yield call("lobpcg", draw(columns, 3), largest=largest)
            yield call("lobpcg", draw(columns, 3), largest=largest, maxiter=500)


def warned(trace):
    return [finding.code for finding in trace.findings if finding.severity != "info"]


def follow_retries(call, trace):
    """The calls made, and whether the last was cured."""
    made, now = [], call
    while len(made) < MOST_RETRIES and (retry := next((f.retry for f in trace.findings if f.retry), None)):
        made.append(retry)
        now = now.following(retry)
        result, trace = now.run(True)
        if judge(call, now, result, trace) == RIGHT:
            return made, True
    return made, False


class Row(NamedTuple):
    call: str
    truth: str
    by_default: list
    under_run: list
    verified: list
    explained: bool
    retries: list
    cured: bool


def run(seed=0, folder=None, every=1):
    rng, rows = np.random.default_rng(seed), []
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        for call in [each for entry in matrices(rng, folder) for each in calls(Matrix(*entry), rng)][::every]:
            *quick, (result, trace) = map(call.run, ("auto", "run", True))
            truth = judge(call, call, result, trace)
            # After a breakdown ARPACK draws a random vector, so two runs can differ.
            by_default = [warned(run[1]) if judge(call, call, *run) == truth else None for run in quick]
            explained = bool(trace.findings) and (
                trace.findings[0].severity != "info" or "out_of_iterations" in [f.code for f in trace.findings]
            )
            cure = follow_retries(call, trace) if truth in (WRONG, GAVE_UP) else ([], False)
            rows.append(Row(str(call), truth, *by_default, warned(trace), explained, *cure))
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--verbose", action="store_true", help="list the solves that count against the monitor")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--every", type=int, default=1, help="run only every N-th solve")
    parser.add_argument("--matrices", type=Path, default=SHARED, help="a folder of .mtx files, used if present")
    options = parser.parse_args()
    logging.getLogger("krylovcond").setLevel(logging.CRITICAL)
    rows = run(options.seed, options.matrices, options.every)
    print(f"{len(rows)} solves, SciPy {scipy.__version__}\n")
    print("| the answer | solves | warned by default | under `run` | with `verify=True` | given a cause | cured |")
    print("|---" * 7 + "|")
    for truth, count in Counter(row.truth for row in rows).most_common():
        names = ("by_default", "under_run", "verified", "explained", "cured")[: 5 if truth in (WRONG, GAVE_UP) else 3]
        cells = [sum(bool(getattr(row, name)) for row in rows if row.truth == truth) for name in names]
        print(f"| {truth} | {count} | {' | '.join(map(str, [*cells, '', ''][:5]))} |")
    missed = [row for row in rows if row.truth == WRONG and "missed_eigenvalue" in row.verified]
    print(f"\nOf {len(missed)} proved misses, {sum(bool(row.under_run) for row in missed)} are warned under `run`.\n")
    for row in rows if options.verbose else ():
        alarm = row.truth == RIGHT and (row.by_default or row.under_run or row.verified)
        if (
            alarm
            or (row.truth in (WRONG, GAVE_UP) and not (row.explained and row.cured))
            or "not_monitored" in row.verified
        ):
            print(
                f"{row.truth}: {row.call}: {row.by_default} {row.under_run} {row.verified}",
                *(f"-> {r.solver} {r.options}" for r in row.retries),
            )


if __name__ == "__main__":
    main()
