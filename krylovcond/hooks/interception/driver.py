"""Run one call of another package's Python function under a tap."""

from collections.abc import Callable, Hashable
from types import FunctionType
from typing import Any

from ...conditioning.exceptions import pass_on_if_theirs
from ...recording.lifecycle import Tap, run
from ...recording.observer import Observer
from ...recording.recorder import Recorder
from .private_module import PrivateModule, private_copy, unredirected
from .routine import UnexpectedInternals
from .self_test import objection


class FunctionTap(Tap):
    """Listens to one call of one function. ``arguments`` are the call's, by name."""

    may_stop_early = False  # it is a step of an outer iteration that needs only some progress from it

    def __init__(self, recorder: Recorder, arguments: dict[str, Any]) -> None:
        super().__init__(recorder)
        self.arguments = arguments

    def install(self, module: PrivateModule, keywords: dict[str, Any]) -> None:
        """Put the hooks in place, in the private module or among the call's keywords."""

    def run(self, solver: Callable[[], Any]) -> Any:
        return solver()

    def without_steps(self) -> Tap:
        """The tap to use when the function is not built as this one expects."""
        recorder = self.recorder
        self.release()
        return Tap(recorder)


def drive(
    function: FunctionType,
    args: tuple[Any, ...],
    keywords: dict[str, Any],
    tap: FunctionTap,
    *,
    title: str,
    install: Callable[[PrivateModule, dict[str, Any]], None],
    self_test: tuple[Hashable, Callable[[Observer], None]] | None,
) -> Any:
    """Call a private copy of the function with the hooks that ``install`` puts in it.

    If that fails, or the ``self_test`` (the arguments of `objection`) does, call the function as it is and say why.
    """
    try:
        (copy, module), tapped = private_copy(function), dict(keywords)
        install(module, tapped)
        if self_test is not None and (reason := objection(*self_test)):
            raise UnexpectedInternals(reason)
    except Exception as error:
        pass_on_if_theirs(error)
        tap.recorder.give_up(f"This {title} is not built as the monitor expects: {error}.")
    else:
        return run(tap, lambda: tap.run(lambda: copy(*args, **tapped)))
    return run(tap.without_steps(), lambda: unredirected(function)(*args, **keywords))
