"""What the verdict and the summary say of real solves, in text and in HTML alike."""

import contextlib
import dataclasses
import html
import re

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import newton_krylov
from scipy.sparse.linalg import ArpackNoConvergence, bicgstab, cg, eigsh, gmres, lgmres, minres, svds
from support import finding, random_array

import krylovcond as kc
from krylovcond.methods import gallery, lanczos
from krylovcond.report.page import html_page
from krylovcond.report.text import report_runs

A, B = gallery.laplacian(14, 15), random_array(0, 210)


def as_text(records):
    return " ".join(report_runs(records, {}).split())


def as_html(records):
    body = html_page(records, {}, "").rpartition("</style>")[2]
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", body)).split())


@pytest.fixture(params=[as_text, as_html])
def words(request):
    return lambda traces: request.param([getattr(trace, "_record", trace) for trace in traces])


def solved(*calls, **options):
    with kc.watch(**options) as monitor:
        for call in calls:
            with contextlib.suppress(ArpackNoConvergence):
                call()
    return monitor.traces


@pytest.mark.parametrize("repeats", [1, 2])
@pytest.mark.parametrize(
    ("call", "verdict", "code"),
    [
        (lambda: gmres(A, B, restart=5, maxiter=1), "NOT CONVERGED", "out_of_iterations"),
        (lambda: bicgstab(A, B, maxiter=5), "NOT CONVERGED", "out_of_iterations"),
        (lambda: eigsh(A, 2, which="SA", v0=B, maxiter=1), "NOT CONVERGED", "out_of_iterations"),
        (lambda: cg(A, B, M=A), "SLOWED", "bad_preconditioner"),
    ],
)
def test_a_note_that_explains_the_solve_comes_first(words, call, verdict, code, repeats):
    traces = solved(*[call] * repeats)
    report, cause = words(traces), finding(traces[0], code)
    assert cause.severity == "info"
    assert re.match(rf"{verdict}: (2 of 2 runs \(1 call site\), with )?{code}", report)
    assert report.index(cause.remedy) == report.index("Remedy: ") + len("Remedy: ")
    assert cause.message in report
    assert "no fault seen" not in report.lower()


def test_a_site_that_gave_up_keeps_its_remedy_behind_a_screen_of_faults(words):
    monitor = kc.Monitor()
    lanczos(gallery.strakos(), np.ones(48), 25, monitor=monitor)
    faulty = [dataclasses.replace(monitor.trace._record, call_site=f"a.py:{line}") for line in range(20)]
    (capped,) = solved(lambda: cg(A, B, maxiter=5))
    assert capped.findings[0].remedy in words([*faulty, capped])


def test_a_failure_with_no_stored_finding_is_still_a_failure(words):
    (trace,) = solved(lambda: cg(A, B, maxiter=5))
    trace._record.findings = []
    assert words([trace]).startswith("NOT CONVERGED: the solver gave up")


def test_consequences_are_folded_under_their_cause(words):
    (trace,) = solved(lambda: cg(A - sparse.diags_array(A @ np.ones(210)), B + 1, maxiter=300))
    (root, *others), report = trace.findings, words([trace])
    assert report.startswith("ERROR: singular_system Checks")
    assert others
    assert all(report.index(f"It leads to {each.code}") > report.index(root.remedy) for each in others)
    assert all(each.message in report for each in others)
    assert report.count("Remedy:") == 1


@pytest.mark.parametrize("repeats", [1, 3])
@pytest.mark.parametrize(
    ("call", "verify", "said"),
    [
        (lambda: cg(A, B), "auto", r"residual \S+ confirmed"),
        (lambda: cg(A, B), False, "true residual not checked: pass verify=True"),
        (lambda: eigsh(A, 2, v0=B), "auto", "not checked for missed eigenvalues: pass verify=True"),
        (lambda: eigsh(A, 2, v0=B), True, r"no missed eigenvalue found in \d+ steps"),
    ],
)
def test_the_verdict_says_what_was_checked(words, call, verify, said, repeats):
    report = words(solved(*[call] * repeats, verify=verify))
    assert re.match(rf"No fault seen.{{0,40}} Checks: .{{0,50}}{said}" + r" \(3 runs\)" * (repeats > 1), report)
    assert not re.search(r"\b(ok|correct|right|accurate|healthy|passed)\b", report, re.IGNORECASE)


def test_a_site_quotes_its_worst_answer_and_counts_faulty_runs_apart(words):
    true = []
    with kc.watch() as monitor:
        for penalty in (1e3, 0, 1e8, 0, 1e4):
            stiff = A + sparse.diags_array(penalty * np.eye(210)[0])
            x, _ = minres(stiff, B, rtol=1e-5 if penalty else 1e-12)
            true.append(np.linalg.norm(B - stiff @ x) / np.linalg.norm(B))
    messages = [finding(monitor.traces[n], "false_convergence").message for n in (0, 2, 4)]
    summary = words(monitor.traces).partition("Run 3:")[0]
    assert np.argmax(true) == 2
    assert [message in summary for message in messages] == [False, True, False]
    assert re.search(r"minres ?, 3 of 5 runs", summary)
    assert f"to {max(true):.1e} (3 runs)" in summary


def test_of_eigensolves_that_gave_up_the_furthest_from_its_goal_is_quoted():
    traces = solved(*[lambda n=n: eigsh(A, 2, which="SA", v0=B, ncv=8, maxiter=n) for n in (6, 1, 4)])
    assert "worst run: number 2" in as_text([trace._record for trace in traces])


def test_an_inner_solve_is_not_called_a_failure(words):
    traces = solved(lambda: newton_krylov(lambda x: A @ x + x**3 - B, 0 * B, method=lgmres, inner_maxiter=3, f_tol=0.1))
    capped = next(trace._record for trace in traces if trace.outcome == "finished")
    for runs in (traces, [capped], [dataclasses.replace(capped, outcome="not converged", excused=True)] * 2):
        report = words(runs)
        assert report.startswith("No fault seen")
        assert "capped as an inner solve" in report
        assert not re.search("failed|not converge", report, re.IGNORECASE)


def test_a_run_that_was_partly_seen_is_not_called_faultless(words):
    partial, whole = solved(lambda: cg(A, B), lambda: cg(A, B))
    partial._record.unmonitored = "The operator missed 27 of 30 products. Pass M."
    assert words([partial]).startswith("Partly seen: The operator missed 27 of 30 products.")
    for runs in ([partial, partial], [whole, partial]):
        assert words(runs).startswith("Partly seen")
        assert "missed 27 of 30 products. Pass M." in words(runs)


@pytest.mark.parametrize("repeats", [1, 2])
def test_steps_with_only_a_residual_are_not_said_to_have_angles(words, repeats):
    report = words(solved(*[lambda: bicgstab(A, B)] * repeats))
    assert report.startswith("Only the residual was seen")
    assert "no orthogonal basis" in report
    assert not re.search("condition|csc", report)


def test_a_run_with_no_steps_is_not_called_faultless(words):
    assert words(solved(lambda: cg(A, 0 * B))).startswith("No steps measured")
    assert words(solved(*[lambda: cg(A, 0 * B)] * 2)).startswith("No steps measured in 2 runs")


def test_with_no_runs_it_names_the_hooks(words):
    report = words([])
    assert all(name in report for name in ("kc.watch()", "scipy.sparse.linalg", "monitor.observe(", "krylovcond run"))


def test_processes_are_named_only_where_there_are_several(words):
    records = [trace._record for trace in solved(*[lambda n=n: cg(A, B, maxiter=n) for n in (20, 2)])]
    assert "process" not in words(records)
    records[0].process, records[1].process = 41, 42
    assert all(text in words(records) for text in ("in processes 41, 42", "2, process 42"))
    records[0].rank, records[1].rank = 0, 3
    assert all(text in words(records) for text in ("on ranks 0, 3", "2, rank 3"))


def test_thousands_of_runs_from_one_library_call_are_one_entry(words):
    (trace,) = solved(lambda: cg(A, B))
    trace.report()
    runs = [dataclasses.replace(trace._record, origin="mine.py:7", call_site=f"dmrg.py:{n % 3}") for n in range(3000)]
    report = words(runs)
    assert report.startswith("No fault seen in 3000 runs (1 call site)")
    assert len(report) < 3000


def test_the_text_shows_the_wanted_values_reach_the_eigenvalues():
    (trace,) = solved(lambda: eigsh(A, 3, which="SA", v0=B, tol=1e-9))
    rows = re.findall(r"^\d .* (\S+) \((\S+)\)$", trace.report(), re.MULTILINE)
    values, estimates = np.array(rows, float).T
    np.testing.assert_allclose(values, np.linalg.eigvalsh(A.toarray())[:3], rtol=1e-5)
    assert estimates.max() <= 1e-9


def test_svds_is_held_to_the_tolerance_that_its_eigensolver_gets():
    (trace,) = solved(lambda: svds(A, 2, tol=1e-3, v0=B))
    assert "tolerance 1e-06" in trace.report()
