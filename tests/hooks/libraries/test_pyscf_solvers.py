"""PySCF's Davidson solvers under watch, against dense diagonalization."""

import re
from functools import partial

import numpy as np
import pytest
from support import command, finding, library, problems

import krylovcond as kc
from krylovcond.hooks.libraries import pyscf_solvers

pyscf = library("pyscf")
lib, fci, ci, _ = (library(f"pyscf.{name}") for name in ("lib", "fci", "ci", "tdscf"))
FORMALDEHYDE = "C 0 0 -0.5297; O 0 0 0.6770; H 0 0.9349 -1.1188; H 0 -0.9349 -1.1188"
WATER = "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587"


@pytest.fixture(autouse=True)
def _one_thread():
    with lib.with_omp_threads(1):  # sums over threads differ from run to run
        yield


def hartree_fock(atom, basis, **options):
    return pyscf.scf.RHF(pyscf.gto.M(atom=atom, basis=basis, verbose=0, **options)).run()


@pytest.fixture(scope="module")
def formaldehyde():
    return hartree_fock(FORMALDEHYDE, "6-31g")


@pytest.fixture(scope="module")
def water():
    return hartree_fock(WATER, "sto-3g", symmetry=True)


def both(call, verify=True):
    plain = call()
    with kc.watch(verify=verify) as monitor:
        result = call()
    assert np.array_equal(plain, result)
    return result, monitor.trace


def energies(field, method):
    A, B = (block.reshape(112, 112) for block in field.TDA().get_ab())
    return np.linalg.eigvalsh(A) if method == "TDA" else np.sort(np.linalg.eigvals((A - B) @ (A + B)).real) ** 0.5


@pytest.mark.parametrize("method", ["TDA", "TDHF"])
def test_formaldehydes_skipped_state_is_found_or_said_to_be_unchecked(formaldehyde, method):
    def solve(count=3):
        return getattr(formaldehyde, method)().kernel(nstates=count)[0]

    true = energies(formaldehyde, method)
    found, trace = both(solve)
    assert found[1] > true[1] + 0.01
    assert (trace.outcome, problems(trace)) == ("converged", ["missed_eigenvalue"])
    miss = finding(trace, "missed_eigenvalue")
    assert float(re.search(r"at most ([\d.]+),", miss.message)[1]) == pytest.approx(true[1], abs=1e-3)
    assert "twice as many roots" in miss.remedy
    np.testing.assert_allclose(solve(6)[:3], true[:3], atol=1e-6)
    report = " ".join(both(solve, "auto")[1].report().split())
    assert "residuals not checked" in report
    assert "not checked for missed eigenvalues: pass verify=True" in report


def test_a_perturbed_guess_finds_the_state_too(formaldehyde):
    guess = formaldehyde.TDA().get_init_guess(formaldehyde, 3)
    guess += 0.01 * np.random.default_rng(0).standard_normal(guess.shape)
    found, trace = both(lambda: formaldehyde.TDA().kernel(guess.copy(), nstates=3)[0])
    np.testing.assert_allclose(found, energies(formaldehyde, "TDA")[:3], atol=1e-6)
    assert not problems(trace)


RIGHT = {
    "one symmetry": lambda field: field.TDA().set(wfnsym="A1").kernel(nstates=2)[0],
    "one symmetry in TDHF": lambda field: field.TDHF().set(wfnsym="A1").kernel(nstates=2)[0],
    "stability": lambda field: field.stability()[0],
    "FCI": lambda field: fci.FCI(field).set(davidson_only=True).kernel()[1],
    "singlet FCI": lambda field: fci.direct_spin0.FCI().kernel(*integrals(field), 7, 10, davidson_only=True)[1],
}


def integrals(field):
    return field.mo_coeff.T @ field.get_hcore() @ field.mo_coeff, pyscf.ao2mo.full(field.mol, field.mo_coeff)


@pytest.mark.parametrize("name", RIGHT)
def test_a_right_answer_passes_the_search(water, name):
    _, trace = both(lambda: RIGHT[name](water))
    assert (trace.outcome, problems(trace)) == ("converged", [])
    assert "no missed eigenvalue found" in " ".join(trace.report().split())


def test_an_inner_product_of_its_own_leaves_the_residuals_to_check(water):
    _, trace = both(lambda: ci.CISD(water).kernel()[1])
    assert not problems(trace)
    assert "confirmed; not checked for missed eigenvalues" in " ".join(trace.report().split())


def matrix(coupling):
    noise = np.random.default_rng(1).standard_normal((100, 100))
    return np.diag(np.arange(1.0, 101)) + coupling * (noise + noise.T)


def test_the_angles_are_those_of_the_solvers_own_basis_across_restarts():
    def callback(variables):
        basis = np.array(variables["xs"]).T
        sines = [np.linalg.norm(t - basis @ np.linalg.lstsq(basis, t)[0]) / np.linalg.norm(t) for t in corrections]
        true.append(1 / min(sines))
        corrections.clear()

    def precond(residual, value, vector):
        corrections.append(residual / (A.diagonal() - value + 1e-3))
        return corrections[-1].copy()

    A, corrections, true = matrix(0.3), [], []
    with kc.watch() as monitor:
        lib.davidson1(lambda xs: [A @ x for x in xs], list(np.eye(100)[:2]), precond, nroots=2, callback=callback)
    assert monitor.trace.cycle[-1] > 0
    np.testing.assert_allclose(monitor.trace.csc_theta, true, rtol=1e-8)
    assert np.nanmax(monitor.trace.orthogonality_loss) < 1e-10


def test_a_solve_that_an_exact_preconditioner_stops_is_sent_to_olsen():
    def solve(formula):
        def precond(r, value, u):
            return eval(formula, {"K": lambda x: x / (A.diagonal() - value), "r": r, "u": u, "vdot": np.vdot})

        return both(lambda: lib.davidson1(lambda xs: [A @ x for x in xs], start, precond)[1])

    A, start = matrix(1e-12), np.eye(100)[0] + 0.002
    _, trace = solve("K(r)")
    assert (trace.outcome, problems(trace)) == ("not converged", ["small_angle"])
    values, trace = solve(re.search("t = (.*) in place of", trace.findings[0].remedy)[1])
    assert (values[0], trace.outcome, problems(trace)) == (pytest.approx(1), "converged", [])


def test_a_solve_that_lindep_ends_is_told_from_one_that_reaches_its_limit():
    def solve(**options):
        call = partial(lib.davidson1, lambda xs: [A @ x for x in xs], np.eye(100)[0], A.diagonal(), **options)
        return both(lambda: call()[1], "auto")[1]

    A = matrix(0.3)
    assert "lindep" in finding(solve(tol_residual=1e-10), "breakdown").message
    assert solve(tol_residual=2e-7).outcome == solve(tol_residual=1e-10, lindep=1e-22).outcome == "converged"
    limited = solve(max_cycle=3)
    assert (finding(limited, "out_of_iterations").severity, problems(limited)) == ("info", [])


def test_a_value_that_pick_leaves_out_is_no_miss():
    def solve():
        def pick(values, vectors, count, variables):
            return values[values > 0], vectors[:, values > 0], np.flatnonzero(values > 0)

        return eigh(
            lambda xs: xs @ A, np.eye(100)[:3], lambda r, value: r / (A.diagonal() - value), pick=pick, verbose=log
        )[1]

    A, eigh = matrix(0.01) - 1.5 * np.eye(100), library("pyscf.tdscf._lr_eig").eigh
    log = lib.logger.Logger(verbose=0)
    _, trace = both(solve)
    assert not problems(trace)
    assert "not checked for missed eigenvalues" in " ".join(trace.report().split())


def test_a_basis_too_large_to_copy_is_let_go(monkeypatch):
    monkeypatch.setattr(pyscf_solvers, "_MOST_KEPT", 5000)
    A = matrix(0.3)
    _, trace = both(lambda: lib.davidson1(lambda xs: [A @ x for x in xs], np.eye(100)[0], A.diagonal())[1])
    assert (trace.outcome, problems(trace)) == ("converged", [])
    assert 0 < len(trace) < 7
    assert "too large" in finding(trace, "not_monitored").message


def test_run_sees_it_with_no_edit(tmp_path):
    script = tmp_path / "states.py"
    script.write_text(
        "from pyscf import gto, scf, tdscf\n"
        f"scf.RHF(gto.M(atom={FORMALDEHYDE!r}, basis='6-31g', verbose=0)).run().TDA().kernel(nstates=3)\n"
    )
    assert "missed_eigenvalue" in command("run", "--verify", script).stderr
