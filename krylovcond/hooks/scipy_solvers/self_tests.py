"""The tiny problems on which each tap proves itself before its first use."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from ...conditioning.arrays import Array
from ...records import Fact, Record
from ...records.catalogue import Solver, Stopping
from ...records.projected import ritz_values
from ..interception.self_test import expect

# Runs the solver with and without its tap, requires the same result, and gives that and the record.
Solve = Callable[..., tuple[Any, Record]]

_SIZE = 6
_VALUES = np.arange(1.0, _SIZE + 1)
_A, _START, _WEIGHTS = np.diag(_VALUES), np.cos(_VALUES) + 2, 1 + _VALUES % 4 / 8


def try_solver(entry: Solver, engine: str | None, solve: Solve) -> None:
    if entry.stopping is Stopping.ABSOLUTE_RESIDUAL:
        _try_block_method(solve)
    elif entry.purpose == "eigen":
        _try_eigensolver(entry, engine, solve)
    elif entry.stopping is Stopping.UPDATE:
        for structure in ("general", "hermitian"):
            record = solve(scipy.linalg.expm, _A / 8, _START, assume_a=structure, restart_every_m=4, rtol=1e-3)[1]
            expect("an angle", record.column("csc_theta")[:4], _angles(_A, _START, 4))
    elif entry.adjoint:
        record = solve(_A, _START, atol=1e-12, btol=1e-12, x0=np.zeros(_SIZE), **{str(entry.limit): _SIZE})[1]
        expect("a singular value", ritz_values(record, range(2 * _SIZE)), _VALUES)
    else:
        _try_linear_solver(entry, solve)


def _angles(operator: Array, start: Array, count: int) -> list[float]:
    """By Householder QR, which has nothing in common with any tap."""
    basis, cscs = start[:, None] / np.linalg.norm(start), []
    for _ in range(count):
        basis, triangle = np.linalg.qr(np.column_stack([basis, operator @ basis[:, -1]]))
        cscs.append(float(np.linalg.norm(triangle[:, -1]) / abs(triangle[-1, -1])))
    return cscs


def _try_linear_solver(entry: Solver, solve: Solve) -> None:
    short = {entry.restart: 3, "maxiter": 1} if entry.restart else {"maxiter": 3}
    if entry.augments:
        short |= {"k": 0} if entry.restart == "m" else {"outer_k": 0}
    (x, _), record = solve(_A, _START, x0=np.zeros(_SIZE), rtol=1e-12, **short)
    if entry.method == "none":
        # Some give only a bound, of a few times the residual.
        expect(
            "the residual",
            np.log(record.seen(Fact.RELATIVE_RESIDUAL) * np.linalg.norm(_START) / np.linalg.norm(_START - _A @ x)) + 3,
            3.0,
            0.5,
        )
        return
    expect("an angle", record.column("csc_theta"), _angles(_A, _START, 3))
    expect("a coefficient", record.value(0, "alpha"), _START @ _A @ _START / (_START @ _START))
    record = solve(_A, _START, M=np.diag(_WEIGHTS), rtol=1e-12, **short)[1]
    root = np.sqrt(_WEIGHTS)
    # M and A commute here, so the methods differ only in their first vector.
    start = _START * (root if entry.hermitian else 1.0 if entry.restart == "m" else _WEIGHTS)
    expect("a preconditioned angle", record.column("csc_theta")[:2], _angles(_A * _WEIGHTS, start, 2))


def _try_block_method(solve: Solve) -> None:
    x = _START / np.linalg.norm(_START)
    record = solve(_A, x[:, None].copy(), M=np.diag(_WEIGHTS), tol=1e-4, maxiter=100)[1]
    w = _WEIGHTS * (_A @ x - (x @ _A @ x) * x)
    expect("an angle", record.value(1, "csc_theta"), np.linalg.norm(w) / np.linalg.norm(w - (x @ w) * x))


def _try_eigensolver(entry: Solver, engine: str | None, solve: Solve) -> None:
    if engine == "lobpcg":
        record = solve(_A, 1, v0=_START.copy(), solver=engine, tol=1e-2, maxiter=100, rng=0)[1]
        expect("an angle", record.value(1, "csc_theta"), 1.0)
        return
    options: dict[str, Any] = {"solver": engine, "rng": 0} if entry.adjoint else {}
    # An outlier converges within one cycle, whose largest Ritz value is then known.
    values = np.append(np.linspace(1, 2, 11), 100.0)
    record = solve(
        np.diag(values), 1, v0=np.cos(np.arange(12.0)) + 2, **options, **{} if engine == "propack" else {"ncv": 10}
    )[1]
    found = ritz_values(record, record.cycle_of(0))
    expect("a Ritz value", None if found is None else found[-1].real, 100.0 ** (2 if engine == "arpack" else 1))
