"""What a hook saw beside the steps. Saved traces hold these names, so add to them but never rename."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from enum import StrEnum
from typing import Any, NamedTuple, Self, get_args


class Sign(StrEnum):
    """A kind of evidence. The comments say what its value is."""

    ASYMMETRY = "asymmetry"  # |<u, A v> - <A u, v>| over the operator's norm
    UNCONJUGATED = "unconjugated"  # none: the solver treats complex data as real
    INDEFINITE_OPERATOR = "indefinite_operator"  # p^H A p
    INDEFINITE_INNER = "indefinite_inner"  # a squared norm below zero
    RELATIVE_RESIDUAL = "relative_residual"  # ||b - Ax|| / ||b||, from the solver's own numbers
    MONITOR_FAULT = "monitor_fault"  # none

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
    solver: str | None = None  # the engine of svds
    tol: float | None = None
    # Linear solvers
    restart: int | None = None
    inner_m: int | None = None
    m: int | None = None
    shift: float | str | None = None
    damp: float | None = None
    rtol: float | None = None
    # Limits
    maxiter: int | None = None
    iter_lim: int | None = None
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
    unknown: dict[str, Any] = field(default_factory=dict)  # kept for saving; no rule reads them

    def take(self, values: Mapping[str, Any]) -> None:
        """Set options by name. One with a name or a type that is not known here goes to `unknown`."""
        for name, value in values.items():
            if isinstance(value, _TYPES.get(name, ())):
                setattr(self, name, value)
            else:
                self.unknown[name] = value

    def by_name(self) -> dict[str, Any]:
        return {name: value for name in _TYPES if (value := getattr(self, name)) is not None} | self.unknown


_TYPES = {
    option.name: (*kinds, int) if float in kinds else kinds
    for option in fields(Settings)
    if option.name != "unknown" and (kinds := get_args(option.type))
}
