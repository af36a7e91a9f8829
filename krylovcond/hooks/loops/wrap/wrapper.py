"""`Monitor.wrap`: call a function with stand-ins among its arguments, and pass on all that it gives."""

import dis
import functools
import inspect
import threading
from collections.abc import Callable, Generator, Sequence
from itertools import pairwise
from types import CodeType, FunctionType, GeneratorType, MethodType
from typing import Any

from ....conditioning.exceptions import error_text
from ....conditioning.space import Space
from ....recording.callsite import hide_our_frames
from ....recording.lifecycle import ending, inside_on_step
from ....recording.observer import Observer
from ...interception.private_module import own_code
from ..arrays.transforms import snapshot, uncompiled
from ..runs import Declaration, Runs
from .call import WatchedCall
from .product_log import MOST_KEPT
from .stand_ins import StandIn
from .values import as_array, is_numeric, shape_of


class _Running(threading.local):
    def __init__(self) -> None:
        self.calls: set[tuple[int, int]] = set()  # the ids of a function and of an observer


_running = _Running()
_ROUTINES = (FunctionType, MethodType)


def wrap(runs: Runs, f: Any, method: str | None, purpose: str | None) -> Any:
    if isinstance(f, staticmethod | classmethod):
        return type(f)(wrap(runs, f.__func__, method, purpose))
    if not callable(f):
        raise TypeError(f"wrap needs a function, got {type(f).__name__}")
    require_one_process(runs.space)

    def watched(*args: Any, **keywords: Any) -> Any:
        outer = runs.declared or Declaration()
        label = outer.label or getattr(f, "__qualname__", None) or getattr(_unbound(f)[0], "__qualname__", None)
        declared = Declaration(method or outer.method, label, outer.dtype, purpose=purpose or outer.purpose)
        function, first, named = _unbound(f)
        try:
            call = uncompiled(watched_call)
            return call(function, function, [runs.observer], runs.space, declared, (*first, *args), named | keywords)
        except BaseException:
            hide_our_frames()
            raise

    return functools.update_wrapper(watched, f, updated=() if isinstance(f, type) else functools.WRAPPER_UPDATES)


def require_one_process(space: Space) -> None:
    """Each rank would read the call by its own rows alone, and they might disagree."""
    if space.comm is not None:
        raise ValueError("wrap cannot watch vectors that are spread over MPI ranks: use audit, observe or operator")


def _unbound(f: Any) -> tuple[Any, tuple[Any, ...], dict[str, Any]]:
    """The function behind a partial, a method or a callable object, and the arguments that those add."""
    if type(f) is functools.partial:
        function, first, named = _unbound(f.func)
        return function, (*first, *f.args), named | f.keywords
    if type(f) is MethodType:
        return f.__func__, (f.__self__,), {}
    if type(method := inspect.getattr_static(type(f), "__call__", None)) is FunctionType:
        return method, (f,), {}
    return f, (), {}


def watched_call(
    function: Any,
    own: Callable[..., Any],
    observers: Sequence[Observer],
    space: Space,
    declared: Declaration,
    args: tuple[Any, ...],
    keywords: dict[str, Any],
) -> Any:
    """Return ``own(*args, **keywords)``. That is ``function``, or its own code if it has been redirected here."""
    # A function that calls itself, or is wrapped twice, is still one run.
    observers = [observer for observer in observers if (id(function), id(observer)) not in _running.calls]
    if not observers or inside_on_step():
        return own(*args, **keywords)
    inner = inspect.unwrap(function)
    code = own_code(inner) if type(inner) is FunctionType else None
    names = [*(code.co_varnames[: code.co_argcount] if code else ())][: len(args)]
    names += [f"args[{index}]" for index in range(len(names), len(args))]
    arguments = dict(zip(names, args, strict=True)) | keywords
    call = WatchedCall(observers, space, declared, arguments)
    if code is None or type(function) is not FunctionType or _asks_for_exact_types(code, inner.__globals__):
        # Compiled code may refuse any stand-in but that of a plain function.
        arguments = {n: call.stand_in(n, v) if type(v) in _ROUTINES else v for n, v in arguments.items()}
    elif not hasattr(function, "_torchdynamo_orig_callable"):  # torch.compile would take the stand-ins apart
        call.stand_in_for_attributes()
        arguments = {name: call.stand_in(name, value) for name, value in arguments.items()}
    placed = [arguments[name] if name not in keywords else value for name, value in zip(names, args, strict=True)]

    def invoke() -> Any:
        try:
            return own(*placed, **{key: arguments[key] for key in keywords})
        except Exception as error:
            if StandIn.__name__ not in error_text(error) or call.log.operators:
                raise
        return own(*args, **keywords)  # it has refused a stand-in by name, before its first product

    running = {(id(function), id(observer)) for observer in observers}
    try:
        _running.calls |= running
        result = call.run(invoke)
    except BaseException as error:
        call.end({}, ending(error))
        raise
    finally:
        _running.calls -= running
    if type(result) is not GeneratorType:
        call.end({"result": result})
        return result
    generator = _watched_generator(result, call, observers)
    generator.__name__, generator.__qualname__ = result.__name__, result.__qualname__  # type: ignore[attr-defined]
    return generator


def _asks_for_exact_types(code: CodeType, names: dict[str, Any]) -> bool:
    """Whether the function, or a helper from its module, may test ``type(A)``, which no stand-in can pass."""
    helpers = (names.get(name) for name in code.co_names)
    codes = [own_code(each) for each in helpers if type(each) is FunctionType and each.__globals__ is names]
    return any(map(_takes_a_type, (code, *codes)))


@functools.lru_cache(maxsize=1024)
def _takes_a_type(code: CodeType) -> bool:
    """``type(x).__name__``, as in a message, does not count."""
    used = [each for each in dis.get_instructions(code) if each.opname.startswith("LOAD_")]
    later = [*(each.argval for each in used[2:]), None]
    parameters = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    return any(
        (one.opname, one.argval) == ("LOAD_GLOBAL", "type") and other.argval in parameters and then != "__name__"
        for (one, other), then in zip(pairwise(used), later, strict=False)
    )


class _Yields:
    """The latest value, and the sequences that the earlier ones form: a loop may yield each vector and coefficient."""

    def __init__(self) -> None:
        self.results: dict[str, Any] = {}
        self._sequences: dict[int, list[Any] | None] = {}
        self._bytes = 0

    def add(self, value: Any) -> None:
        self.results["yielded"] = value
        for place, part in enumerate(value if isinstance(value, tuple) else (value,)):
            sequence, name = self._sequences.setdefault(place, []), f"yields[{place}]"
            is_number = isinstance(part, float | complex) or is_numeric(part) or hasattr(part, "dtype")
            if sequence is None or not is_number:
                continue
            if self._bytes > MOST_KEPT or (sequence and shape_of(part) != sequence[0].shape):
                self._sequences[place] = None
                self.results.pop(name, None)
            else:
                sequence.append(snapshot(as_array(part)))
                self._bytes += sequence[-1].nbytes
                self.results[name] = sequence


def _watched_generator(
    generator: Generator[Any, Any, Any], call: WatchedCall, observers: Sequence[Observer]
) -> Generator[Any, Any, Any]:
    """``yield from``, with a look at each value."""
    yields, advance = _Yields(), generator.__next__

    def update(final: bool) -> None:
        if not call.over:
            (call.end if final else call.preview)(yields.results)

    try:
        for observer in observers:
            observer.pending[update] = None
        while True:
            try:
                value = call.run(advance)
            except StopIteration as stop:
                yields.results = {"result": stop.value} | yields.results
                return stop.value
            except BaseException as error:
                call.end({}, ending(error))
                raise
            if not call.over:
                call.guard(yields.add, value)
            try:
                advance = functools.partial(generator.send, (yield value))
            except GeneratorExit:
                call.run(generator.close)
                raise
            except BaseException as error:
                advance = functools.partial(generator.throw, error)
    finally:
        for observer in observers:
            observer.pending.pop(update, None)
        call.end(yields.results)
