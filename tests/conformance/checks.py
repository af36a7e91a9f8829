"""What every hook must get right. Each check takes a `Case`, and compares its trace with the oracle."""

from functools import cached_property

import numpy as np
from support import codes, finding

from .faults import known_fault
from .oracle import truth

SKETCH = 10.0  # a sketch is a random estimate, and may be off by this factor
SKETCH_MEDIAN = 4.0  # but it has no bias, so its typical reading is closer
NORM_ESTIMATE = 0.02  # the extreme singular values of a basis of over two vectors are estimated
HEAD, STRIDE = 7, 8  # a thinned sketch reads the first steps, and then one in so many until all is lost


class Case:
    """One problem through one hook. It runs once, and keeps no long vector."""

    def __init__(self, driver, problem, orthogonality="auto"):
        self.driver, self.problem, self.orthogonality = driver, problem, orthogonality
        self.name = problem.name if orthogonality == "auto" else f"{problem.name}-{orthogonality}"
        self.thinned = problem.long and orthogonality == "auto"
        # A short recurrence on an operator that is not Hermitian is no projection. But its loss at step 2 lies
        # along one vector, and a sketch reads such a loss exactly.
        self.projects = problem.hermitian or driver.process == "arnoldi"
        self.has_numbers = self.projects or (problem.kind == "slightly_skew_matrix" and driver.process == "lanczos")
        # An inner product of length n is off by about sqrt(n) eps, and LAPACK's tests allow 30 times such a bound.
        self.rounding = 30 * max(problem.eps, len(problem.b) ** 0.5 * np.finfo(float).eps)

    @cached_property
    def _result(self):
        trace, vectors, projected = self.driver.run(self.problem, orthogonality=self.orthogonality)
        if self.problem.M is not None and not self.driver.last_step_with_M:
            vectors = vectors[:-1]
        return trace, truth(self.problem, self.driver, vectors, projected) if self.has_numbers else None

    @property
    def trace(self):
        return self._result[0]

    @property
    def truth(self):
        return self._result[1]

    def read(self, name):
        """A column of the trace, for the steps that the oracle knows."""
        steps = len(self.truth.loss)
        assert steps >= self.problem.steps - (not self.driver.last_step_with_M)
        assert list(self.trace.cycle[:steps]) == [0] * steps
        return np.asarray(getattr(self.trace, name)[:steps])

    @property
    def checks(self):
        if not self.projects:
            recovered = self.driver.from_iterates or self.driver.from_directions  # by identities that need symmetry
            return [symmetry] * self.driver.sees_symmetry + [loss] * (self.has_numbers and not recovered)
        # On this problem no reading nears the threshold, so rounding cannot change which steps are read.
        has_last = self.thinned and self.problem.kind == "real" and self.driver.estimator != "none"
        has_last &= not self.driver.keeps_orthogonality
        return [angle, condition, loss, findings] + [last_loss] * has_last

    def known_fault(self, check):
        return known_fault(self.driver.name, f"{check.__name__}-{self.name}")


def assert_within(actual, expected, allowed, what):
    wrong = np.flatnonzero(~(abs(actual - expected) <= allowed))
    assert not len(wrong), f"{what} at steps {wrong + 1} is {actual[wrong]}, not {expected[wrong]}"


def projection_error(case):
    """The relative error that rounding explains: a step amplifies it by its condition, and later steps inherit it."""
    return case.rounding * np.maximum.accumulate(case.truth.condition)


def recovery_error(case):
    """Of each step's new vector, for a hook that must work it out as a difference of longer vectors."""
    true, driver = case.truth, case.driver
    cancellation = driver.from_iterates / true.residual + driver.from_directions * np.maximum.accumulate(true.csc_theta)
    return 30 * case.problem.eps * cancellation


def angle(case):
    true, allowed = case.truth, projection_error(case) + np.append(0, recovery_error(case)[:-1])
    if case.driver.refreshes_residual:  # that is right to eps ||b||, and the coefficients are taken from its norm
        allowed = allowed + 30 * case.problem.eps / true.residual
    if case.driver.full_from != 0:
        # A solver's own norms take its basis for orthonormal, and are off by as much as it is not.
        allowed = allowed + 3 * np.maximum.accumulate(true.new_defect) * (case.read("formula") == "angle")
    assert_within(case.read("csc_theta"), true.csc_theta, allowed * true.csc_theta, "csc(theta)")


def condition(case):
    true, driver, full = case.truth, case.driver, case.read("formula") == "full"
    np.testing.assert_array_equal(case.read("condition")[~full], case.read("csc_theta")[~full])
    allowed = projection_error(case) + NORM_ESTIMATE * (true.width > 2)
    for name, expected in (("condition", true.condition), ("kappa", true.kappa)):
        assert_within(np.where(full, case.read(name), expected), expected, allowed * expected, name)

    # The formula changes when an entry of V^H V - I passes eps^(3/4), and the oracle has the norm of that matrix.
    threshold = case.problem.eps**0.75
    orthonormal = true.defect + recovery_error(case) < threshold / 10
    assert not full[orthonormal].any(), "the full formula on an orthonormal basis"
    if driver.full_from is None:
        return
    needed = true.defect > max(driver.full_from, 2 * true.width.max() * threshold)
    if case.thinned and driver.full_from:
        needed &= np.cumsum(needed) > STRIDE - 3  # the loss grew 100-fold, in over two steps, after it passed 1e-4
    assert full[needed].all(), f"steps {np.flatnonzero(needed & ~full) + 1} lack the full formula"
    if case.problem.slip or ("lost_basis" in case.problem.kind and not driver.keeps_orthogonality):
        telling = full & (abs(true.condition / true.csc_theta - 1) > 2 * allowed)
        assert telling.any(), "no step tells the full formula from the angle"


def visible_loss(case):
    """The true loss, but none for a last vector that the hook never sees."""
    return case.truth.loss if case.driver.last_loss else case.truth.loss[:-1]


def sketch_bounds(case):
    """By the triangle inequality, whatever the signs and the number of sums.

    After the first vectors, a thinned sketch skips some, and weights each other one by the root of the gap.
    """
    cosines = case.truth.cosines
    skipped = case.thinned * (np.arange(cosines.shape[1]) - HEAD).clip(0)
    most = cosines @ np.sqrt(skipped.clip(1))
    return 2 * cosines[:, skipped == 0].max(axis=1) - most, most


def loss(case):
    true, estimator = visible_loss(case), case.trace.estimator
    promised = case.driver.estimator if case.orthogonality == "auto" else case.orthogonality
    assert estimator == promised or promised is None
    measured = case.read("orthogonality_loss")[: len(true)]
    known = np.isfinite(measured)
    if estimator == "none":
        assert not known.any()
        return
    if case.driver.from_iterates:
        assert known[:2].all()  # later it leaves out any loss that the error of its own vectors could explain
    elif case.thinned and estimator == "exact":
        assert known.any()  # ARPACK's and PETSc's bases are read only now and then
    elif case.thinned:
        assert known[:HEAD].all()
        gaps = np.diff([-1, *np.flatnonzero(known), len(true)])
        assert gaps.max() <= STRIDE or true.max() > 0.1 / SKETCH, f"too few steps were read: {measured}"
    else:
        assert known.all()
    if estimator == "recurrence":
        return  # a model of the rounding errors, which is held only to its finding

    floor = case.rounding + recovery_error(case)[: len(true)]
    if estimator == "exact":
        assert_within(np.where(known, measured, true), true, floor + 1e-6 * true, "the loss")
        return
    least, most = (bound[: len(true)] for bound in sketch_bounds(case))
    assert not (measured < (1 - 1e-3) * least - floor).any(), f"the sketch is too low: {measured}, not {true}"
    assert not (measured > (1 + 1e-3) * most + floor).any(), f"the sketch is too high: {measured}, not {true}"
    assert not (measured > SKETCH * (true + floor)).any(), f"the sketch is too high: {measured}, not {true}"
    ratios = (measured / true.clip(floor))[known & (true > SKETCH * floor)]
    if len(ratios):
        assert np.mean(ratios > 1 / SKETCH) >= 0.75, f"the sketch is too low: {measured}, not {true}"
    if len(ratios) >= 3:
        assert 1 / SKETCH_MEDIAN < np.median(ratios) < SKETCH_MEDIAN, f"the sketch is biased: {ratios}"


def last_loss(case):
    """The loss is at its worst at the end of a run, so a thinned estimator must read it there."""
    measured = case.read("orthogonality_loss")[: len(visible_loss(case))]
    assert np.isfinite(measured[-1]), f"the last loss was not read: {measured}"


def first_step(condition):
    return 1 + int(np.argmax(condition)) if condition.any() else np.inf


def findings(case):
    """Those that the true numbers call for, at the right step, and no others. Near a threshold either will do."""
    true, trace, lost = case.truth, case.trace, case.problem.eps**0.5
    allowed = {"out_of_iterations", "stagnation"}  # every solver is cut short, and some are driven past convergence

    if (true.csc_theta > 2 / lost).any():
        first, last = first_step(true.condition > 0.5 / lost), first_step(true.csc_theta > 2 / lost)
        blamed = {"small_angle"} if true.kappa[last - 1] < 2 else {"small_angle", "ill_conditioned_basis"}
        assert any(found.code in blamed and first <= found.step <= last for found in trace.findings), trace.report()
    if (true.condition > 0.5 / lost).any():
        allowed |= {"small_angle", "ill_conditioned_basis"}

    if trace.estimator == "recurrence":  # it assumes the worst rounding, and so runs early
        earliest = first_step((true.loss > lost / 1e4) | (true.csc_theta > 0.5 / lost))
    else:
        earliest = first_step(true.loss > lost / SKETCH)
    latest = first_step(visible_loss(case) > SKETCH * lost)
    # Which steps must be read is for `loss` and `last_loss` to say.
    seen = latest < np.inf and np.isfinite(case.read("orthogonality_loss")[latest - 1 :]).any()
    if case.problem.kind == "outlier" and not case.driver.keeps_orthogonality:
        assert seen, "the problem is meant to lose orthogonality"
    if seen:
        assert "orthogonality_lost" in codes(trace), trace.report()
        step = finding(trace, "orthogonality_lost").step
        assert earliest <= step <= latest + STRIDE * case.thinned, f"lost at step {step}, but the loss is {true.loss}"
    if earliest < np.inf:
        allowed |= {"orthogonality_lost", "ghost_eigenvalues"}
    if case.problem.slip:
        allowed |= {"wrong_projection"}
    assert set(codes(trace)) <= allowed, trace.report()


def symmetry(case):
    """Golub-Kahan needs no symmetry, only the right adjoint, and a matrix always has that."""
    expected = case.driver.process == "lanczos" or case.problem.opaque
    expected &= not (case.driver.inexact and case.problem.kind.startswith("slightly"))
    assert ("not_hermitian" in codes(case.trace)) == expected, case.trace.report()
    # In a solve that converged, it may be only a note.
    if expected and case.problem.kind.startswith("skew") and case.trace.outcome != "converged":
        assert codes(case.trace, "warning", "error")[:1] == ["not_hermitian"], case.trace.report()


def cases(driver, problems):
    """Each problem that the hook takes. One that loses orthogonality also runs with the other estimators."""
    for problem in filter(driver.takes, problems):
        yield Case(driver, problem)
        if problem.kind in ("outlier", "lost_basis") and driver.estimator == "sketch" and not driver.from_iterates:
            yield Case(driver, problem, "sketch" if problem.long else "exact")
