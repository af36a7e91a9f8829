"""A matrix with the account of how its file was read, and the choice among several in one file."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from numpy.typing import NDArray

from .refusals import no_single_matrix, quoted

Array = NDArray[Any]  # as in conditioning/, which would bring in scipy.linalg and a tenth of a second


class Reading(NamedTuple):
    matrix: Any
    form: str
    notes: tuple[str, ...] = ()
    """What had to be assumed, and how the user can override it."""

    def of(self, part: str, name: str) -> "Reading":
        return self._replace(form=f"{self.form}, {part} {quoted(name)}")


class Variable(NamedTuple):
    shape: tuple[int, ...]
    read: Callable[[], Any]


def read_variable(variables: Mapping[str, Variable], name: str | None, form: str) -> Reading:
    sizes = {key: variable.shape for key, variable in variables.items()}
    if name is not None:
        chosen = [key for key in (name, f"{name}.A", f"Problem.{name}") if key in sizes][:1]
    elif "Problem.A" in sizes:
        chosen = ["Problem.A"]
    else:  # scalars and vectors saved beside one matrix leave no doubt
        chosen = [key for key, shape in sizes.items() if sum(size > 1 for size in shape) > 1]
        chosen = chosen or [key for key, shape in sizes.items() if math.prod(shape) > 1] or list(sizes)
    if len(chosen) != 1:
        raise no_single_matrix(name, chosen or sizes)
    return Reading(variables[chosen[0]].read(), form).of("variable", chosen[0])
