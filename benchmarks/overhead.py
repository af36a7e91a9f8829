"""Print the monitor's cost as medians of paired ratios from one run, each with its 95% interval.

    python benchmarks/overhead.py [SECTION ...]

For one BLAS thread, set OPENBLAS_NUM_THREADS=1.
"""

import argparse
import gc
import logging
import os
import statistics
import subprocess
import sys
import tracemalloc
from functools import partial

import cases
import numpy as np
import scipy
from pairs import paired_ratios, seconds
from scipy.sparse import linalg
from shares import PARTS, shares

import krylovcond as kc
from krylovcond.methods import gallery, lanczos

COLUMNS = {"bare again": None, "default": {}, '`"off"`': {"orthogonality": "off"}, "`verify=True`": {"verify": True}}
MAIN_COLUMNS = ("bare again", "default")
LESSER_SHARE = 0.2  # of the patience, for the other columns and tables


def table(title, *columns):
    print(f"\n{title}\n\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|", flush=True)


def row(*cells):
    print(f"| {' | '.join(f'{cell:.2f}' if isinstance(cell, float) else str(cell) for cell in cells)} |", flush=True)


def require_watched(solve):
    """A tap that gave up would look cheap. This first solve also imports, and tries the tap."""
    with kc.watch() as monitor:
        solve()
    if not len(monitor.trace) or any(finding.code == "not_monitored" for finding in monitor.findings):
        raise SystemExit(monitor.report())


def solver_table(title, solve, arguments, columns=tuple(COLUMNS), names=cases.SOLVERS, main=()):
    columns = [column for column in columns if not arguments.column or column.strip('`"') in arguments.column]
    table(f"Monitored time over bare time: {title}", "solver", *columns)
    for name in [name for name in names if name in (arguments.solver or names)]:
        monitored = [partial(solve, name, options=COLUMNS[column]) for column in columns]
        require_watched(partial(solve, name))
        patience = [arguments.patience * (1 if column in main else LESSER_SHARE) for column in columns]
        row(name, *paired_ratios(partial(solve, name), monitored, patience=patience))


def large(arguments):
    solver_table("n = 250,000, 100 steps", partial(cases.solve, size=250_000, steps=100), arguments, main=MAIN_COLUMNS)


def small(arguments):
    solver_table("n = 1,024, to convergence", partial(cases.solve_to_convergence, size=1024), arguments)


def search(arguments):
    solve, columns = partial(cases.converged_eigensolve, size=62_500), ("default", "`verify=True`")
    solver_table("n = 62,500, to convergence", solve, arguments, columns, cases.EIGENSOLVERS)


def growth(arguments):
    columns = ("default", "`verify=True`")
    solver_table("n = 2,500,000, 40 steps", partial(cases.solve, size=2_500_000, steps=40), arguments, columns)
    solver_table("n = 250,000, 1,000 steps", partial(cases.solve, size=250_000, steps=1000), arguments, columns)


def parts(arguments):
    for size, steps, solves in ((250_000, 100, 9), (2_500_000, 40, 3), (250_000, 1000, 3)):
        title = f"Shares of the solver's own time, medians of {solves}: n = {size:,}, {steps:,} steps"
        table(title, "solver", *PARTS, "in all", "in all, `verify=True`")
        for name in arguments.solver or cases.SOLVERS:
            require_watched(partial(cases.solve, name, size, 1))
            default, verified = (
                np.median([shares(partial(cases.solve, name, size, steps, options)) for _ in range(solves)], axis=0)
                for options in ({}, {"verify": True})
            )
            row(name, *(f"{share:.1%}" for share in (*default, verified[-1])))


def basis(arguments):
    table("The full formula over a growing basis", "basis", "kappa", "lstsq / observe", "observe / Gram-Schmidt twice")
    for columns in (150, 1000):
        for kappa in (1e2, 1e10):
            observe, lstsq, twice = (
                partial(way, *cases.growing_basis(20_000, columns, kappa))
                for way in (cases.observe_each, cases.lstsq_each, cases.gram_schmidt_twice)
            )
            patience = arguments.patience * LESSER_SHARE
            versus = paired_ratios(observe, [lstsq], patience=patience)[0] if columns == 150 else "not run"
            # The wide basis takes too long for an interval.
            ratios = paired_ratios(twice, [observe], patience=0, least=6 if columns == 150 else 1)
            row(f"20,000 x {columns}", f"{kappa:.0e}", versus, *ratios)


def scalars(arguments):
    table("observe_lanczos over 1,000 steps", "orthogonality", "microseconds a step")
    for mode in ("off", "auto"):
        row(mode, statistics.median(seconds(partial(cases.observe_scalars, 1000, mode)) for _ in range(15)) * 1e3)


def guided(arguments):
    columns = ("inner products", "time", "Ritz error, guided", "Ritz error, full")
    table("Guided Lanczos over full reorthogonalization", "matrix, steps", *columns)
    problems = [("Strakos", gallery.strakos(), 47), ("Laplacian 30 x 29", gallery.laplacian(30, 29), 300)]
    problems.append(("Laplacian 150 x 149", gallery.laplacian(150, 149), 800))
    if os.path.exists(path := os.path.join(os.path.dirname(__file__), "../../shared/matrices/494_bus.mtx")):
        problems.insert(1, ("494_bus", kc.read_matrix(path), 200))
    for name, A, steps in problems:
        start = np.random.default_rng(0).standard_normal(A.shape[0])
        runs = [partial(lanczos, A, start, steps, reorthogonalize=mode) for mode in ("guided", "full")]
        results = [run() for run in runs]
        truth = np.sort(linalg.eigsh(A, 3, v0=start, ncv=40, return_eigenvectors=False))
        errors = [np.abs(np.linalg.eigvalsh(result.projected[:-1])[-3:] / truth - 1).max() for result in results]
        share = results[0].reorthogonalizations / results[1].reorthogonalizations
        row(
            f"{name}, {steps}",
            share,
            *paired_ratios(runs[1], runs[:1], patience=0),
            *(f"{error:.0e}" for error in errors),
        )


def traced(work):
    """The bytes still held after the work, and the peak during it."""
    gc.collect()
    tracemalloc.start()
    try:
        result = work()  # noqa: F841  (alive while it is measured)
        gc.collect()
        return tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()


def memory(arguments):
    table("Peak memory beyond the bare solve, in vectors of n = 250,000", "solver", "40 steps", "400 steps")
    for name in arguments.solver or cases.SOLVERS:
        cases.solve(name, 250_000, 20, {})
        peaks = [[traced(partial(cases.solve, name, 250_000, n, mode))[1] for mode in ({}, None)] for n in (40, 400)]
        row(name, *((watched - bare) / 2e6 for watched, bare in peaks))

    def long_trace():
        monitor = kc.Monitor(orthogonality="off")
        for _ in range(100_000):
            monitor.observe_lanczos(2.0, 1.0)
        return monitor

    monitors, (A, b) = [], cases.laplacian_problem(16)

    def long_job():
        with kc.watch() as monitor:
            for number in range(20_000):
                linalg.cg(A if number % 200 else gallery.grcar(16), b, maxiter=4)
        monitors.append(monitor)

    print(f"\nA trace: {traced(long_trace)[0] / 1e5:.0f} bytes a step, alpha and beta included")
    held = traced(long_job)[0] / 2**20
    kept = sum(any(f.severity != "info" for f in trace.findings) for trace in monitors[0].traces)
    print(f"20,000 solves under watch: {held:.0f} MiB held, and {kept} of the 100 faulty solves kept")


def imports(arguments):
    table("Import time after scipy.sparse.linalg", "statement", "milliseconds")
    # With compiled files cached, as they are after an install.
    environment = {**os.environ, "PYTHONDONTWRITEBYTECODE": ""}
    for statement in ("import krylovcond", "import krylovcond; krylovcond.Monitor().solver(s.cg)"):
        code = f"import time, scipy.sparse.linalg as s; t = time.time(); {statement}; print(time.time() - t)"
        row(
            f"`{statement}`",
            statistics.median(
                float(subprocess.check_output([sys.executable, "-c", code], env=environment)) for _ in range(9)
            )
            * 1e3,
        )


SECTIONS = {
    section.__name__: section
    for section in (large, small, search, growth, parts, basis, scalars, guided, memory, imports)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"{', '.join(SECTIONS)}, or all; default: large")
    parser.add_argument("--solver", action="append", choices=cases.SOLVERS, help="default: all")
    parser.add_argument(
        "--column", action="append", choices=[name.strip('`"') for name in COLUMNS], help="default: all"
    )
    parser.add_argument("--patience", type=float, default=60, help="seconds that a main cell may take to reach ±0.02")
    options = parser.parse_args()
    if unknown := set(options.sections) - {*SECTIONS, "all"}:
        parser.error(f"no such section: {', '.join(unknown)}")
    logging.getLogger("krylovcond").setLevel(logging.CRITICAL)
    threads = os.environ.get("OPENBLAS_NUM_THREADS", "default")
    print(f"SciPy {scipy.__version__}, NumPy {np.__version__}, {os.cpu_count()} cores, BLAS threads: {threads}")
    for name in SECTIONS if "all" in options.sections else options.sections or ["large"]:
        SECTIONS[name](options)
