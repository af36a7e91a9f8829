"""Act once the script has defined a function. No import ends there, so its top-level lines are traced until then."""

import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from types import FrameType
    from typing import Any


def when_defined(actions: "list[tuple[str, Callable[[Any], object]]]") -> None:
    """Call each action with the script's module, once that has bound the name that goes with it."""
    main = "__mp_main__" if "--multiprocessing-fork" in sys.orig_argv else "__main__"

    def on_line(frame: "FrameType", event: str, _: object) -> "Any":
        for name, action in actions[:]:
            if name in frame.f_globals or name not in frame.f_code.co_names:
                actions.remove((name, action))
                action(sys.modules[main])
        if not actions and sys.gettrace() is on_call:
            sys.settrace(None)
        return on_line if actions else None

    def on_call(frame: "FrameType", event: str, _: object) -> "Any":
        return on_line if frame.f_code.co_name == "<module>" and frame.f_globals.get("__name__") == main else None

    if actions:
        sys.settrace(on_call)
