"""One action for each cause, which each library puts in its own options. Other tests run the retries."""

import pickle

import pytest

from krylovcond.diagnosis.remedies import advise, general, libraries, petsc, scipy
from krylovcond.diagnosis.remedies.actions import Action, Change
from krylovcond.diagnosis.remedies.planner import plan
from krylovcond.records import Call, Record
from krylovcond.records.catalogue import SOLVERS


def record_of(solver, **options):
    entry = SOLVERS[solver]
    return Record(entry.method, entry.purpose, solver, size=1000, call=Call(**options))


@pytest.mark.parametrize(
    ("cause", "options", "action", "expected"),
    [
        (
            "stagnation",
            {"restart": 20},
            Action(Change.LONGER_CYCLE, 500, steps=20_000, cycles=40),
            {"gmres": {"restart": 500, "maxiter": 40}, "ksp.gmres": {"ksp_gmres_restart": 500, "ksp_max_it": 20_000}},
        ),
        (
            "singular_shift",
            {"sigma": 2.0},
            Action(Change.MOVE_SHIFT, shift=2 - 2e-6),
            {"eigs": {"sigma": 2 - 2e-6}, "eps.krylovschur": {"eps_target": 2 - 2e-6}},
        ),
        (
            "bad_preconditioner",
            {"preconditioned": True, "maxiter": 10_000},
            Action(Change.PRECONDITIONER, preconditioner="none"),
            {"cg": {"M": None}, "ksp.cg": {"pc_type": "none"}},
        ),
    ],
)
def test_two_libraries_get_one_action_in_their_own_options(cause, options, action, expected):
    for solver, keywords in expected.items():
        record = record_of(solver, **options)
        assert plan(cause, record) == action == pickle.loads(pickle.dumps(action))
        assert advise(cause, record).retry.options == keywords


@pytest.mark.parametrize(("limit", "expected"), [(5, {"ncv": 100, "maxiter": 500}), (3000, {"ncv": 100})])
def test_repeated_retries_do_not_raise_arpacks_limit_without_end(limit, expected):
    record = record_of("eigsh", ncv=20, maxiter=limit, capped=True)
    assert advise("out_of_iterations", record).retry.options == expected


def test_a_library_without_retries_has_an_action_all_the_same():
    record = record_of("pyamg.gmres", restart=20)
    assert plan("stagnation", record).change is Change.LONGER_CYCLE
    assert advise("stagnation", record).retry is None


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_cause_has_a_remedy_even_if_the_run_has_no_steps(solver):
    for cause in general.HINTS["any"]:
        assert advise(cause, record_of(solver)).text.endswith("."), cause


def test_no_hint_is_filed_under_a_misspelt_solver_or_cause():
    solvers = set(SOLVERS) | {entry.family for entry in SOLVERS.values()}
    assert {*scipy.HINTS, *libraries.HINTS} <= solvers
    tables = [table for module in (general, scipy, petsc, libraries) for table in module.HINTS.values()]
    assert {cause for table in tables for cause in table} == {*general.HINTS["any"], "direct_solve"}
