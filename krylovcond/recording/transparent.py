"""A ``with`` block that the program's exceptions pass through untouched."""

import functools
from collections.abc import Callable, Generator, Iterator
from types import TracebackType
from typing import Any, Generic, ParamSpec, TypeVar, cast

P = ParamSpec("P")
T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


class TransparentBlock(Generic[T]):
    def __init__(self, make: Callable[[], Iterator[T]]) -> None:
        self._make, self._generator = make, cast("Generator[T, None, None]", make())

    def __enter__(self) -> T:
        return next(self._generator)

    def __exit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> None:
        if error is None:
            next(self._generator, None)
            return
        try:
            self._generator.throw(error)
        except BaseException as raised:
            # A generator turns a StopIteration into a RuntimeError.
            if raised is not error and not (isinstance(error, StopIteration) and raised.__cause__ is error):
                raise
        BaseException.with_traceback(error, traceback)

    def __call__(self, function: F) -> F:
        @functools.wraps(function)
        def run_in_block(*arguments: Any, **keywords: Any) -> Any:
            with TransparentBlock(self._make):
                return function(*arguments, **keywords)

        return cast("F", run_in_block)


def transparent_block(generator: Callable[P, Iterator[T]]) -> Callable[P, TransparentBlock[T]]:
    """`contextlib.contextmanager`, which we cannot use around the program's code.

    That one assigns to the exception's ``__traceback__``, and a frozen dataclass answers with an error of its own.
    """

    @functools.wraps(generator)
    def make(*arguments: P.args, **keywords: P.kwargs) -> TransparentBlock[T]:
        return TransparentBlock(functools.partial(generator, *arguments, **keywords))

    return make
