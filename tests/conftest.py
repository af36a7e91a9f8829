"""Leave the slow tests for `--slow`, and say in one line what would run the rest."""

import pytest

_WAYS = {
    "test-libraries": 'pip install ".[test-libraries]"',
    "mpi": "PETSc, SLEPc and MPI",
    "PETSc": "PETSc, SLEPc and MPI",
    "../shared/matrices": "the real matrices (see docs/background/architecture.md)",
}
_left_out = pytest.StashKey[int]()


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the slow tests, as .ci/run does")


def pytest_collection_modifyitems(config, items):
    """A slow test still runs if its file is named on the command line."""
    named = {(config.invocation_params.dir / argument.partition("::")[0]).resolve() for argument in config.args}
    slow = {item for item in items if item.get_closest_marker("slow") and item.path not in named}
    if slow and not config.getoption("slow"):
        items[:] = [item for item in items if item not in slow]
        config.hook.pytest_deselected(items=list(slow))
        config.stash[_left_out] = len(slow)


def pytest_terminal_summary(terminalreporter, config):
    reasons = {str(report.longrepr[-1]) for report in terminalreporter.stats.get("skipped", ())}
    ways = [way for word, way in _WAYS.items() if any(word in reason for reason in reasons)]
    if ways := [*["--slow"] * (_left_out in config.stash), *dict.fromkeys(ways)]:
        terminalreporter.write_line(f"To run the rest: {'; '.join(ways)}.")
