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
    group.addoption(
        "--krylovcond-strict",
        action="store_true",
        help="watch, and fail the session on a warning, an error, a solve that gave up, or one that was not seen whole",
    )
    group.addoption(
        "--krylovcond-baseline", metavar="FILE", help="the same, but accept what FILE lists; fail if steps grow"
    )
    group.addoption(
        "--krylovcond-write-baseline", metavar="FILE", help="watch, and accept this session's faults and steps, in FILE"
    )


def pytest_configure(config: pytest.Config) -> None:
    files = [_baseline_path(config, option) for option in ("krylovcond_baseline", "krylovcond_write_baseline")]
    gated = config.getoption("krylovcond_strict") or any(files)
    if gated or config.getoption("krylovcond") or config.getoption("krylovcond_verify"):
        config.pluginmanager.register(SuiteWatcher(_verify(config), gated=gated), "krylovcond-suite")
    if gated and not hasattr(config, "workerinput"):  # a pytest-xdist worker sees only some of the tests
        config.pluginmanager.register(SuiteGate(*files), "krylovcond-gate")


def _baseline_path(config: pytest.Config, option: str) -> str | None:
    """From the working directory, or from the rootdir if the file is only there, as one named in addopts may be."""
    if (name := config.getoption(option)) is None:
        return None
    here, at_root = config.invocation_params.dir / name, config.rootpath / name
    return str(at_root if at_root.exists() and not here.exists() else here)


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

    def __init__(self, verify: Literal[True, "auto"], *, gated: bool) -> None:
        from .recording.checks.allowance import Allowance
        from .recording.logbook import Logbook
        from .recording.observer import Observer
        from .report.suite import Suite

        # Silent, or a test that asserts on its log would change its result.
        self._observer = Observer(verify=verify, logbook=Logbook(silent=True))
        self._suite, self._gated = Suite(), gated
        self._observer.allowance = Allowance()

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
            report = outcome.get_result()
            report.krylovcond, report.krylovcond_gate = self._summarize(item)

    def _summarize(self, item: pytest.Item) -> tuple[list[dict[str, Any]], list[tuple[Any, ...]] | None]:
        """The test's call sites, for the list and for the gate. The gate gets None if they could not be judged."""
        from .conditioning.exceptions import pass_on_if_theirs
        from .monitor import Monitor
        from .recording.history import History
        from .report.gate import facts_at
        from .report.sites import by_site
        from .report.suite import digest, unreadable

        history, self._observer.history = self._observer.history, History()
        own = (getattr(item, "funcargs", None) or {}).get("krylov_monitor")
        try:
            # The session's history comes last and so prevails: it has the solves of all threads.
            histories = [own._history(), history] if isinstance(own, Monitor) else [history]
            sites = {(site.place, site.name): site for each in histories for site in by_site(*each.summary())}
            return digest(list(sites.values())), [tuple(facts_at(site)) for site in sites.values() if self._gated]
        except Exception as error:  # or it would end the whole session
            pass_on_if_theirs(error)
            return unreadable(len(history.records()), error), None

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        self._suite.add(report.nodeid, getattr(report, "krylovcond", []))

    def pytest_terminal_summary(self, terminalreporter: pytest.TerminalReporter, config: pytest.Config) -> None:
        terminalreporter.section("krylovcond")
        for line in self._suite.lines(in_full=config.getoption("verbose") > 0, verified=_verify(config) is True):
            terminalreporter.line(line)


class SuiteGate:
    """Judges the session as a whole, and so changes its exit status but no test's result."""

    def __init__(self, baseline: str | None, new_baseline: str | None) -> None:
        from .report.gate import Gate

        try:
            self._gate = Gate(baseline, new_baseline)
        except (OSError, ValueError) as error:
            hint = "; --krylovcond-write-baseline makes one" * isinstance(error, FileNotFoundError)
            raise pytest.UsageError(f"krylovcond: {error}{hint}") from None
        self._begun: set[str] = set()
        self._judged: set[str] = set()
        self._decision: tuple[bool, list[str]] = True, []

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        from .report.gate import SiteFacts

        self._begun.add(report.nodeid)
        if (sites := getattr(report, "krylovcond_gate", None)) is not None:
            self._judged.add(report.nodeid)
            self._gate.add(SiteFacts(*site) for site in sites)

    def pytest_sessionfinish(self, session: pytest.Session) -> None:
        if not self._begun:
            return  # as with --collect-only, which must not empty a baseline
        obstacles = [f"The solves of {test} could not be judged." for test in sorted(self._begun - self._judged)[:3]]
        ran = session.exitstatus in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED)
        if not ran or session.shouldfail or session.shouldstop:
            obstacles.append("The session stopped early.")
        try:
            self._decision = self._gate.decide(obstacles)
        except OSError as error:
            self._decision = False, [f"FAILED: the baseline was not written: {error}"]
        if not self._decision[0] and session.exitstatus == pytest.ExitCode.OK:
            session.exitstatus = pytest.ExitCode.TESTS_FAILED

    @pytest.hookimpl(trylast=True)
    def pytest_terminal_summary(self, terminalreporter: pytest.TerminalReporter) -> None:
        passed, lines = self._decision
        if lines:
            terminalreporter.section("krylovcond gate", red=not passed)
        for line in lines:
            terminalreporter.line(line, red=line.startswith("FAILED"))
