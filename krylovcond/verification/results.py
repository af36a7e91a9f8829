"""What the checks return. A field is None or False where the check did not measure or find it.

Each field has the name of the evidence that it becomes, and `records.facts.Fact` defines them all.
"""

from typing import NamedTuple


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


class EigenpairResult(NamedTuple):
    pair_residual: float | None = None
    pairs_checked: int | None = None
    tolerance_scale: float | None = None
    loose_residual: float | None = None
    vector_cosine: float | None = None
    off_the_axis: float | None = None
    value_condition: float | None = None
    value_error: float | None = None


class SearchResult(NamedTuple):
    search_steps: int
    missed: float | None = None
    outranked: float | None = None
    threshold: float | None = None
    missed_imaginary: float | None = None
    missed_zero: bool = False
    missed_copy: float | None = None


Result = OperatorResult | SolutionResult | EigenpairResult | SearchResult
