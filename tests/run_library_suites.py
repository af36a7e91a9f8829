"""Run the libraries' own tests of the tapped routines twice: as they are, and each inside kc.watch().

    python tests/run_library_suites.py [pytest targets and options]

Only PyAMG installs its tests, and they are the default. For another library, name files of its source tree.
It fails if a test's outcome differs, if the monitor gave up, or if it warned of a solve that did not fail.
"""

import logging
import multiprocessing
import os
import sys
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import pytest

import krylovcond as kc

INSTALLED = [
    "--pyargs",
    "pyamg.krylov.tests",
    "pyamg.relaxation.tests.test_smoothing",
    "pyamg.tests.test_multilevel",
    "pyamg.tests.test_blackbox",
]


class Outcomes:
    def __init__(self):
        self.outcomes, self.runs, self.alarms, self.warnings = {}, Counter(), Counter(), Counter()

    def pytest_runtest_logreport(self, report):
        if report.when == "call" or not report.passed:
            self.outcomes[report.nodeid] = report.outcome


class WatchedOutcomes(Outcomes):
    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_call(self, item):
        with kc.watch() as monitor:
            try:
                return (yield)
            finally:
                for trace in monitor.traces:
                    self.judge(item.nodeid, trace)

    def judge(self, test, trace):
        self.runs[trace.solver] += 1
        for finding in trace.findings:
            if finding.severity != "info":
                deserved = trace.outcome in ("not converged", "raised") and finding.code != "not_monitored"
                (self.warnings if deserved else self.alarms)[test, trace.solver, finding.code] += 1


def run(plugin, arguments):
    logging.getLogger("krylovcond").disabled = True
    with tempfile.TemporaryDirectory() as directory:
        os.chdir(directory)  # away from this project's pytest settings
        pytest.main(["-q", "--tb=line", "-p", "no:cacheprovider", "--disable-warnings", *arguments], [plugin])
    return plugin


def in_a_fresh_process(plugin, arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(run, plugin, arguments).result()


def main():
    arguments = [os.path.abspath(word) if os.path.exists(word) else word for word in sys.argv[1:]] or INSTALLED
    plain, watched = (in_a_fresh_process(plugin, arguments) for plugin in (Outcomes(), WatchedOutcomes()))
    changed = sorted({test for test, _ in plain.outcomes.items() ^ watched.outcomes.items()})
    print(f"Outcomes: {dict(Counter(watched.outcomes.values()))}\nRuns watched: {dict(watched.runs)}")
    for title, found in (("Of a solve that failed", watched.warnings), ("FALSE ALARM", watched.alarms)):
        for (test, solver, code), count in found.items():
            print(f"{title}: {count} x {code} in {solver}, {test}")
    for test in changed:
        print(f"CHANGED: {test} went from {plain.outcomes.get(test)} to {watched.outcomes.get(test)}")
    return bool(changed or watched.alarms or not watched.runs or "passed" not in watched.outcomes.values())


if __name__ == "__main__":
    sys.exit(main())
