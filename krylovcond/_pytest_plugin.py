"""The pytest plugin. pytest loads it in every project, so it imports nothing heavy until it is asked to."""

from __future__ import annotations

from collections.abc import Generator, Iterator
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from .monitor import Monitor

_LISTED_TESTS = 30


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.getgroup("krylovcond").addoption(
        "--krylovcond", action="store_true", help="watch every SciPy Krylov solver, and list the tests with warnings"
    )


def pytest_configure(config: pytest.Config) -> None:
    if config.getoption("krylovcond"):
        config.pluginmanager.register(SuiteWatcher(), "krylovcond-suite")


@pytest.fixture
def krylov_monitor() -> Iterator[Monitor]:
    """A krylovcond.Monitor that watches every SciPy solver that the test calls, and serves its own loops too."""
    from .watching import watch

    with watch() as monitor:
        yield monitor


class SuiteWatcher:
    """Its hooks are old-style wrappers, which every version of pluggy accepts."""

    def __init__(self) -> None:
        from .recording.logbook import Logbook
        from .recording.observer import Observer

        # Silent, or a test that asserts on its log would change its result.
        self._observer = Observer(logbook=Logbook(silent=True))
        self._runs = self._tests = 0
        self._faults: list[tuple[str, list[str]]] = []

    @pytest.hookimpl(hookwrapper=True)
    def pytest_runtestloop(self) -> Iterator[None]:
        from .hooks.watching import watching

        # One block for the whole session is the outermost, so the options of a test's own monitor apply.
        with watching(self._observer, all_threads=True):
            yield

    @pytest.hookimpl(hookwrapper=True)
    def pytest_runtest_makereport(self, item: pytest.Item, call: pytest.CallInfo[None]) -> Generator[None, Any, None]:
        outcome = yield
        if call.when == "teardown":
            # On the report, as plain data, so that it travels from a pytest-xdist worker.
            outcome.get_result().krylovcond = self._summarize(item)

    def _summarize(self, item: pytest.Item) -> tuple[int, list[str]]:
        from .monitor import Monitor
        from .recording.history import History
        from .report.sites import by_site
        from .report.summary import fault_codes
        from .report.words import inert

        history, self._observer.history = self._observer.history, History()
        records = history.records()
        if isinstance(own := (getattr(item, "funcargs", None) or {}).get("krylov_monitor"), Monitor):
            records = list(dict.fromkeys([*records, *own._observer.history.records()]))
        sites, lines = by_site(records, history.dropped), []
        for site in sites:
            if site.severity is not None:
                faults = [codes for run in site.runs if (codes := fault_codes(run.found))]
                names = ", ".join(dict.fromkeys(code for codes in faults for code in codes))
                place = site.origin or site.call_site
                line = f"{site.severity} {names}: {len(faults)} of {site.count} {site.name} runs at {place}"
                lines.append(inert(line, ascii_only=True))
        return sum(site.count for site in sites), lines

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        runs, lines = getattr(report, "krylovcond", (0, []))
        self._runs += runs
        self._tests += bool(runs)
        if lines:
            self._faults.append((report.nodeid, lines))

    def pytest_terminal_summary(self, terminalreporter: pytest.TerminalReporter, config: pytest.Config) -> None:
        from .report.words import counted, inert

        terminalreporter.section("krylovcond")
        faults = sorted(self._faults, key=lambda fault: (not fault[1][0].startswith("error"), fault[0]))
        listed = faults if config.getoption("verbose") > 0 else faults[:_LISTED_TESTS]
        for test, lines in listed:
            terminalreporter.line("\n  ".join([inert(test, ascii_only=True), *lines]))
        if len(listed) < len(faults):
            terminalreporter.line(f"and {len(faults) - len(listed)} more; -v lists them all")
        verdict = f"{counted(len(faults), 'test')} with warnings or errors" if faults else "no fault seen"
        watched = f"{counted(self._runs, 'run')} watched in {counted(self._tests, 'test')}: {verdict}"
        terminalreporter.line(watched if self._runs else "No test called a solver that krylovcond watches.")
