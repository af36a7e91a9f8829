"""What the checks return. A field is None or False where the check did not measure or find it.

Each field has the name of the evidence that it becomes, and `records.facts.Fact` defines them all.
"""

from enum import StrEnum
from typing import Literal, NamedTuple


class OperatorResult(NamedTuple):
    not_repeatable: float | None = None
    not_linear: float | None = None
    real_linear: bool = False
    asymmetry: float | None = None
    operator_gain: float | None = None
    constant_null_vector: bool = False
    scaling: float | None = None
    likeness: float | None = None


class SolutionResult(NamedTuple):
    true_residual: float | None = None
    rounding_floor: float | None = None
    null_share: float | None = None
    constant_null_vector: bool = False
    column_cosine: float | None = None
    reducible: float | None = None


class ErrorResult(NamedTuple):
    scaled_residual: float | None = None
    jacobi_step: float | None = None
    error_estimate: float | None = None
    holding_rows: float | None = None
    first_holding_row: float | None = None
    last_holding_row: float | None = None
    row_ratio: float | None = None


class EigenpairResult(NamedTuple):
    pair_residual: float | None = None
    pairs_checked: int | None = None
    tolerance_scale: float | None = None
    loose_residual: float | None = None
    vector_cosine: float | None = None
    off_the_axis: float | None = None
    value_condition: float | None = None
    value_error: float | None = None
    value_bar: float | None = None
    error_estimate: float | None = None


class QuestionResult(NamedTuple):
    returned_low: float | None = None
    returned_high: float | None = None
    seen_low: float | None = None
    seen_high: float | None = None
    tied_value: float | None = None
    tied_rival: float | None = None
    decoupled_vectors: int | None = None
    decoupled_value: float | None = None


class SearchResult(NamedTuple):
    search_steps: int
    missed: float | None = None
    outranked: float | None = None
    threshold: float | None = None
    missed_imaginary: float | None = None
    missed_zero: bool = False
    missed_copy: float | None = None


Result = OperatorResult | SolutionResult | ErrorResult | EigenpairResult | QuestionResult | SearchResult


class Mistake(StrEnum):
    """A slip that a loop's numbers can show. Saved traces hold these names as evidence, so never rename one."""

    LEFT_OUT = "slip_left_out"
    SIGN = "slip_sign"
    CONJUGATE_MISSING = "slip_conjugate_missing"
    CONJUGATE_SIDE = "slip_conjugate_side"
    CONJUGATED = "slip_conjugated"  # a whole vector
    IMAGINARY_DROPPED = "slip_imaginary_dropped"
    INTEGER = "slip_integer"
    MODULUS = "slip_modulus"
    DOUBLED = "slip_doubled"
    SQUARED = "slip_squared"
    INDEX = "slip_index"
    TRANSPOSED = "slip_transposed"
    COPY = "slip_copy"  # of an earlier vector
    NOT_DIVIDED = "slip_not_divided"
    DIVIDED_BY_ZERO = "slip_divided_by_zero"
    MULTIPLIED = "slip_multiplied"
    EARLY_NORM = "slip_early_norm"  # of the vector before its projection
    OTHER_NORM = "slip_other_norm"
    CANCELLATION = "slip_cancellation"
    NOT_CONJUGATE = "slip_not_conjugate"  # of CG's search directions
    STEP_LENGTH = "slip_step_length"


class Slip(NamedTuple):
    """A step of a loop that is further from its defining equation than rounding explains. Indices count from 0."""

    code: Literal["not_normalized", "wrong_projection", "wrong_coefficient"]
    error: float  # relative
    mistake: Mistake | None = None
    vector: int | None = None  # the basis vector at fault, or the coefficient's column
    other: int | None = None  # the earlier vector that is still in it, or the coefficient's row
    value: complex | None = None  # the loop's norm or coefficient
    right: complex | None = None
    cosine: float | None = None  # between those two vectors
