"""Name what a hook reads in a library's function, and check those names before each solve."""

import sys
from collections.abc import Sequence
from functools import cache
from operator import itemgetter
from types import CodeType, FrameType
from typing import Any

from .private_module import PrivateModule

_LOCALS_ARE_A_COPY = sys.version_info < (3, 13)


class UnexpectedInternals(LookupError):
    """This version of the library is not built as the hooks expect."""


class Variables:
    """Local variables of a solver. One that has no value yet reads as None."""

    def __init__(self, names: str) -> None:
        self.names = names.split()
        self._get = itemgetter(*self.names) if len(self.names) > 1 else None

    def read(self, frame: FrameType) -> Sequence[Any]:
        values = frame.f_locals
        if self._get is not None:
            try:
                return self._get(values)  # type: ignore[no-any-return]
            except KeyError:
                pass
        return list(map(values.get, self.names))

    __call__ = read


def drop_snapshot(values: dict[str, Any]) -> None:
    """Before Python 3.13, a frame holds on to its ``f_locals``, a copy that keeps the solver's old vectors alive.

    That costs a few percent on long vectors. A debugger may write the copy back, so leave it whole for one.
    """
    if _LOCALS_ARE_A_COPY and sys.gettrace() is None and sys.getprofile() is None:
        values.clear()


class Routine:
    """A library's function: the globals that we replace (``calls``), and the locals read at a step and at the end."""

    def __init__(self, name: str, calls: str = "", step: str = "", end: str = "") -> None:
        self.name, self.calls = name, calls.split()
        self.step, self.end = Variables(step), Variables(end)

    @property
    def helper(self) -> str:
        """The global that the function calls at each step, or to set up its operator."""
        return self.calls[0]

    def check(self, module: PrivateModule) -> None:
        function = module.function if module.function.__name__ == self.name else module.names.get(self.name)
        if function is None:
            raise UnexpectedInternals(f"{self.name} is gone")
        if missing := _missing(self, function.__code__):
            raise UnexpectedInternals(f"{self.name} no longer has {missing}")


@cache
def _missing(routine: Routine, code: CodeType) -> str:
    variables = {*routine.step.names, *routine.end.names} - {*code.co_varnames, *code.co_cellvars}
    return ", ".join(sorted(variables | set(routine.calls) - set(code.co_names)))
