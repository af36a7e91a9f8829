"""How often kc.cure cures an ordinary solve that went wrong, and whether it ever says so falsely.

python benchmarks/cures.py [--verbose] [--seed N] [--every N] [--matrices FOLDER] [--large]

Every trial that is called cured is run again from its printed code, and graded by dense LAPACK.
The time limit is counted in CPU seconds here, so that other jobs do not change the figures. Use one BLAS thread.
"""

import argparse
import logging
import resource
import time
import warnings
from collections import Counter
from pathlib import Path

import answers
import numpy as np
import problems
import scipy
from scipy import sparse
from scipy.sparse import linalg

import krylovcond as kc
from krylovcond.cure import limits, question, search
from krylovcond.methods import gallery


def matrices(rng, folder):
    yield from problems.matrices(rng)
    stiffness, mass = problems.bilinear_elements(45, rng)
    yield "elements, 45 x 45", stiffness, mass
    yield "elements with jumps, 50 x 50", problems.bilinear_elements(50, rng, 1e5)[0], None
    yield "Helmholtz, 50 x 49", gallery.laplacian(50, 49) - 0.7 * sparse.eye_array(2450), None
    yield "Neumann square, 45 x 45", problems.neumann(45), None
    for path in sorted([*folder.glob("*.mtx"), *folder.glob("*.r[sur]a")]):
        yield path.name, sparse.csr_array(kc.read_matrix(path)) * 1.0, None


def solution(matrix, b):
    """The least squares solution of least norm, and a basis of the null space."""
    if matrix.square:
        rows = 1 / abs(matrix.dense).max(axis=1)
        columns = 1 / abs(rows[:, None] * matrix.dense).max(axis=0)
        with warnings.catch_warnings(action="error"):
            try:
                scaled = rows[:, None] * matrix.dense * columns
                return columns * scipy.linalg.solve(scaled, rows * b), np.zeros((len(b), 0))
            except (np.linalg.LinAlgError, scipy.linalg.LinAlgWarning):
                pass
    null = scipy.linalg.null_space(matrix.dense) if matrix.square else np.zeros((matrix.A.shape[1], 0))
    return np.linalg.lstsq(matrix.dense, b, rcond=None)[0], null


def grader(call):
    """A function that grades an answer: x, or the values and the vectors."""
    if call.solver in ("eigsh", "eigs", "svds", "lobpcg"):
        return lambda pair: answers.judge_eigen(call, call, pair[::-1] if call.solver == "svds" else pair)[0]
    exact, null = solution(call.matrix, call.given[0].astype(call.matrix.dense.dtype))

    def grade(x):
        error = x - exact
        return answers.grade(np.linalg.norm(error - null @ (null.conj().T @ error)) / np.linalg.norm(exact), 1e-3, 1e-2)

    return grade


def plain_answer(call):
    """None if the solver raised."""
    try:
        result = getattr(linalg, call.solver)(call.matrix.A, *(each.copy() for each in call.given), **call.options)
    except (ValueError, RuntimeError):
        return None
    return (
        (result[1], None)
        if call.solver == "svds"
        else result
        if "eig" in call.solver or call.solver == "lobpcg"
        else result[0]
    )


def printed_answer(call, trial):
    variables = {"A": call.matrix.A, "X" if call.solver == "lobpcg" else "b": next(iter(call.given), None)}
    exec(trial.code, variables := variables | call.options)
    return variables["x"] if "x" in variables else (variables["values"], variables["vectors"])


def survey(seed, folder, every, verbose):
    rng, tally, seconds = np.random.default_rng(seed), Counter(), []
    calls = [each for entry in matrices(rng, folder) for each in answers.calls(answers.Matrix(*entry), rng)]
    for call in (calls[index] for index in rng.permutation(len(calls))[::every]):
        grade, answer = grader(call), plain_answer(call)
        if answer is not None and grade(answer) in (answers.RIGHT, answers.BETWEEN):
            continue
        kind, began = (
            "eigensolves" if "k" in call.options or call.solver == "lobpcg" else "linear solves",
            time.process_time(),
        )
        trials = kc.cure(getattr(linalg, call.solver), call.matrix.A, *call.given, **call.options)
        seconds.append(time.process_time() - began)
        grades = [(trial, grade(printed_answer(call, trial))) for trial in trials if trial.cured]
        iterative = [trial for trial, mark in grades if mark == answers.RIGHT and not trial.direct]
        false = [trial.change for trial, mark in grades if mark == answers.WRONG]
        tally[kind, "failed"] += 1
        tally[kind, "cured"] += bool(iterative)
        tally[kind, "changed"] += bool(iterative and iterative[0].changes_problem)
        tally[kind, "called cured"] += len(grades)
        tally[kind, "false"] += len(false)
        if verbose:
            print(f"{kind}: {len(iterative)} iterative of {len(grades)}, false {false}, {seconds[-1]:.1f} s: {call}")
            print(f"{trials}\n\n" if false or not iterative else "", end="", flush=True)
    print("| | failed or wrong | cured iteratively | of those, changed | trials called cured | falsely |")
    print("|---" * 6 + "|")
    for kind in ("linear solves", "eigensolves"):
        cells = (tally[kind, name] for name in ("failed", "cured", "changed", "called cured", "false"))
        print(f"| {kind} | {' | '.join(map(str, cells))} |")
    print(f"\nSeconds: median {np.median(seconds):.1f}, longest {max(seconds):.1f}. SciPy {scipy.__version__}.")


def large():
    """The peak memory never falls, so each line gives the greatest so far."""
    square, cube = gallery.laplacian(500, 500), gallery.laplacian(63, 63, 63)
    for name, A, solver, options in (
        ("square", square, linalg.cg, {"maxiter": 50}),
        ("cube", cube, linalg.gmres, {"maxiter": 2}),
        ("Helmholtz", square - 0.5 * sparse.eye_array(250_000), linalg.gmres, {}),
        ("square", square, linalg.eigsh, {"which": "SA", "k": 3}),
        ("cube", cube, linalg.eigsh, {"sigma": 0, "k": 3}),
    ):
        b = [] if "k" in options else [np.random.default_rng(0).standard_normal(A.shape[0])]
        began, trials = time.process_time(), kc.cure(solver, A, *b, **options)
        took, peak = time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(f"\n{solver.__name__} {options} on the {name}: {took:.1f} s, {peak:.2f} GiB\n{trials}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--verbose", action="store_true", help="print the trials of what was not cured")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--every", type=int, default=1, help="run only every N-th solve")
    parser.add_argument("--matrices", type=Path, default=answers.SHARED, help="a folder of files, used if present")
    parser.add_argument("--large", action="store_true", help="measure the time and the memory at n = 250,000 instead")
    options = parser.parse_args()
    for module in (limits, question, search):
        module.monotonic = time.process_time
    logging.getLogger("krylovcond").setLevel(logging.CRITICAL)
    with warnings.catch_warnings(action="ignore"):
        large() if options.large else survey(options.seed, options.matrices, options.every, options.verbose)


if __name__ == "__main__":
    main()
