"""Do arithmetic with NumPy's floating-point warnings off, and never leave them off.

`numpy.errstate` cannot promise that: a signal handler may raise between its change of the state and its undoing.
"""

import contextvars
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np

P = ParamSpec("P")
T = TypeVar("T")

if np.__version__.startswith("1."):

    def quietly(action: Callable[..., T], /, *arguments: Any) -> T:
        """The state belongs to the thread. Its setter is compiled, so no signal handler runs before the undoing."""
        get_state, set_state = vars(np)["geterrobj"], vars(np)["seterrobj"]
        buffer_size, _, handler = theirs = get_state()
        try:
            set_state([buffer_size, 0, handler])
            return action(*arguments)
        finally:
            set_state(theirs)

else:
    _empty = contextvars.Context()
    _empty.run(np.seterr, all="ignore")
    ((_STATE, _IGNORE_ALL),) = _empty.items()

    def _ignoring_errors(action: Callable[..., T], arguments: tuple[Any, ...]) -> T:
        _STATE.set(_IGNORE_ALL)
        return action(*arguments)

    def quietly(action: Callable[..., T], /, *arguments: Any) -> T:
        """The state is a context variable. It is set in a copy of the caller's context, so nothing needs undoing."""
        return contextvars.copy_context().run(_ignoring_errors, action, arguments)


def quiet(function: Callable[P, T]) -> Callable[P, T]:
    """A decorator that runs the function through `quietly`."""

    @functools.wraps(function)
    def run(*arguments: P.args, **keywords: P.kwargs) -> T:
        return quietly(functools.partial(function, **keywords) if keywords else function, *arguments)

    return run
