"""Each correction of a solver's own outcome, on both sides of its limit."""

import math

import pytest

from krylovcond.diagnosis.outcome import after_all_checks, after_true_residual
from krylovcond.recording.checks.corrections import correct_outcome
from krylovcond.records import Evidence, Fact, Record
from krylovcond.records.catalogue import look_up
from krylovcond.records.run import OFFSET, STRIDE


def ended(solver, outcome, evidence, history=(), **call):
    record = Record(look_up(solver).method, look_up(solver).purpose, solver, outcome=outcome, detail="status")
    for residual in history:
        record.table.extend(residual if place == OFFSET["residual"] else 0.0 for place in range(STRIDE))
    record.evidence = {fact: Evidence(len(history), value) for fact, value in evidence.items()}
    record.describe_call(**call)
    return record


def corrected(record, rule):
    correct_outcome(record, rule)
    return record.outcome


@pytest.mark.parametrize(("residual", "met"), [(0.9e-8, True), (1.1e-8, False), (math.nan, False)])
def test_a_solve_that_gave_up_has_converged_if_it_meets_the_tolerance(residual, met):
    record = ended("bicgstab", "not converged", {Fact.TRUE_RESIDUAL: residual, Fact.SOLVER_BREAKDOWN: 0}, rtol=1e-8)
    assert corrected(record, after_true_residual) == ("converged" if met else "not converged")
    assert record.detail == "status" + ", but the residual meets the tolerance" * met
    assert (Fact.SOLVER_BREAKDOWN in record.evidence) != met


@pytest.mark.parametrize(
    ("test", "residual", "expected"), [("none", 1e-4, "finished"), ("none", 1e-2, "converged"), (None, 1.0, "finished")]
)
def test_only_a_wrong_direct_solve_counts_as_a_claim_of_success(test, residual, expected):
    record = ended("ksp.preonly", "finished", {Fact.TRUE_RESIDUAL: residual}, rtol=1e-5, test=test)
    assert (corrected(record, after_true_residual), record.detail) == (expected, "status")


@pytest.mark.parametrize(
    ("solver", "history", "start_given", "expected"),
    [
        ("gmres", [], False, "finished"),
        ("gmres", [0.9], False, "finished"),
        ("gmres", [1.0], False, "not converged"),
        ("gmres", [5.0, 3.0], True, "finished"),
        ("bicgstab", [5.0, 3.0], False, "not converged"),
        ("bicgstab", [3.0, 5.0], True, "not converged"),
        ("cg", [3.0, 5.0], False, "finished"),
        ("cg", [3.0, math.nan], False, "not converged"),
    ],
)
def test_an_inner_solve_has_finished_unless_it_made_no_progress(solver, history, start_given, expected):
    evidence = {Fact.RELATIVE_RESIDUAL: history[-1]} if history else {}
    record = ended(solver, "not converged", evidence, history, rtol=1e-8, start_given=start_given)
    assert corrected(record, after_all_checks) == "not converged"
    record.describe_call(may_stop_early=True)
    assert corrected(record, after_all_checks) == expected


@pytest.mark.parametrize(("error", "expected"), [(0.9e-4, "finished"), (1.1e-4, "not converged")])
def test_a_solver_with_no_status_needs_half_the_digits(error, expected):
    record = ended("eigsh", "not converged", {Fact.ERROR_AT_LIMIT: error}, tol=1e-8)
    assert corrected(record, after_all_checks) == expected
