"""Send every call of a function to a hook.

The function's code is replaced, and not its name, because libraries hold the function object itself.
"""

import sys
from collections.abc import Callable, Sequence
from threading import get_ident
from types import FunctionType
from typing import Any

from ...recording.blocks import observers
from ...recording.callsite import Forwarded, forwarded, hide_our_frames
from ...recording.observer import Observer
from .forwarding import forwarding_code
from .private_module import own_code, unredirected
from .shortcut import SHORTCUTS

# Runs one watched call: (function, observers, args, keywords). It reaches the function's own code through
# `unredirected` or `private_copy`.
Handler = Callable[[FunctionType, Sequence[Observer], tuple[Any, ...], dict[str, Any]], Any]
_UNCOMPILED = "_torchdynamo_disable"


class Redirection:
    """Redirects a plain function, or the function of a method. Calls that no block watches run unchanged."""

    def __init__(
        self, function: FunctionType, handler: Handler, unwatched: Callable[[FunctionType], Any] = unredirected
    ) -> None:
        def dispatch(*args: Any, **keywords: Any) -> Any:
            if SHORTCUTS and (caller := sys._getframe(1).f_back) is not None:
                shortcut = SHORTCUTS.get((function, id(caller.f_code), caller.f_lasti, get_ident()))
                if shortcut is not None and (result := shortcut.run(keywords)) is not None:
                    return result
            if watchers := observers():
                return handler(function, watchers, args, keywords)
            return unwatched(function)(*args, **keywords)

        self._function, self._dispatch = function, dispatch
        self._prepare()

    def _prepare(self) -> None:
        self._own = own_code(self._function)
        self._forwarding = forwarding_code(Forwarded(self._own, self._dispatch, sys._getframe, hide_our_frames))

    def arm(self) -> None:
        if own_code(self._function) is not self._own:  # IPython's autoreload may have replaced the code
            self._prepare()
        self._function.__code__ = self._forwarding
        self.hide_from_compiler()

    def hide_from_compiler(self) -> None:
        """torch.compile fails on the forwarder, so have it call the function and compile nothing below."""
        frames: Any = sys.modules.get("torch")
        for name in ("_C", "_dynamo", "eval_frame"):
            frames = getattr(frames, name, None)
        if hasattr(frames, "set_code_exec_strategy"):
            vars(self._function)[_UNCOMPILED] = True
            skip = frames._FrameAction.SKIP
            frames.set_code_exec_strategy(self._forwarding, frames._FrameExecStrategy(skip, skip))

    def disarm(self) -> None:
        SHORTCUTS.clear()
        vars(self._function).pop(_UNCOMPILED, None)
        if forwarded(self._function.__code__) is not None:
            self._function.__code__ = own_code(self._function)
