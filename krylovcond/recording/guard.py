"""The one guard: no fault or floating-point warning of ours reaches the watched program."""

from collections.abc import Callable
from typing import Any, TypeVar

from ..conditioning.exceptions import error_text, pass_on_if_theirs
from ..conditioning.quiet import quietly
from .logbook import logger

T = TypeVar("T")


class Guard:
    """After the first fault it runs nothing more, and the solve goes on unwatched."""

    fault: str | None = None

    def guard(self, action: Callable[..., T], *arguments: Any) -> T | None:
        return self.attempt(action, *arguments) if self.fault is None else None

    def attempt(self, action: Callable[..., T], *arguments: Any) -> T | None:
        """`guard`, but even after a fault: for a run's last rites, and for what other ranks wait on."""
        try:
            return quietly(action, *arguments)
        except Exception as error:
            pass_on_if_theirs(error)
            self.failed(error)
            return None

    def failed(self, error: BaseException) -> None:
        logger.debug("krylovcond: the monitor failed", exc_info=error)
        self.give_up(f"The monitor failed and stopped watching: {error_text(error)}")

    def give_up(self, reason: str) -> None:
        self.fault = self.fault or reason
