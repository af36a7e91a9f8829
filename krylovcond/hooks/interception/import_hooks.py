"""Act once a module has been imported, without importing it.

Every process under `krylovcond run` loads this file as it starts, so it imports only what Python already has.
"""

import _thread
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Sequence
    from importlib.machinery import ModuleSpec
    from types import FrameType, ModuleType
    from typing import Any

_PACKAGE = __name__.partition(".")[0]
_waits: "list[Wait]" = []


class Wait:
    """Calls ``action``, which must not raise, once the module is fully imported: at once, if it already is."""

    def __init__(self, name: str, action: "Callable[[], object]") -> None:
        self.name, self._action = name, action

    def begin(self) -> None:
        _waits.append(self)
        module = sys.modules.get(self.name)
        if module is not None and not _after_import(getattr(module, "__spec__", None), self.imported):
            self._act()
        elif _finder not in sys.meta_path:
            sys.meta_path.insert(0, _finder)

    def cancel(self) -> bool:
        """Stop waiting, and say whether the action was still to come."""
        try:
            _waits.remove(self)
        except ValueError:
            return False
        if not _waits and _finder in (sys.meta_path or ()):  # None as Python shuts down
            if _thread._count():  # another thread may be walking the list, and would skip a finder
                sys.meta_path = [finder for finder in sys.meta_path if finder is not _finder]
            else:
                sys.meta_path.remove(_finder)
        return True

    def imported(self) -> None:
        """Act once neither the module's package nor ours is half imported, since the action imports more of both."""
        if self.name not in sys.modules:
            return
        unfinished = None
        frame: FrameType | None = sys._getframe(1)
        while frame is not None:
            spec = frame.f_globals.get("__spec__") if frame.f_code.co_name == "<module>" else None
            if _importing(spec) and spec.name.partition(".")[0] in (_PACKAGE, self.name.partition(".")[0]):  # type: ignore[union-attr]
                unfinished = spec
            frame = frame.f_back
        if not _after_import(unfinished, self.imported):
            self._act()

    def _act(self) -> None:
        if self.cancel():
            parent, _, child = self.name.rpartition(".")
            if parent in sys.modules:  # as the import system is about to do
                vars(sys.modules[parent]).setdefault(child, sys.modules[self.name])
            self._action()


def _importing(spec: object) -> bool:
    return getattr(spec, "_initializing", False) is True


def _after_import(spec: "Any", action: "Callable[[], None]") -> bool:
    """If ``spec`` is being imported, arrange to act when that ends, and return True.

    The only sign of the end is that the import system clears a flag on the spec.
    """
    if not _importing(spec):
        return False
    kind = type(spec)

    def set_attribute(self: "Any", name: str, value: object) -> None:
        if name == "_initializing" and not value:
            self.__class__ = kind
            setattr(self, name, value)  # the class before ours may be another wait's
            action()
        else:
            object.__setattr__(self, name, value)

    spec.__class__ = type(kind.__name__, (kind,), {"__setattr__": set_attribute})
    return _importing(spec)  # another thread may have ended it meanwhile


class _Finder:
    """Lets the other finders find an awaited module, and then wraps its loader."""

    def __init__(self) -> None:
        self._asking: set[tuple[int, str]] = set()  # look-ups under way, since another finder may call this one back

    def find_spec(
        self, name: str, path: "Sequence[str] | None" = None, target: "ModuleType | None" = None
    ) -> "ModuleSpec | None":
        question = _thread.get_ident(), name
        if question in self._asking or all(wait.name != name for wait in tuple(_waits)):
            return None
        self._asking.add(question)
        try:
            specs = (finder.find_spec(name, path, target) for finder in sys.meta_path if hasattr(finder, "find_spec"))
            spec = next(filter(None, specs), None)
        finally:
            self._asking.discard(question)
        if spec is not None and hasattr(spec.loader, "exec_module"):
            spec.loader = _Loader(spec)  # type: ignore[assignment]
        return spec


class _Loader:
    """Stands in for a module's loader until the module runs."""

    def __init__(self, spec: "Any") -> None:
        self._spec, self._loader = spec, spec.loader

    def __getattr__(self, name: str) -> "Any":
        return getattr(object.__getattribute__(self, "_loader"), name)

    def exec_module(self, module: "ModuleType") -> None:
        if self._spec.loader is self:
            self._spec.loader = module.__loader__ = self._loader
        self._loader.exec_module(module)
        for wait in tuple(_waits):
            if wait.name == self._spec.name:
                wait.imported()


_finder = _Finder()
