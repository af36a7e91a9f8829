"""Leave out of a report whatever cannot be computed from a trace's values, as in a damaged file."""

from collections.abc import Callable
from typing import ParamSpec, TypeVar

from ..conditioning.exceptions import pass_on_if_theirs
from ..conditioning.quiet import quiet

P = ParamSpec("P")
R = TypeVar("R")


@quiet
def unless_damaged(work: Callable[P, R], *arguments: P.args, **keywords: P.kwargs) -> R | None:
    try:
        return work(*arguments, **keywords)
    except Exception as error:
        pass_on_if_theirs(error)
        return None
