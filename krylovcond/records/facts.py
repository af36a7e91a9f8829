"""What the hooks and the checks found. Saved traces hold these names, so add to them but never rename."""

from enum import StrEnum
from typing import NamedTuple, Self


class Fact(StrEnum):
    """A kind of evidence. The comments say what number goes with it."""

    ASYMMETRY = "asymmetry"  # |<u, A v> - <A u, v>| over the operator's norm
    UNCONJUGATED = "unconjugated"  # none: the solver treats complex data as real
    INDEFINITE_OPERATOR = "indefinite_operator"  # p^H A p
    INDEFINITE_INNER = "indefinite_inner"  # a squared norm below zero
    RELATIVE_RESIDUAL = "relative_residual"  # ||b - Ax|| / ||b||, from the solver's own numbers
    MONITOR_FAULT = "monitor_fault"  # none
    UNWATCHED = "unwatched"  # none: sampling passed over the solve, which then failed
    # What a solver said as it gave up
    SOLVER_BREAKDOWN = "solver_breakdown"  # none: its recurrence could not go on
    CONDITION_LIMIT = "condition_limit"  # its estimate of the condition number, which passed its limit
    SINGULAR_SHIFT = "singular_shift"  # none: A - sigma M could not be factored
    CONVERGED_PAIRS = "converged_pairs"  # how many
    ERROR_AT_LIMIT = "error_at_limit"  # its estimate of its vector's relative error, if it has no status to give
    NORMAL_RESIDUAL = "normal_residual"  # its own ||A^H r|| / (||A|| ||r||)
    # Checks of the operands; `Record.faulty_operand` says which failed
    NOT_REPEATABLE = "not_repeatable"  # the relative difference of two products with one vector; noted even if 0
    NOT_LINEAR = "not_linear"  # the relative defect of A (u + c v) = A u + c A v
    REUSED_OUTPUT = "reused_output"  # none: two products came back in one array
    REAL_LINEAR = "real_linear"  # none: that defect is there only for a complex c
    OPERATOR_GAIN = "operator_gain"  # the size of A, or of A over M
    SCALING = "scaling"  # the largest norm of a column over the smallest
    LIKENESS = "likeness"  # see verification.linear.likeness
    CONSTANT_NULL_VECTOR = "constant_null_vector"  # none
    # Checks of a linear solve
    TRUE_RESIDUAL = "true_residual"  # ||b - Ax|| / ||b||, from a product with the returned x
    FIRST_RESIDUAL = "first_residual"  # over ||b||, where the tolerance was relative to it
    START_NORM = "start_norm"  # ||x||, where the solver took no step
    ROUNDING_FLOOR = "rounding_floor"  # eps || |A| |x| || / ||b||
    NULL_SHARE = "null_share"  # of ||b||, along a null vector of A^H; 0 if a search found none
    COLUMN_COSINE = "column_cosine"  # the largest of a least squares residual with a column
    REDUCIBLE = "reducible"  # the share of ||b|| that a better x takes out of that residual, at least
    SCALED_RESIDUAL = "scaled_residual"  # the relative residual with each row divided by its size
    JACOBI_STEP = "jacobi_step"  # the residual divided by the diagonal, over ||x||
    ERROR_ESTIMATE = "error_estimate"  # ||e|| / ||x + e||, for an approximate solution of A e = b - A x
    HOLDING_ROWS = "holding_rows"  # how many rows hold all but a thousandth of ||b||
    FIRST_HOLDING_ROW = "first_holding_row"  # counted from 0, over all ranks
    LAST_HOLDING_ROW = "last_holding_row"
    ROW_RATIO = "row_ratio"  # the size of those rows of A over that of the others
    # Checks of an eigensolve
    PAIR_RESIDUAL = "pair_residual"  # the largest ||A x - value M x||, relative to the matrices
    PAIRS_CHECKED = "pairs_checked"  # how many that covers
    LOOSE_RESIDUAL = "loose_residual"  # the largest residual over the largest returned value
    TOLERANCE_SCALE = "tolerance_scale"  # the factor that makes the tolerance of `Call.test` relative
    VECTOR_COSINE = "vector_cosine"  # the largest between two returned vectors
    OFF_THE_AXIS = "off_the_axis"  # how far the real parts of the returned values are from Arnoldi's Ritz values
    VALUE_CONDITION = "value_condition"  # the worst of a returned value, in the projected matrix
    VALUE_BAR = "value_bar"  # the widest error bar of a returned value; ERROR_ESTIMATE is that over the largest value
    VALUE_ERROR = "value_error"  # that ratio, if a second computation gave the bars
    RETURNED_LOW = "returned_low"  # the least real part of a returned value
    RETURNED_HIGH = "returned_high"
    SEEN_LOW = "seen_low"  # and of any Ritz value, as an eigenvalue of the problem
    SEEN_HIGH = "seen_high"
    TIED_VALUE = "tied_value"  # the real part of the last returned value, if another is wanted as much
    TIED_RIVAL = "tied_rival"  # that of the other
    DECOUPLED_VECTORS = "decoupled_vectors"  # how many live only on rows with nothing off the diagonal
    DECOUPLED_VALUE = "decoupled_value"  # the value of the first
    SEARCH_STEPS = "search_steps"  # the products that the search for a missed value took
    MISSED = "missed"  # the real part of a missed eigenvalue or singular value, or of a bound on it
    MISSED_IMAGINARY = "missed_imaginary"
    MISSED_COPY = "missed_copy"  # the returned value that it repeats or clusters with
    MISSED_ZERO = "missed_zero"  # none: it is zero, as far as the search could tell
    THRESHOLD = "threshold"  # the call wanted every value up to this one
    OUTRANKED = "outranked"  # the real part of the returned value that it should have displaced
    # What an audit was given
    AUDITED_BASIS = "audited_basis"  # how many vectors
    UNUSED_VECTORS = "unused_vectors"  # how many at the end belong to no step
    REPAIRED = "repaired"  # none: the basis was orthonormalized after the loop had made it
    UNTESTED_STEPS = "untested_steps"  # how many were off, where rounding could explain any error
    AUDITED_VECTORS = "audited_vectors"  # none: A, its products or the columns were there too
    AUDITED_COEFFICIENTS = "audited_coefficients"  # none
    ORTHOGONALITY_ERROR = "orthogonality_error"  # ||I - V^H V|| in the 2-norm
    COLUMNS_CONDITION = "columns_condition"  # that of the columns that Gram-Schmidt was given
    # The first slip of each kind in a loop, with its relative error
    NOT_NORMALIZED = "not_normalized"
    WRONG_PROJECTION = "wrong_projection"
    WRONG_COEFFICIENT = "wrong_coefficient"
    # The earliest one's `verification.results.Slip`. Its `Mistake` is evidence too, under its own name.
    SLIP_ROUNDING = "slip_rounding"  # the error that rounding explains
    SLIP_OF_A_DIRECTION = "slip_of_a_direction"  # none: its vectors are CG's search directions
    SLIP_VECTOR = "slip_vector"
    SLIP_OTHER = "slip_other"
    SLIP_COSINE = "slip_cosine"
    SLIP_VALUE = "slip_value"
    SLIP_VALUE_IMAGINARY = "slip_value_imaginary"
    SLIP_RIGHT = "slip_right"
    SLIP_RIGHT_IMAGINARY = "slip_right_imaginary"

    @classmethod
    def _missing_(cls, value: object) -> Self:
        """A saved trace may hold names that no rule here knows, and must lose none of them."""
        unknown = str.__new__(cls, str(value))
        unknown._name_ = unknown._value_ = str(value)
        return unknown


class Evidence(NamedTuple):
    step: int
    value: float
