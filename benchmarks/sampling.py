"""What `sample=True` costs a job of many solves, as paired ratios of CPU time, and the size of its trace."""

import argparse
import logging
import os
import tempfile
import time
import tracemalloc
from collections import Counter
from functools import partial

import numpy as np
from pairs import paired_ratios, summarize
from scipy import sparse
from scipy.sparse.linalg import cg

import krylovcond as kc
from krylovcond.hooks.interception.private_module import unredirected
from krylovcond.methods import gallery
from krylovcond.report.text import report_runs
from krylovcond.storage.reader import read_summary


def many_cg(side, solves):
    A, b = sparse.csr_array(gallery.laplacian(side, side)), np.random.default_rng(0).random(side**2)

    def job():
        for _ in range(solves):
            cg(A, b)

    return job


def dmrg():
    from tenpy.algorithms.dmrg import TwoSiteDMRGEngine
    from tenpy.models.tf_ising import TFIChain
    from tenpy.networks.mps import MPS

    model = TFIChain({"L": 10, "J": 1.0, "g": 1.0, "bc_MPS": "finite"})

    def job():
        psi = MPS.from_lat_product_state(model.lat, [["up"]])
        TwoSiteDMRGEngine(
            psi, model, {"trunc_params": {"chi_max": 16}, "min_sweeps": 5, "max_sweeps": 5, "diag_method": "lanczos"}
        ).run()

    return job


def fipy_heat():
    import fipy
    from fipy.solvers.scipy import LinearPCGSolver

    mesh = fipy.Grid2D(nx=20, ny=20)

    def job():
        T = fipy.CellVariable(mesh, value=np.random.default_rng(0).random(400))
        equation, solver = fipy.TransientTerm() == fipy.DiffusionTerm(), LinearPCGSolver()
        for _ in range(100):
            equation.solve(T, dt=0.5, solver=solver)

    return job


def interleaved(side, solves, **options):
    """One job's ratio, with each ten solves beside ten by an unwatched copy of cg. A busy machine slows both alike."""
    A, b = sparse.csr_array(gallery.laplacian(side, side)), np.random.default_rng(0).random(side**2)
    plain, spent = unredirected(cg), Counter()
    with kc.watch(**options):
        for turn in range(solves // 10):
            for solver in (cg, plain)[:: 1 if turn % 2 else -1]:
                start = time.process_time()
                for _ in range(10):
                    solver(A, b)
                spent[solver] += time.process_time() - start
    return spent[cg] / spent[plain]


def watched(job, **options):
    with kc.watch(**options):
        job()


def cpu_seconds(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def measure_trace(solves, *, sample):
    with tempfile.TemporaryDirectory() as folder:
        watched(many_cg(5, solves), sample=sample, stream=(path := os.path.join(folder, "trace")))
        tracemalloc.start()
        report_runs(*read_summary(path)[0])
        size, peak = os.path.getsize(path), tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    print(f"{solves} solves, sample={sample}: a trace of {size / 1e6:.1f} MB, reported in {peak / 1e6:.0f} MB")


SIDES = {"cg25": 5, "cg1024": 32}
JOBS = {"dmrg": dmrg, "fipy": fipy_heat}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="+", choices=[*SIDES, *JOBS, "trace"])
    parser.add_argument("--seconds", type=float, default=30.0, help="for each ratio")
    parser.add_argument("--repeats", type=int, default=6, help="of a job of cg solves; six give an interval")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    for name in options.jobs:
        if name == "trace":
            for solves, sample in (100_000, True), (6_000, False), (18_000, False):
                measure_trace(solves, sample=sample)
            continue
        if name in SIDES:
            interleaved(SIDES[name], 10)  # the hooks' self-tests run once in a process
            sampled = summarize([interleaved(SIDES[name], 3000, sample=True) for _ in range(options.repeats)])
            full = interleaved(SIDES[name], 300)
            print(f"{name}: sampled {sampled.median:.3f} ± {sampled.spread:.3f}, in full {full:.2f}", flush=True)
            continue
        job = JOBS[name]()
        watched(job, sample=True)
        others = [partial(watched, job, sample=True), job, partial(watched, job)]
        sampled, control, full = paired_ratios(
            job, others, within=0.01, patience=[options.seconds, options.seconds, 0], clock=cpu_seconds
        )
        print(f"{name}: sampled {sampled}, in full {full}, unwatched against itself {control}", flush=True)
