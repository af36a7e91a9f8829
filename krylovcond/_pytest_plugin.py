"""The pytest plugin. pytest loads it in every project, so it imports nothing heavy until it is asked to."""

from __future__ import annotations

from collections.abc import Generator, Iterator
from typing import TYPE_CHECKING, Any, Literal

import pytest

if TYPE_CHECKING:
    from .monitor import Monitor


def pytest_addoption(parser: pytest.Parser) -> None:
    group = parser.getgroup("krylovcond")
    group.addoption(
        "--krylovcond", action="store_true", help="watch every Krylov solver, and list the call sites with faults"
    )
    group.addoption(
        "--krylovcond-verify",
        action="store_true",
        help="the same, and check each answer as verify=True does, in the krylov_monitor fixture too",
    )


def pytest_configure(config: pytest.Config) -> None:
    if config.getoption("krylovcond") or config.getoption("krylovcond_verify"):
        config.pluginmanager.register(SuiteWatcher(_verify(config)), "krylovcond-suite")


def _verify(config: pytest.Config) -> Literal[True, "auto"]:
    return True if config.getoption("krylovcond_verify") else "auto"


@pytest.fixture
def krylov_monitor(pytestconfig: pytest.Config) -> Iterator[Monitor]:
    """A krylovcond.Monitor that watches every SciPy solver that the test calls, and serves its own loops too."""
    from .watching import watch

    with watch(verify=_verify(pytestconfig)) as monitor:
        yield monitor


class SuiteWatcher:
    """Its hooks are old-style wrappers, which every version of pluggy accepts."""

    def __init__(self, verify: Literal[True, "auto"]) -> None:
        from .recording.logbook import Logbook
        from .recording.observer import Observer
        from .report.suite import Suite

        # Silent, or a test that asserts on its log would change its result.
        self._observer = Observer(verify=verify, logbook=Logbook(silent=True))
        self._suite = Suite()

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

    def _summarize(self, item: pytest.Item) -> list[dict[str, Any]]:
        from .conditioning.exceptions import pass_on_if_theirs
        from .monitor import Monitor
        from .recording.history import History
        from .report.suite import digest, unreadable

        history, self._observer.history = self._observer.history, History()
        records, dropped = history.records(), history.dropped
        if isinstance(own := (getattr(item, "funcargs", None) or {}).get("krylov_monitor"), Monitor):
            records = list(dict.fromkeys([*records, *own._observer.history.records()]))
            dropped = dropped | own._observer.history.dropped
        try:
            return digest(records, dropped)
        except Exception as error:  # or it would end the whole session
            pass_on_if_theirs(error)
            return unreadable(len(records), error)

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        self._suite.add(report.nodeid, getattr(report, "krylovcond", []))

    def pytest_terminal_summary(self, terminalreporter: pytest.TerminalReporter, config: pytest.Config) -> None:
        terminalreporter.section("krylovcond")
        for line in self._suite.lines(in_full=config.getoption("verbose") > 0, verified=_verify(config) is True):
            terminalreporter.line(line)
