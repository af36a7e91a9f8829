"""Every check, of every problem, through every hook."""

import numpy as np
import pytest
from scipy.sparse import linalg
from support import codes

from .checks import SKETCH, Case, cases, findings, last_loss
from .drivers import DRIVERS, monitored
from .faults import known_fault
from .problems import PROBLEMS, outlier

pytestmark = pytest.mark.slow

HOOKS = {driver.name: driver for driver in DRIVERS}


def marks(fault):
    return [pytest.mark.xfail(reason=fault, raises=AssertionError, strict=True)] if fault else []


def table():
    for driver in DRIVERS:
        for case in cases(driver, PROBLEMS):
            for check in case.checks:
                name = f"{driver.name}-{check.__name__}-{case.name}"
                yield pytest.param(check, case, id=name, marks=marks(case.known_fault(check)))


@pytest.mark.parametrize(("check", "case"), list(table()))
def test_hook(check, case):
    check(case)


@pytest.mark.parametrize(
    "hook", [pytest.param(hook, marks=marks(known_fault(hook, "last_loss-late"))) for hook in ("scipy_cg", "pyamg_cg")]
)
def test_cg_reports_a_loss_that_comes_between_two_readings(hook):
    """The loss passes sqrt(eps) near step 12, and a thinned sketch is not due again before step 16."""
    for steps in range(12, 16):
        case = Case(HOOKS[hook], outlier("late_loss", 50_000, steps))
        last_loss(case)
        findings(case)
        assert 1 / SKETCH < case.trace.orthogonality_loss[-1] / case.truth.loss[-1] < SKETCH
    assert case.truth.loss[-1] > np.finfo(float).eps ** 0.5


@pytest.mark.parametrize(
    "problem", [p for p in PROBLEMS if "skew" in p.kind or p.kind == "hermitian_opaque"], ids=lambda p: p.name
)
def test_lobpcg_has_the_same_symmetry_test(problem):
    """It builds no Krylov basis, so the oracle has no numbers for it. The block's two halves meet the skew part."""

    def lobpcg(A, b, M, steps):
        upper = np.arange(len(b)) < len(b) // 2
        linalg.lobpcg(A, np.column_stack([b * upper, b * ~upper]), maxiter=steps)

    assert ("not_hermitian" in codes(monitored(lobpcg, problem))) != problem.hermitian
