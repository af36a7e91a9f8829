"""A remedy fits what the program already does, says what its options mean, and gives the likeliest cure first."""

import re

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import linalg
from support import finding, problems, random_array, relative_residual, solved

import krylovcond as kc
from krylovcond.diagnosis.remedies import advise, general, libraries, petsc, scipy
from krylovcond.diagnosis.remedies.actions import wording
from krylovcond.methods import gallery, gram_schmidt
from krylovcond.records import Call, Record


def wrapped(X, variant):
    monitor = kc.Monitor()
    monitor.wrap(gram_schmidt)(X, variant=variant)
    return monitor.trace


def audited(X, variant):
    return kc.Monitor().audit(*gram_schmidt(X, variant=variant)[:2], columns=X)


def observed(X, variant):
    monitor = kc.Monitor()
    gram_schmidt(X, variant=variant, monitor=monitor)
    return monitor.trace


@pytest.mark.parametrize("watched", [wrapped, audited, observed])
@pytest.mark.parametrize(("dtype", "angle"), [("float64", 1e-10), ("complex128", 1e-10), ("float32", 3e-5)])
def test_only_a_loop_that_lost_orthogonality_is_told_to_orthogonalize_twice(watched, dtype, angle):
    X = random_array(0, 40, 6, dtype=np.dtype(dtype).type)
    X[:, 3] = X[:, :3].sum(axis=1) + angle * X[:, 3]
    assert finding(watched(X, "modified"), "small_angle").remedy.startswith("Orthogonalize this column twice")
    twice = watched(X, "twice")
    remedy = finding(twice, "small_angle").remedy
    assert (problems(twice), "twice" in remedy, "drop the column" in remedy) == (["small_angle"], False, True)
    assert problems(watched(np.delete(X, 3, axis=1), "twice")) == []


def test_a_loop_whose_loss_is_not_known_is_not_said_to_have_stayed_orthogonal():
    monitor = kc.Monitor(orthogonality="off")
    gram_schmidt(gallery.lauchli(), variant="twice", monitor=monitor)
    assert "If the loop does so already" in finding(monitor.trace, "small_angle").remedy


def test_without_a_retry_no_hint_refers_back_to_one():
    tables = [table for module in (general, scipy, petsc, libraries) for table in module.HINTS.values()]
    alone = [wording(hint, after_retry=False) for table in tables for hint in table.values()]
    assert [text for text in alone if re.match(r"$|(Better|Or|Otherwise|That|This|It|The|A|An)\b", text)] == []


def test_a_long_cycle_is_explained_with_its_memory():
    A = gallery.laplacian(30, 30) + 0.5 * sparse.eye_array(900, k=-30)
    first = solved("cg", A, np.ones(900), maxiter=50)[1].findings[0]
    length, count = first.retry.options["restart"], first.retry.options["maxiter"]
    megabytes = np.empty((length, 900)).nbytes // 10**6
    assert f"up to {count} cycles of {length} steps, on a basis of {megabytes} MB" in first.remedy


def test_a_limit_that_counts_steps_is_not_called_a_number_of_cycles():
    A, b = np.roll(np.eye(90), 1, axis=0), np.eye(90)[0]
    remedy = solved("gmres", A, b, callback=lambda _: None, maxiter=400)[1].findings[0].remedy
    assert "takes cycles of 90 steps" in remedy


def test_the_words_after_a_retry_describe_that_retry():
    A, v0 = gallery.laplacian(300), random_array(0, 300)
    inverted = solved("eigsh", A, 3, which="SM", maxiter=2, v0=v0)[1].findings[0]
    widened = solved("eigsh", A, 3, which="SA", maxiter=2, v0=v0)[1].findings[0]
    for first, option, words in ((inverted, "sigma", "nearest to the shift"), (widened, "ncv", "a wider basis")):
        assert (option in first.retry.options, words in first.remedy) == (True, True)
    assert "basis" not in inverted.remedy


def test_in_single_precision_double_comes_before_a_looser_tolerance():
    A, b = gallery.laplacian(300), random_array(0, 300)
    remedy = solved("gmres", A.astype("f"), b.astype("f"), rtol=1e-9, restart=300, maxiter=5)[1].findings[0].remedy
    assert remedy.startswith("If you need that accuracy, work in float64. Otherwise pass rtol=")
    assert relative_residual(A, linalg.gmres(A, b, rtol=1e-9, restart=300, maxiter=5)[0], b) <= 1e-9


def test_a_shift_is_not_called_both_near_and_far():
    A = sparse.diags_array(np.r_[0.0, 1e-16, np.arange(1.0, 99)]).tocsc()
    _, trace = solved("eigsh", A, 3, sigma=-1e-13, v0=random_array(0, 100))
    messages = [each.message for each in trace.findings if "sigma is close" in each.message]
    assert messages
    assert not any("too far" in message for message in messages)


def test_a_proposed_shift_has_no_stray_digits():
    record = Record("lanczos", "eigen", "eigsh", size=100, call=Call(sigma=0.1 + 0.2))
    assert advise("singular_shift", record).retry.options == {"sigma": 0.2999998}
