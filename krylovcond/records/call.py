"""The description of a call. Saved traces hold its names, so add to them but never rename."""

import math
import sys
from collections.abc import Iterable, Mapping
from numbers import Number
from types import MappingProxyType
from typing import Any, NamedTuple, get_args

import numpy as np


class Call(NamedTuple):
    """The scalar options of a solve, under the solver's own names. None means not given, or not known."""

    # Eigensolvers
    k: int | None = None
    ncv: int | None = None
    which: str | None = None
    sigma: float | str | None = None  # a complex one as text
    mode: str | None = None
    factorable: bool | None = None  # the matrices are arrays, so that the solver can factor them for any shift
    inverse: str | None = None  # the name of an inverse that the caller passed
    constrained: bool | None = None  # the vectors must be orthogonal to some given ones
    lowest_only: bool | None = None  # the caller gets the lowest Ritz pair, and no other
    solver: str | None = None  # the engine of svds
    tol: float | None = None
    # The stopping test, where the call has replaced the solver's usual one: "absolute", "matrix norm",
    # "initial residual", "least initial residual" or "none".
    test: str | None = None
    # Linear solvers
    restart: int | None = None
    inner_m: int | None = None
    m: int | None = None
    shift: float | str | None = None
    damp: float | None = None
    rtol: float | None = None
    atol: float | None = None  # of a least squares solver; others' is folded into rtol
    absolute: bool | None = None  # that atol was the looser of the two
    btol: float | None = None
    complex_symmetric: bool | None = None  # the solver takes A for its transpose, not its adjoint
    calc_var: bool | None = None
    reference: float | None = None  # the residual column over this is the relative residual
    # Limits
    max_restarts: int | None = None
    maxiter: int | None = None
    iter_lim: int | None = None
    limit_counts_steps: bool | None = None  # where it would otherwise count cycles
    capped: bool | None = None  # the caller set the limit
    # The call
    nested: bool | None = None  # it is a step of an outer iteration, which may stop it early
    inverts_shift: bool | None = None  # it failed while it applied inv(A - sigma M) for an eigensolver
    may_stop_early: bool | None = None  # that iteration needs only some progress from it
    opaque: bool | None = None  # applying an operand runs the user's code
    preconditioned: bool | None = None
    generalized: bool | None = None
    tests_preconditioned: bool | None = None  # its tolerance is of M r, which stands for the error
    start_given: bool | None = None
    verified: bool | None = None  # the caller asked for every check
    purpose: str | None = None  # of a loop, as its user declared it: "eigen", "solve" or "function"
    # Shapes
    rows: int | None = None
    columns: int | None = None
    block: int | None = None
    given_columns: int | None = None  # of a Gram-Schmidt basis, before its first step
    # PETSc and SLEPc
    prefix: str | None = None
    pc: str | None = None
    st: str | None = None
    norm: str | None = None
    gram_schmidt: str | None = None
    refinement: str | None = None
    reorthog: str | None = None
    unknown: Mapping[str, Any] = MappingProxyType({})  # from a saved trace, and kept for saving; no rule reads them

    @property
    def limit(self) -> int | None:
        """On the iterations, whatever the solver calls it."""
        return self.maxiter or self.iter_lim or self.max_restarts


_TYPES = {
    name: (*kinds, int) if float in kinds else kinds
    for name, annotation in Call.__annotations__.items()
    if name != "unknown" and (kinds := get_args(annotation))
}


def is_option(name: str, value: object) -> bool:
    """Whether a `Call` has a field of this name that takes this value."""
    fits = not isinstance(value, int) or abs(value) <= sys.float_info.max  # the rules do arithmetic with floats
    return fits and isinstance(value, _TYPES.get(name, ()))


def options_among(arguments: Mapping[str, Any], names: Iterable[str]) -> dict[str, Any]:
    """The named arguments, as fields of a `Call`. A number counts by its value, whatever its type: 20.0 is 20."""
    given = ((name, value) for name in names if (value := arguments.get(name)) is not None)
    scalars = ((name, _scalar(value, whole=float not in _TYPES[name])) for name, value in given)
    return {name: value for name, value in scalars if is_option(name, value)}


def _scalar(value: Any, *, whole: bool) -> int | float | str | None:
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    if isinstance(value, str | complex | np.complexfloating):
        return str(value)
    if not isinstance(value, Number):
        return None
    if isinstance(value, int):
        return int(value)
    number = float(value)  # type: ignore[arg-type]
    if not whole:
        return number
    return math.ceil(number) if math.isfinite(number) else None
