"""Run other libraries' tests of their solvers under the monitor, and judge each solve by a dense reference.

python benchmarks/library_tests.py [--verify] [--verbose] [scikit-learn] [networkx] [scipy.optimize]
"""

import argparse
import logging
import os
import tempfile
import warnings
from collections import Counter

import numpy as np
import pytest
import scipy.linalg
from answers import BETWEEN, GAVE_UP, RIGHT, grade
from scipy.sparse.linalg import aslinearoperator

import krylovcond as kc
from krylovcond.recording import lifecycle
from krylovcond.recording.blocks import unwatched

SUITES = {
    "scikit-learn": [
        *(f"sklearn.decomposition.tests.test_{name}" for name in ("pca", "truncated_svd", "kernel_pca")),
        *(f"sklearn.manifold.tests.test_{name}" for name in ("spectral_embedding", "locally_linear")),
        *(f"sklearn.cluster.tests.test_{name}" for name in ("spectral", "bicluster")),
        *(f"sklearn.linear_model.tests.test_{name}" for name in ("base", "ridge")),
    ],
    "networkx": [
        "networkx.linalg.tests.test_algebraic_connectivity",
        "networkx.algorithms.centrality.tests.test_eigenvector_centrality",
        "networkx.algorithms.centrality.tests.test_current_flow_closeness",
        "networkx.algorithms.link_analysis.tests.test_hits",
        "networkx.drawing.tests.test_layout",
    ],
    "scipy.optimize": [f"scipy.optimize.tests.test_{name}" for name in ("nonlin", "least_squares", "lsq_linear")],
}
# The others call no Krylov solver, and take most of the time.
SELECTION = "not cv and not CV and not sag and not cholesky and not lbfgs and not covariance_eigh and not randomized"
LARGEST, JUDGED_IN_A_TEST = 1200, 20
INNER, UNJUDGED = "a step of an outer iteration", "not judged: too large, or past a test's 20th"


def dense(matrix, size):
    operator = aslinearoperator(matrix)
    return np.column_stack([operator.matvec(unit) for unit in np.eye(size, dtype=operator.dtype)]) * np.float64(1)


def linear_truth(name, arguments, A, x, eps):
    """By the forward error, in which a part of x in the null space does not count."""
    b = np.ravel(arguments["b"])
    if name in ("lsqr", "lsmr"):
        A, b = np.vstack([A, arguments["damp"] * np.eye(len(x))]), np.append(b, np.zeros(len(x)))
    truth, error = np.linalg.lstsq(A, np.column_stack([b, b - A @ x]), rcond=100 * eps)[0].T
    return grade(np.linalg.norm(error) / (np.linalg.norm(truth) or 1), 0.01, 0.3)


def eigen_truth(name, arguments, A, result, eps):
    values = result[int(name == "svds")] if isinstance(result, tuple) else result
    mass = arguments.get("B" if name == "lobpcg" else "M")
    if arguments.get("Y") is not None:
        outside = scipy.linalg.null_space(np.asarray(arguments["Y"]).T)
        A = outside.T @ A @ outside
    mass = None if mass is None else dense(mass, len(A))
    spectrum = scipy.linalg.svdvals(A) if name == "svds" else scipy.linalg.eigvals(A, mass)
    which, sigma = arguments.get("which") or ("LA" if arguments["largest"] else "SA"), arguments.get("sigma")

    def order(z):
        measure = np.abs(z) if which[1] == "M" else np.real(z)
        return np.sort(abs(z - sigma) if sigma is not None else measure if which[0] == "S" else -measure)

    truth = order(spectrum)[: len(values)]
    sound = max(2 * (arguments["tol"] or 0), eps**0.5) * abs(truth).max() + 1e3 * eps * abs(spectrum).max()
    return grade(np.abs(order(values) - truth).max(), sound, max(10 * sound, 1e-3 * abs(truth).max()))


def truth_of(arguments, result, record):
    shape, eps = getattr(arguments["A"], "shape", None), float(np.finfo(record.dtype).eps)
    if record.call.nested:
        return INNER
    if result is None:
        return GAVE_UP
    if shape is None or min(shape) > LARGEST or shape[0] * shape[1] > 4 * LARGEST**2:
        return UNJUDGED
    A = dense(arguments["A"], shape[1])
    if record.purpose == "linear":
        truth = linear_truth(record.solver, arguments, A, np.ravel(result[0]), eps)
    else:
        truth = eigen_truth(record.solver, arguments, A, result, eps)
    return GAVE_UP if record.outcome == "not converged" and truth not in (RIGHT, BETWEEN) else truth


def faults_of(record):
    return [finding for finding in kc.Trace(record).findings if finding.severity != "info"]


class Judge:
    def __init__(self, verify):
        self.verify, self.rows, self.outcomes, self.left = verify, [], Counter(), 0
        close = lifecycle._check_and_close

        # A trace holds no operator, so this is the one place where a solve's arguments and findings meet.
        def close_and_judge(tap, result, *arguments, **keywords):
            close(tap, result, *arguments, **keywords)
            if tap.recorder.verify is not False:  # or it is a tap's own trial
                record, self.left = tap.recorder.record, self.left - 1
                with unwatched(), warnings.catch_warnings(), np.errstate(all="ignore"):
                    warnings.simplefilter("ignore")
                    judged = self.left >= 0 or faults_of(record) or record.call.nested
                    self.rows.append(
                        (truth_of(tap.arguments, result, record) if judged else UNJUDGED, record, self.test)
                    )

        lifecycle._check_and_close = close_and_judge

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_call(self, item):
        self.test, self.left = item.nodeid, JUDGED_IN_A_TEST
        with kc.watch(verify=self.verify):
            return (yield)

    def pytest_runtest_logreport(self, report):
        self.outcomes[report.outcome] += report.when == "call"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help="default: all")
    parser.add_argument("--verify", action="store_true")
    parser.add_argument("--verbose", action="store_true", help="list the solves that count against the monitor")
    options = parser.parse_args()
    logging.getLogger("krylovcond").disabled = True
    judge, modules = Judge(options.verify or "auto"), [m for name in options.suites or SUITES for m in SUITES[name]]
    with tempfile.TemporaryDirectory() as directory:
        os.chdir(directory)  # away from this project's pytest settings
        quiet = ["-qq", "--tb=line", "-p", "no:cacheprovider", "--disable-warnings"]
        status = pytest.main([*quiet, "-m", "not slow", "-k", SELECTION, "--pyargs", *modules], [judge])
    # Only now, since an inner solve's findings wait for the end of its outer iteration.
    judge.rows = [(truth, faults_of(record), test) for truth, record, test in judge.rows]
    print(f"\n{dict(judge.outcomes)}\n\n| the answer | solves | warned |\n|---|---|---|")
    for truth, count in Counter(row[0] for row in judge.rows).most_common():
        print(f"| {truth} | {count} | {sum(bool(row[1]) for row in judge.rows if row[0] == truth)} |")
    for truth, faults, test in judge.rows if options.verbose else ():
        if bool(faults) != truth.startswith("wrong"):
            print(truth, test, *(f"{finding.code}: {finding.message}" for finding in faults[:1]))
    return status


if __name__ == "__main__":
    raise SystemExit(main())
