"""What a hook saw beside the steps. Saved traces hold these names, so add to them but never rename."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from enum import StrEnum
from numbers import Number
from typing import Any, NamedTuple, Self, get_args

import numpy as np


class Sign(StrEnum):
    """A kind of evidence. The comments say what its value is."""

    ASYMMETRY = "asymmetry"  # |<u, A v> - <A u, v>| over the operator's norm
    UNCONJUGATED = "unconjugated"  # none: the solver treats complex data as real
    INDEFINITE_OPERATOR = "indefinite_operator"  # p^H A p
    INDEFINITE_INNER = "indefinite_inner"  # a squared norm below zero
    RELATIVE_RESIDUAL = "relative_residual"  # ||b - Ax|| / ||b||, from the solver's own numbers
    MONITOR_FAULT = "monitor_fault"  # none
    # What a solver said as it gave up
    SOLVER_BREAKDOWN = "solver_breakdown"  # none: its recurrence could not go on
    CONDITION_LIMIT = "condition_limit"  # its estimate of the condition number, which passed its limit
    SINGULAR_SHIFT = "singular_shift"  # none: A - sigma M could not be factored
    CONVERGED_PAIRS = "converged_pairs"  # how many
    NORMAL_RESIDUAL = "normal_residual"  # its own ||A^H r|| / (||A|| ||r||)
    # Checks of the operands; `Settings.culprit` says which failed
    NOT_REPEATABLE = "not_repeatable"  # the relative difference of two products with one vector; noted even if 0
    NOT_LINEAR = "not_linear"  # the relative defect of A (u + c v) = A u + c A v
    REAL_LINEAR = "real_linear"  # none: that defect is there only for a complex c
    OPERATOR_GAIN = "operator_gain"  # the size of A, or of A over M
    SCALING = "scaling"  # the largest norm of a column over the smallest
    LIKENESS = "likeness"  # see verification.linear.likeness
    CONSTANT_NULL_VECTOR = "constant_null_vector"  # none
    # Checks of a linear solve
    TRUE_RESIDUAL = "true_residual"  # ||b - Ax|| / ||b||, from a product with the returned x
    FIRST_RESIDUAL = "first_residual"  # over ||b||, where the tolerance was relative to it; rtol includes it
    ROUNDING_FLOOR = "rounding_floor"  # eps || |A| |x| || / ||b||
    NULL_SHARE = "null_share"  # of ||b||, along a null vector of A^H; 0 if a search found none
    COLUMN_COSINE = "column_cosine"  # the largest of a least squares residual with a column
    REDUCIBLE = "reducible"  # the share of ||b|| that a better x takes out of that residual, at least
    # Checks of an eigensolve
    PAIR_RESIDUAL = "pair_residual"  # the largest ||A x - value M x||, relative to the matrices
    PAIRS_CHECKED = "pairs_checked"  # how many that covers
    LOOSE_RESIDUAL = "loose_residual"  # the largest residual over the largest returned value
    TOLERANCE_SCALE = "tolerance_scale"  # the factor that makes the tolerance of `Settings.test` relative
    VECTOR_COSINE = "vector_cosine"  # the largest between two returned vectors
    OFF_THE_AXIS = "off_the_axis"  # how far the real parts of the returned values are from Arnoldi's Ritz values
    VALUE_CONDITION = "value_condition"  # the worst of a returned value, in the projected matrix
    VALUE_ERROR = "value_error"  # its estimated error, over the largest returned value
    SEARCH_STEPS = "search_steps"  # the products that the search for a missed value took
    MISSED = "missed"  # the real part of a missed eigenvalue or singular value, or of a bound on it
    MISSED_IMAGINARY = "missed_imaginary"
    MISSED_COPY = "missed_copy"  # the returned value that it repeats or clusters with
    MISSED_ZERO = "missed_zero"  # none: it is zero, as far as the search could tell
    THRESHOLD = "threshold"  # the call wanted every value up to this one
    OUTRANKED = "outranked"  # the real part of the returned value that it should have displaced

    @classmethod
    def _missing_(cls, value: object) -> Self:
        """A saved trace may hold names that no rule here knows, and must lose none of them."""
        unknown = str.__new__(cls, str(value))
        unknown._name_ = unknown._value_ = str(value)
        return unknown


class Evidence(NamedTuple):
    step: int
    value: float


@dataclass(slots=True)
class Settings:
    """The scalar options of a solve, under the solver's own names. None means not given, or not known."""

    # Eigensolvers
    k: int | None = None
    ncv: int | None = None
    which: str | None = None
    sigma: float | str | None = None  # a complex one as text
    mode: str | None = None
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
    btol: float | None = None
    complex_symmetric: bool | None = None  # the solver takes A for its transpose, not its adjoint
    calc_var: bool | None = None
    reference: float | None = None  # the residual column over this is the relative residual
    # Limits
    max_restarts: int | None = None
    maxiter: int | None = None
    iter_lim: int | None = None
    capped: bool | None = None  # the caller set the limit
    # The call
    inner: bool | None = None  # it is a step of an outer iteration, which may stop it early
    excused: bool | None = None  # that iteration converged, in spite of this solve's faults
    opaque: bool | None = None  # applying an operand runs the user's code
    preconditioned: bool | None = None
    generalized: bool | None = None
    start_given: bool | None = None
    culprit: str | None = None  # the operand that failed a check
    unchecked: str | None = None  # what ended the checks early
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
    inner_solves: int | None = None  # those of its preconditioner, which have no run of their own
    unknown: dict[str, Any] = field(default_factory=dict)  # kept for saving; no rule reads them

    def take(self, values: Mapping[str, Any]) -> None:
        """Set options by name. One with a name or a type that is not known here goes to `unknown`."""
        for name, value in values.items():
            if isinstance(value, _TYPES.get(name, ())):
                setattr(self, name, value)
            else:
                self.unknown[name] = value

    def take_arguments(self, arguments: Mapping[str, Any], names: Iterable[str]) -> None:
        """Set options from a call's arguments. A number counts by its value, whatever its type: 20.0 is 20."""
        for name in names:
            if (value := _scalar(arguments.get(name), whole=float not in _TYPES[name])) is not None:
                self.take({name: value})

    @property
    def limit(self) -> int | None:
        """On the iterations, whatever the solver calls it."""
        return self.maxiter or self.iter_lim or self.max_restarts

    def by_name(self) -> dict[str, Any]:
        return {name: value for name in _TYPES if (value := getattr(self, name)) is not None} | self.unknown


_TYPES = {
    option.name: (*kinds, int) if float in kinds else kinds
    for option in fields(Settings)
    if option.name != "unknown" and (kinds := get_args(option.type))
}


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
