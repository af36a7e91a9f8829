"""Runs as each Python of the job starts. It only waits for a solver's library to be imported, and for the exit."""

import atexit
import os
import sys

from ...hooks.interception.import_hooks import Wait
from ...hooks.tapped import split_name, tapped_modules
from ...storage.sinks import Pipe
from .plan import receive
from .standard_error import say

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from .watcher import Watcher

_PETSC_BINDINGS = {"petsc4py": "petsc4py.PETSc", "slepc4py": "slepc4py.SLEPc"}


def start() -> None:
    hook = _Hook()
    atexit.register(hook.at_exit)  # before any of the program's, so that it runs after them
    for library in tapped_modules():
        Wait(library, hook.library_imported).begin()
    for package, extension in _PETSC_BINDINGS.items():
        Wait(package, lambda package=package: hook.follow_init(package)).begin()  # type: ignore[misc]
        Wait(extension, hook.petsc_may_have_begun).begin()
    hook.await_named_functions()


class _Hook:
    def __init__(self) -> None:
        self._plan = plan = receive()
        self._pipe: Pipe | None = None
        self._watchers: dict[None, Watcher] = {}
        if plan.leads and plan.pipe:
            self._pipe = Pipe(int(plan.pipe))
            os.set_inheritable(self._pipe.descriptor, False)

    def library_imported(self) -> None:
        self._with_watcher(lambda watcher: watcher.watch_libraries())

    def await_named_functions(self) -> None:
        """Those of --wrap. The script's own go by the name of its file, or by __main__."""
        if not self._plan.wrap:
            return
        from functools import partial

        from .main_module import when_defined

        in_script = []
        for name in self._plan.wrap.split():
            module, parts = split_name(name)
            if module != "__main__":
                Wait(module, partial(self._wrap, name, None)).begin()
            if module in ("__main__", self._plan.title.removesuffix(".py")):
                in_script.append((parts[0], partial(self._wrap, name)))
        when_defined(in_script)  # type: ignore[arg-type]

    def _wrap(self, name: str, module: object) -> None:
        self._with_watcher(lambda watcher: watcher.wrap(name, module))

    def petsc_may_have_begun(self) -> None:
        petsc = sys.modules.get(_PETSC_BINDINGS["petsc4py"])
        if hasattr(petsc, "Sys") and petsc.Sys.isInitialized():  # type: ignore[union-attr]
            self._with_watcher(lambda watcher: watcher.watch_petsc())

    def follow_init(self, package: str) -> None:
        """Wrap the package's ``init``, which loads the extension module without going through the import system."""
        from functools import wraps

        init = getattr(sys.modules[package], "init", None)
        if init is None:
            return

        @wraps(init)
        def init_and_watch(*args: object, **keywords: object) -> object:
            result = init(*args, **keywords)
            self.petsc_may_have_begun()
            return result

        vars(sys.modules[package])["init"] = init_and_watch

    def _with_watcher(self, action: "Callable[[Watcher], None]") -> None:
        try:
            from .watcher import Watcher

            # Two threads may get here at once, and a lock held across an import could hang them.
            action(self._watchers.get(None) or self._watchers.setdefault(None, Watcher(self._plan, self._pipe)))
        except Exception as error:
            _pass_on_if_theirs(error)
            cause = ascii(error)
            say(self._plan, f"krylovcond: not_monitored: could not watch process {os.getpid()} ({cause})")

    def at_exit(self) -> None:
        interrupted = _ended_by_ctrl_c()
        try:
            self._end()
        finally:
            if interrupted:
                _ask_for_death_by_sigint()

    def _end(self) -> None:
        if watcher := self._watchers.get(None):
            self._with_watcher(type(watcher).stop)
        if self._plan.leads:
            from .ending import end_job

            end_job(self._plan, watcher, self._pipe)


def _ended_by_ctrl_c() -> bool:
    """Whether a KeyboardInterrupt left the program's outermost frame. A debugger or a console may show others."""
    traceback = getattr(sys, "last_traceback", None)
    outermost = traceback is not None and traceback.tb_frame.f_back is None and not sys.flags.inspect
    return outermost and type(getattr(sys, "last_value", None)) is KeyboardInterrupt


def _ask_for_death_by_sigint() -> None:
    """Python kills itself after its clean-up if the last source text that it ran ended in a KeyboardInterrupt.

    Our imports at exit run source text too, for each dataclass and named tuple, and so make it forget.
    """
    try:  # noqa: SIM105
        exec("raise KeyboardInterrupt")
    except KeyboardInterrupt:
        pass


def _pass_on_if_theirs(error: Exception) -> None:
    try:
        from ...conditioning.exceptions import pass_on_if_theirs
    except Exception:  # this Python cannot load the package at all, which is what the first error says
        return
    pass_on_if_theirs(error)
