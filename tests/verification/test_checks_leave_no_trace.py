"""What each setting of verify may touch."""

import pickle
import random
import warnings

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import linalg
from support import finding, problems, random_array, solved

import krylovcond as kc
from krylovcond.methods import gallery

A, b = gallery.laplacian(9, 8), random_array(0, 72)
CALLS = {
    "cg": ((b,), {}),
    "bicgstab": ((b,), {"maxiter": 3}),
    "lsqr": ((b,), {}),
    "eigsh": ((2,), {"v0": b}),
    "eigs": ((2,), {"v0": b, "return_eigenvectors": False}),
    "svds": ((2,), {"v0": b, "rng": 0}),
}


class Counting(linalg.LinearOperator):
    def __init__(self, limit=np.inf):
        super().__init__(float, A.shape)
        self.count, self.limit, self.own = 0, limit, {"generator": np.random.default_rng(0)}

    def _matvec(self, x):
        self.count += 1
        if self.count > self.limit:
            raise KeyError("the data loader is exhausted")
        self.own["generator"].random(), np.random.standard_normal(), random.random()  # noqa: NPY002
        return A @ x

    _rmatvec = _matvec


def after(name, verify, operator):
    np.random.seed(0)  # noqa: NPY002
    random.seed(0)
    given, options = CALLS[name]
    solver = getattr(linalg, name)
    monitor = kc.Monitor(verify=verify or False)
    result = (solver if verify is None else monitor.solver(solver))(operator, *given, **options)
    draws = operator.own["generator"].random(), np.random.standard_normal(), random.random()  # noqa: NPY002
    return (pickle.dumps(result), draws), operator.count, monitor.trace


@pytest.mark.parametrize("name", CALLS)
def test_only_true_applies_the_users_operator_and_no_random_state_moves(name):
    plain, count, _ = after(name, None, Counting())
    for verify in (False, "auto"):
        assert after(name, verify, Counting())[:2] == (plain, count)
    seen, more, _ = after(name, True, Counting())
    assert seen == plain
    assert count < more <= 2 * max(count, 100) + 30


@pytest.mark.parametrize("name", CALLS)
def test_an_exception_in_a_check_becomes_a_note(name):
    plain, count, _ = after(name, None, Counting())
    seen, _, trace = after(name, True, Counting(limit=count))
    assert (seen, problems(trace)) == (plain, [])
    assert any("exhausted" in each.message for each in trace.findings if each.code == "not_monitored")


def test_a_subclass_of_a_matrix_is_the_users_code():
    class Mine(sparse.csr_array):
        count = 0

        def _matmul_vector(self, other):
            Mine.count += 1
            return super()._matmul_vector(other)

    linalg.cg(Mine(A), b)
    plain, Mine.count = Mine.count, 0
    solved("cg", Mine(A), b)
    assert Mine.count == plain > 0


@pytest.mark.parametrize("name", ["cg", "gmres", "lsqr"])
def test_the_search_for_a_cause_leaves_unsorted_indices_alone(name):
    rows = sparse.csr_array(np.roll(np.diag(np.logspace(-9, 0, 30)), 1, axis=0) + 1e-12)
    messy = sparse.csr_array((rows.data[::-1].copy(), rows.indices[::-1].copy(), rows.indptr))
    before = messy.data.tobytes(), messy.indices.tobytes()
    _, trace = solved(name, messy, np.ones(30), verify=True, **{"restart": 2, "maxiter": 30} if name == "gmres" else {})
    assert (bool(trace._record.evidence.keys() & {"scaling"}), (messy.data.tobytes(), messy.indices.tobytes())) == (
        True,
        before,
    )


def test_solves_inside_a_checked_operator_are_not_recorded():
    inverse = linalg.LinearOperator(A.shape, lambda x: linalg.cg(A, x, rtol=1e-13)[0], dtype=float)
    counts = []
    for verify in (False, True):
        with kc.watch(verify=verify) as monitor:
            linalg.eigsh(inverse, 1, v0=b)
        counts.append(len(monitor.traces))
    assert counts[0] == counts[1]


def test_what_was_checked_and_the_retry_are_saved(tmp_path):
    _, trace = solved("minres", np.diag(np.logspace(-8, 0, 100)), np.ones(100))
    trace.save(tmp_path / "trace")
    (loaded,) = kc.load(tmp_path / "trace")
    assert (loaded.report(), {*loaded.findings}) == (trace.report(), {*trace.findings})
    assert finding(loaded, "false_convergence").retry is not None


@pytest.mark.parametrize("verify", ["yes", 1, None])
def test_a_wrong_setting_is_refused(verify):
    with pytest.raises(ValueError, match="verify must be"):
        kc.Monitor(verify=verify)


FORMS = [
    np.asarray,
    np.matrix,
    sparse.coo_array,
    sparse.dia_array,
    sparse.lil_array,
    sparse.bsr_array,
    sparse.csc_matrix,
]


@pytest.mark.parametrize("form", FORMS, ids=lambda form: form.__name__)
@pytest.mark.parametrize("name", [*CALLS, "gmres", "minres"])
def test_every_form_of_matrix_is_checked_with_no_warning_of_ours(name, form):
    given, options = CALLS.get(name, ((b[:, None],), {"maxiter": 2}))
    seen, monitor = [], kc.Monitor(verify=True)
    for solver in (getattr(linalg, name), monitor.solver(getattr(linalg, name))):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            solver(form(A.toarray().astype(float if name in ("eigsh", "eigs", "svds") else int)), *given, **options)
        seen.append({str(warning.message) for warning in caught})
    assert seen[0] == seen[1]
    assert not [each for each in monitor.findings if "monitor failed" in each.message or "cut short" in each.message]
    assert "residual" in monitor.report().split("Checks:")[1].splitlines()[0]
