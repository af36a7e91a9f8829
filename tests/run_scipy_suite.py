"""Run SciPy's installed tests of its iterative solvers, each inside kc.watch().

    python tests/run_scipy_suite.py [pytest options]

A test also fails if the monitor gave up on one of its solves.
"""

import os
import sys
import tempfile
from collections import Counter

import pytest

import krylovcond as kc

PACKAGES = ["_isolve", "_eigen.arpack", "_eigen.lobpcg", "_eigen.tests.test_svds"]


class WatchEveryTest:
    def __init__(self):
        self.steps = Counter()

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_call(self):
        with kc.watch() as monitor:
            outcome = yield
        for trace in monitor.traces:
            self.steps[trace.solver] += len(trace)
        assert not [f for f in monitor.findings if f.code == "not_monitored" and f.severity != "info"]
        return outcome

    def pytest_terminal_summary(self, terminalreporter):
        terminalreporter.write_line(f"Steps watched: {dict(self.steps)}")


if __name__ == "__main__":
    plugin = WatchEveryTest()
    with tempfile.TemporaryDirectory() as directory:
        os.chdir(directory)  # away from this project's pytest settings
        targets = [f"scipy.sparse.linalg.{package}" for package in PACKAGES]
        options = ["-q", "-p", "no:cacheprovider", "--disable-warnings", "-m", "not slow", *sys.argv[1:]]
        status = pytest.main([*options, "--pyargs", *targets], [plugin])
    sys.exit(status or not plugin.steps.total())
