"""What the tests share: oracles that use none of the product's code, and users' own loops."""

import copy
import importlib
import logging
import os
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import mpmath
import numpy as np
import pytest
import scipy.io
from scipy import sparse
from scipy.sparse import linalg

import krylovcond as kc

ROOT = Path(__file__).resolve().parent.parent
MATRICES = ROOT.parent / "shared" / "matrices"
DTYPES = [np.float32, np.float64, np.complex64, np.complex128]


def shared_path(name):
    if not (MATRICES / name).exists():
        pytest.skip("the real matrices in ../shared/matrices are not here")
    return MATRICES / name


def shared_matrix(name):
    return sparse.csr_array(scipy.io.mmread(shared_path(name), spmatrix=False)) * 1.0


def command(*arguments, **options):
    """Run the command line as a user does."""
    words = [sys.executable, "-m", "krylovcond", *map(str, arguments)]
    return subprocess.run(words, capture_output=True, text=True, timeout=120, **options)


def interruptible(words, **options):
    """Start a process that heeds Ctrl-C, even if the tests run as a background job, which ignores it.

    A child inherits an ignored signal but not a handler. ``preexec_fn`` would fork this process, and JAX's threads.
    """
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        return subprocess.Popen(words, **options)
    finally:
        signal.signal(signal.SIGINT, before)


def random_array(seed, *shape, dtype=np.float64):
    rng = np.random.default_rng(seed)
    real = rng.standard_normal(shape)
    return (real + 1j * rng.standard_normal(shape) if np.dtype(dtype).kind == "c" else real).astype(dtype)


def codes(trace, *severities):
    return [finding.code for finding in trace.findings if not severities or finding.severity in severities]


def problems(trace):
    return codes(trace, "warning", "error")


def finding(trace, code):
    return next(finding for finding in trace.findings if finding.code == code)


def warnings_logged(caplog):
    return [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]


def dense_csc(basis, vector, root=None):
    """csc(theta) by Householder QR. ``root`` is C in the inner product's M = C^H C."""
    stacked = np.column_stack([basis, vector]).astype(complex)
    triangle = np.linalg.qr(stacked if root is None else root @ stacked, mode="r")
    return np.linalg.norm(triangle[:, -1]) / abs(triangle[-1, -1])


def svd_estimate(basis, vector):
    """The paper's tight estimate, by a dense SVD."""
    u, singular, vh = np.linalg.svd(basis, full_matrices=False)
    coordinates = u.conj().T @ vector
    x, r = vh.conj().T @ (coordinates / singular), np.linalg.norm(vector - u @ coordinates)
    return singular[0] / r * np.hypot(r / singular[-1], np.linalg.norm(x))


def true_loss(basis, vector):
    return np.linalg.norm((basis / np.linalg.norm(basis, axis=0)).conj().T @ vector) / np.linalg.norm(vector)


def precise(array):
    return mpmath.matrix(np.asarray(array).tolist())


def precise_residual(basis, vector):
    """For mpmath matrices, at the caller's precision."""
    return vector - basis * mpmath.lu_solve(basis.H * basis, basis.H * vector)


def precise_csc(basis, vector):
    with mpmath.workdps(120):
        return float(mpmath.norm(precise(vector)) / mpmath.norm(precise_residual(precise(basis), precise(vector))))


def plain_lanczos(A, start, steps):
    """The loop that users write. Returns the vectors as columns, and alpha and beta."""
    vectors, alphas, betas = [start / np.linalg.norm(start)], [], []
    for _ in range(steps):
        w = A @ vectors[-1]
        if betas:
            w = w - betas[-1] * vectors[-2]
        alphas.append(np.vdot(vectors[-1], w).real)
        w = w - alphas[-1] * vectors[-1]
        betas.append(np.linalg.norm(w))
        if betas[-1] == 0:
            break
        vectors.append(w / betas[-1])
    return np.column_stack(vectors), np.array(alphas), np.array(betas)


def plain_arnoldi(A, start, steps):
    """Modified Gram-Schmidt, one pass. Returns the vectors as columns, and H."""
    vectors, H = [start / np.linalg.norm(start)], np.zeros((steps + 1, steps), start.dtype)
    for j in range(steps):
        w = A @ vectors[-1]
        for i, v in enumerate(vectors):
            H[i, j] = np.vdot(v, w)
            w = w - H[i, j] * v
        H[j + 1, j] = np.linalg.norm(w)
        vectors.append(w / H[j + 1, j])
    return np.column_stack(vectors), H


def library(name):
    """Import a package of the test-libraries extra. Without it the test is skipped, unless CI requires it."""
    if os.environ.get("KRYLOVCOND_REQUIRE_LIBRARIES") == "1":
        return importlib.import_module(name)
    return pytest.importorskip(name, reason=f'{name} comes with the extra "test-libraries"')


def solved(name, *arguments, verify="auto", **keywords):
    """A SciPy solver's result, or the exception with which it gave up, and its trace."""
    monitor = kc.Monitor(verify=verify)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            result = monitor.solver(getattr(linalg, name))(
                *copy.deepcopy(arguments) if name == "lobpcg" else arguments, **keywords
            )
        except RuntimeError as error:
            result = error
    assert "not_monitored" not in problems(monitor.trace), monitor.trace.report()
    return result, monitor.trace


def retried(trace, *arguments, **keywords):
    """Follow the first finding's retry as the manual says, once it is known that the remedy's text says the same."""
    first = trace.findings[0]
    assert all(f"{name}=" in first.remedy for name in first.retry.options)
    if first.retry.solver != trace.solver:
        assert first.retry.solver in first.remedy
        keywords = {name: value for name, value in keywords.items() if name in ("rtol", "tol")}
    return solved(first.retry.solver, *arguments, verify=True, **keywords | first.retry.options)


def opaque(A):
    return linalg.LinearOperator(A.shape, lambda x: A @ x, lambda x: A.conj().T @ x, dtype=A.dtype)


def relative_residual(A, x, b):
    return np.linalg.norm(b - A @ x.astype(complex)) / np.linalg.norm(b)


def neumann(side):
    line = np.diag(np.r_[1.0, np.full(side - 2, 2.0), 1]) - np.eye(side, k=1) - np.eye(side, k=-1)
    return sparse.csr_array(sparse.kronsum(sparse.csr_array(line), sparse.csr_array(line)))
