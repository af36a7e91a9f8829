"""What saves time on short and on long vectors changes no number that it reports."""

import copy

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import linalg
from support import codes, finding, problems, random_array, solved

import krylovcond as kc
from krylovcond.methods import gallery
from krylovcond.processes.loss.estimator import LossEstimator
from krylovcond.recording.observer import Observer
from krylovcond.recording.recorder import Recorder
from krylovcond.records import Record

A, b = gallery.strakos(), random_array(0, 48)
TURNS_INDEFINITE = sparse.diags_array(np.r_[-1e-3, np.linspace(1, 100, 47)])


@pytest.mark.parametrize("orthogonality", ["auto", "off"])
@pytest.mark.parametrize("name", ["cg", "minres", "lsqr", "lsmr"])
@pytest.mark.parametrize("varied", [False, True])
@pytest.mark.parametrize("matrix", [A, A.astype(np.float32), TURNS_INDEFINITE])
@pytest.mark.slow
def test_steps_made_in_one_pass_equal_those_made_one_by_one(matrix, varied, name, orthogonality):
    options, right_side = {"atol": 1e-9, "btol": 1e-9} if name[0] == "l" else {"rtol": 1e-6}, b
    if varied and name[0] == "l":
        matrix, right_side = sparse.vstack([matrix, matrix.tocsr()[:9]]), random_array(0, 57)
    elif varied:
        options["M"] = sparse.diags_array(np.linspace(1, 2, 48, dtype=matrix.dtype))
    lagging, prompt = (kc.Monitor(on_step, orthogonality=orthogonality) for on_step in (None, id))
    for monitor in (lagging, prompt):
        with np.errstate(over="ignore"):  # lsmr casts 1e100 to single precision
            monitor.solver(getattr(linalg, name))(matrix, right_side.astype(matrix.dtype), **options)
    assert lagging.trace._record.column("width").tolist() == prompt.trace._record.column("width").tolist()
    assert len(prompt.trace) > 20
    for column in ("csc_theta", "alpha", "beta", "residual"):
        np.testing.assert_allclose(getattr(lagging.trace, column), getattr(prompt.trace, column), rtol=1e-14)
    rounding = 10 * np.finfo(matrix.dtype).eps
    np.testing.assert_allclose(lagging.trace.orthogonality_loss, prompt.trace.orthogonality_loss, rounding, rounding)
    assert [(f.code, f.step) for f in lagging.findings] == [(f.code, f.step) for f in prompt.findings]


@pytest.mark.parametrize("name", ["cg", "minres", "lsqr", "lsmr"])
@pytest.mark.parametrize("size", [3000, 40000])
def test_longer_vectors_lag_too_and_read_the_same_losses(name, size):
    matrix = sparse.diags_array(np.r_[np.linspace(0.1, 2, size - 1), 3.0])
    options = {"atol": 0, "btol": 0} if name[0] == "l" else {"rtol": 1e-99}
    options["iter_lim" if name == "lsqr" else "maxiter"] = 45

    def watched(on_step):
        monitor, lagged = kc.Monitor(on_step), []

        def product(x):
            lagged.append(monitor.trace._record.backlog is not None)
            return matrix @ x

        operator = linalg.LinearOperator(matrix.shape, product, product, dtype=float)
        x = monitor.solver(getattr(linalg, name))(operator, random_array(0, size), **options)[0]
        return lagged[20], monitor.trace, x

    (lagged, lagging, x), (waited, prompt, _) = watched(None), watched(id)
    assert (lagged, waited, "orthogonality_lost" in codes(lagging)) == (True, False, True)
    assert np.array_equal(x, getattr(linalg, name)(matrix, random_array(0, size), **options)[0])
    for column in ("csc_theta", "alpha", "beta", "residual", "orthogonality_loss"):
        np.testing.assert_allclose(getattr(lagging, column), getattr(prompt, column), rtol=1e-14)


@pytest.mark.parametrize("on_step", [None, id])
@pytest.mark.parametrize("name", ["cg", "minres", "lsqr", "lsmr"])
def test_a_thinned_sketch_reads_the_loss_at_a_small_angle(name, on_step):
    """Twelve tight clusters all but close the Krylov space, at a step that the schedule would skip."""
    matrix = sparse.diags_array(np.repeat(np.linspace(1, 2, 12), 3000) + 1e-10 * random_array(1, 36000))
    options = {"atol": 0, "btol": 0} if name[0] == "l" else {"rtol": 1e-99}
    options["iter_lim" if name == "lsqr" else "maxiter"] = 15
    monitor = kc.Monitor(on_step)
    monitor.solver(getattr(linalg, name))(matrix, random_array(0, 36000), **options)
    small, read = monitor.trace.csc_theta > 1e3, np.isfinite(monitor.trace.orthogonality_loss)
    assert (small.any(), read[small].all(), read.all()) == (True, True, False)


def test_a_trace_is_up_to_date_whenever_it_is_read_and_after_an_exception():
    lengths = []

    def callback(x):
        lengths.append(len(monitor.trace.csc_theta) if len(lengths) % 5 == 0 else None)
        if len(lengths) == 24:
            raise KeyError

    with kc.watch() as monitor, pytest.raises(KeyError):
        linalg.cg(A, b, callback=callback)
    assert (lengths[::5], len(monitor.trace), monitor.trace._record.backlog) == ([0, 5, 10, 15, 20], 23, None)


@pytest.mark.parametrize("name", ["cg", "minres", "lsqr", "lsmr"])
@pytest.mark.parametrize("spoilt", [np.nan, np.inf, 0.0])
def test_a_step_that_goes_wrong_late_is_recorded_the_same_either_way(name, spoilt):
    def outcome(on_step):
        monitor, lagged = kc.Monitor(on_step), []

        def product(x):
            lagged.append(monitor.trace._record.backlog is not None)
            return A @ x if len(lagged) != 15 else np.full(48, spoilt)

        operator = linalg.LinearOperator(A.shape, product, product, dtype=float)
        with np.errstate(all="ignore"):
            monitor.solver(getattr(linalg, name))(operator, b, **{"iter_lim" if name == "lsqr" else "maxiter": 20})
        return lagged[13], monitor.trace.csc_theta, [(f.code, f.step) for f in monitor.findings]

    lagging, prompt = outcome(None), outcome(id)
    assert (lagging[0], prompt[0], lagging[2]) == (True, False, prompt[2])
    np.testing.assert_allclose(lagging[1], prompt[1], rtol=1e-14)


@pytest.mark.parametrize("name", ["cg", "minres", "lsqr"])
def test_a_thinned_sketch_finds_the_crossing_a_few_steps_late(name):
    values = np.r_[np.linspace(1, 2, 40000 - 1), 2.5]
    options = {"atol": 0, "btol": 0, "iter_lim": 40} if name == "lsqr" else {"rtol": 1e-99, "maxiter": 40}
    shift = 0 if name == "lsqr" else 0.999
    thin, exact = (kc.Monitor(orthogonality=mode) for mode in ("auto", "exact"))
    for monitor in (thin, exact):
        monitor.solver(getattr(linalg, name))(sparse.diags_array(values - shift), random_array(0, 40000), **options)
    read = np.isfinite(thin.trace.orthogonality_loss)
    assert (read[:8].all(), read[-1], read.mean() < 0.6) == (True, True, True)
    assert "orthogonality_lost" in codes(thin.trace)
    assert -3 <= finding(thin.trace, "orthogonality_lost").step - finding(exact.trace, "orthogonality_lost").step <= 16


@pytest.mark.parametrize("name", ["cg", "minres", "lsqr"])
def test_a_lack_of_symmetry_shows_on_long_vectors_too(name):
    options = {"iter_lim" if name == "lsqr" else "maxiter": 5}
    for skew, outlier in ((0.3, 3.0), (0.0, 1e5)):
        matrix = sparse.diags_array(
            [-1 - skew, np.r_[outlier, np.full(39999, 3.0)], -1.0], offsets=[-1, 0, 1], shape=(40000, 40000)
        )
        operator = linalg.LinearOperator(matrix.shape, matrix.dot, matrix.dot, dtype=float)
        assert ("not_hermitian" in problems(solved(name, operator, random_array(0, 40000), **options)[1])) == (skew > 0)


@pytest.mark.parametrize("steps", [1, 40, 500, 501, 2000])
@pytest.mark.parametrize(("alpha", "code"), [(np.nan, "non_finite"), (1e9, "small_angle")])
def test_a_fault_among_unknown_values_is_found_in_a_run_of_any_length(steps, alpha, code):
    """The rules first glance at a short run with Python's max, which a leading NaN would blind."""
    monitor = kc.Monitor(orthogonality="off")
    for step in range(1, steps + 1):
        monitor.observe_lanczos(alpha if step == steps else np.nan if step == 1 and alpha > 0 else 2.0, 1.0)
    assert finding(monitor.trace, code).step == steps


def test_a_copy_made_before_any_use_continues_the_same_run():
    monitor = kc.Monitor()
    twin = copy.copy(monitor)
    for each in (twin, monitor, twin):
        each.observe_lanczos(2.0, 1.0)
    assert [len(trace) for trace in monitor.traces] == [3]


@pytest.mark.parametrize("spoilt", [1e300, np.inf, np.nan])
def test_a_thinned_sketch_gives_no_floating_point_warning(spoilt):
    """A deferred step runs outside the guard, and a cast to the sketch's precision can overflow."""
    sketch = LossEstimator(Recorder(Record("lanczos", dtype="float32"), [Observer()]), 40000)
    assert sketch.is_thinned
    push, vector = sketch.raw_push(), np.full(40000, spoilt)
    with np.errstate(all="raise"):
        losses = [push(vector, vector, 1.0, 1.0) for _ in range(20)]
    assert not np.isfinite(losses).any()
