"""A SciPy whose names all match but whose meaning has changed: the solve is the same, and no number is wrong."""

import inspect
import sys

import numpy as np
import pytest
from scipy.sparse import linalg
from support import codes, random_array

import krylovcond as kc
from krylovcond.hooks.scipy_solvers.solve import solve
from krylovcond.methods import gallery

A, b = gallery.laplacian(9, 8), random_array(0, 72)


def edited(name, *changes):
    """The real solver, from a copy of its source."""
    function = inspect.unwrap(getattr(linalg, name))
    source = inspect.getsource(function)
    source = source[source.index(f"def {name}(") :]
    for old, new in changes:
        assert old in source
        source = source.replace(old, new)
    names = dict(vars(sys.modules[function.__module__]))
    exec(source, names)
    return names[name]


def watched(function, *arguments):
    monitor = kc.Monitor()
    result = solve(function, [monitor._observer], arguments, {})
    np.testing.assert_equal(result, function(*arguments))
    return monitor.trace


def test_an_identity_preconditioner_that_copies():
    trace = watched(
        edited("cg", ("z = psolve(r)", "z = psolve(r).copy()")), np.diag(np.repeat([1.0, 2, 3], 9)), np.ones(27)
    )
    assert (trace.csc_theta[-1] > 1e13, codes(trace)) == (True, ["breakdown"])


def test_a_product_written_with_the_operator():
    trace = watched(edited("lsqr", ("A.matvec(v)", "(A @ v)")), A, b)
    np.testing.assert_array_equal(trace.csc_theta, watched(linalg.lsqr, A, b).csc_theta)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        (
            "cg",
            [("alpha = rho_cur /", "alpha = -rho_cur /"), ("x += alpha", "x -= alpha"), ("r -= alpha", "r += alpha")],
        ),
        ("lsqr", [("A.matvec(v)", "A.H.rmatvec(v)")]),
        ("lsqr", [("A.matvec(v)", "(A + 0 * A).matvec(v)")]),
        ("minres", [("            callback(x)", "            if itn % 2: callback(x)")]),
        ("gmres", [("h0 = np.linalg.norm(w)", "h0 = 2 * np.linalg.norm(w)")]),
    ],
)
def test_a_change_of_meaning_leaves_the_solve_unwatched(name, changes):
    trace = watched(edited(name, *changes), A, b)
    assert (len(trace), codes(trace, "warning")) == (0, ["not_monitored"])
    assert "known problem" in trace.findings[0].message
