"""TeNPy's Lanczos and Arnoldi under watch, and the example of a DMRG under `krylovcond run`."""

from types import SimpleNamespace

import library_runs
import numpy as np
import pytest
from support import ROOT, codes, command, dense_csc, library, plain_arnoldi, problems, random_array, true_loss

import krylovcond as kc

tenpy = library("tenpy")
npc, krylov = tenpy.linalg.np_conserved, tenpy.linalg.krylov_based
ENGINES = ["LanczosGroundState", "LanczosEvolution", "Arnoldi", "ArnoldiEvolution"]


def on_a_sector(matrix, start):
    """An operator on tensors of two legs, whose charge allows as many entries as ``start`` has, in three blocks."""
    leg = npc.LegCharge.from_qflat(npc.ChargeInfo([3]), [0] * 4 + [1] * 4 + [2] * 4).bunch()[1]
    allowed, inputs = np.kron(np.eye(3), np.ones((4, 4))) > 0, []

    def tensor(vector):
        dense = np.zeros(allowed.shape, vector.dtype)
        dense[allowed] = vector
        return npc.Array.from_ndarray(dense, [leg, leg.conj()], cutoff=0.0, qtotal=[0]).ipurge_zeros(0.0)

    def matvec(psi):
        inputs.append(psi.to_ndarray()[allowed])
        return tensor(matrix @ inputs[-1])

    return SimpleNamespace(matvec=matvec, inputs=inputs), tensor(start)


def solve(name, matrix, start, delta=-0.3j, **options):
    operator, psi = on_a_sector(matrix, start)
    engine = getattr(krylov, name)(operator, psi, options)
    result = engine.run(*[delta] * name.endswith("Evolution"))
    assert "_to_cache" not in vars(engine)
    return result, np.array(operator.inputs).T


def watched(*args, **options):
    (result, inputs), trace = library_runs.watched(solve, *args, **options)
    return result, inputs, trace


def bits(result):
    if isinstance(result, tuple | list):
        return [bits(part) for part in result]
    return np.asarray(result.to_ndarray() if isinstance(result, npc.Array) else result).tobytes()


def hermitian(dtype=np.float64):
    noise = random_array(0, 48, 48, dtype=dtype)
    return noise + noise.conj().T


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize(
    ("name", "options"),
    [*((name, {}) for name in ENGINES), (ENGINES[0], {"N_cache": 3}), (ENGINES[0], {"reortho": True, "E_shift": -5.0})],
)
def test_same_bits_and_the_angles_of_a_dense_projection(name, options, dtype):
    A = hermitian(dtype) if name.startswith("Lanczos") else random_array(0, 48, 48, dtype=dtype)
    start = random_array(1, 48) * (np.arange(48) < 16)  # real, and with two of its blocks missing
    result, _, trace = watched(name, A, start, N_max=10, **options)
    assert bits(result) == bits(solve(name, A, start, N_max=10, **options)[0])
    A = A + options.get("E_shift", 0) * np.eye(48)
    V, H = plain_arnoldi(A, start.astype(dtype), 10)
    np.testing.assert_allclose(trace.csc_theta, [dense_csc(V[:, : j + 1], A @ V[:, j]) for j in range(10)])
    np.testing.assert_allclose(trace.projected_matrix(), H, atol=1e-10)
    assert (trace.solver, trace.size, trace.dtype) == (f"tenpy.{name}", 48, np.dtype(dtype).name)
    assert trace.orthogonality_loss.max() < 1e-12


def test_the_loss_is_the_true_one_and_harmless_to_a_converged_ground_state():
    A = np.diag([*np.linspace(0, 1, 45) ** 0.5, 30, 100, 1000])
    (energy, _, steps), V, trace = watched(ENGINES[0], A, np.ones(48), N_max=80, orthogonality="exact")
    known = [true_loss(V[:, :j], V[:, j]) for j in range(1, steps)]
    np.testing.assert_allclose(trace.orthogonality_loss[:-1], known, rtol=1e-6, atol=1e-14)
    assert max(known) > 0.1
    assert abs(energy) < 1e-10
    assert (trace.outcome, problems(trace)) == ("converged", [])


@pytest.mark.parametrize("name", ENGINES)
@pytest.mark.parametrize("noise", [0.0, 1e-10])
def test_starting_from_the_answer_is_quiet(name, noise):
    A = np.diag([-100.0, *range(47)])
    _, _, trace = watched(name, A, np.eye(48)[0] + noise * random_array(0, 48))
    assert trace.csc_theta[0] > 1e8
    assert problems(trace) == []


@pytest.mark.parametrize("name", ENGINES)
def test_a_users_own_solve_that_runs_out_warns(name):
    problem = name, np.diag(np.linspace(1, 2, 48) ** 3), random_array(1, 48), -30j
    _, _, trace = watched(*problem)
    assert (trace.outcome, problems(trace)) == ("not converged", ["out_of_iterations"])
    _, _, lowered = watched(*problem, N_max=6)
    assert (codes(lowered), problems(lowered)) == (["out_of_iterations"], [])


@pytest.mark.parametrize("name", ["LanczosGroundState", "Arnoldi"])
def test_verify_checks_the_pair_and_only_it_costs_a_product(name):
    problem, options = (name, np.diag([-100.0, *range(47)]), np.ones(48)), {"E_shift": -3.0}
    (_, plain, _), (_, inputs, trace) = watched(*problem, **options), watched(*problem, verify=True, **options)
    assert (plain.shape[1], inputs.shape[1], problems(trace)) == (len(trace), len(trace) + 1, [])


def test_verify_finds_the_pairs_that_arnoldi_did_not_wait_for():
    _, _, trace = watched("Arnoldi", np.diag([1000.0, *range(47)]), np.ones(48), verify=True, num_ev=2, N_min=3)
    assert (trace.outcome, problems(trace)) == ("converged", ["false_convergence"])


def test_a_large_shift_still_warns():
    _, _, trace = watched(ENGINES[0], np.diag([-100.0, *range(47)]) + 1e10 * np.eye(48), np.ones(48))
    assert problems(trace) == ["small_angle"]


def test_a_subclass_with_its_own_recurrence_is_left_alone():
    class Own(krylov.LanczosGroundState):
        def _build_krylov(self):
            return super()._build_krylov()

    with kc.watch() as monitor:
        Own(*on_a_sector(hermitian(), np.ones(48)), {}).run()
    assert (codes(monitor), problems(monitor)) == (["not_monitored"], [])


def test_dmrg_and_tdvp_keep_their_bits_and_truncated_solves_finish():
    def simulate():
        model = tenpy.SpinChain({"L": 6, "bc_MPS": "finite", "conserve": "Sz"})
        psi = tenpy.MPS.from_lat_product_state(model.lat, [["up"], ["down"]])
        quenched, truncation = psi.copy(), {"chi_max": 32, "svd_min": 1e-10}
        options = {"diag_method": "lanczos", "lanczos_params": {"N_max": 3}, "max_sweeps": 2}
        energy, _ = tenpy.TwoSiteDMRGEngine(psi, model, {**options, "trunc_params": dict(truncation)}).run()
        tenpy.TwoSiteTDVPEngine(quenched, model, {"dt": 0.1, "N_steps": 2, "trunc_params": truncation}).run()
        return bits([energy, *(state.get_B(i) for state in (psi, quenched) for i in range(6))])

    with kc.watch() as monitor:
        result = simulate()
    assert result == simulate()
    outcomes = {(trace.solver, trace.outcome) for trace in monitor.traces}
    assert {("tenpy.LanczosGroundState", "finished"), ("tenpy.LanczosEvolution", "converged")} <= outcomes
    assert "not converged" not in {outcome for _, outcome in outcomes}
    assert problems(monitor) == []


def test_the_example_folds_into_one_entry(tmp_path):
    done = command("run", "-o", tmp_path / "dmrg.jsonl", ROOT / "examples/libraries/tenpy_dmrg.py")
    assert done.returncode == 0, done.stderr
    energy, exact = (float(line.split()[-1]) for line in done.stdout.splitlines()[:2])
    assert energy == pytest.approx(exact, abs=1e-8)
    traces = kc.load(tmp_path / "dmrg.jsonl")
    assert len(traces) > 100
    assert len({(trace.solver, trace.call_site) for trace in traces}) == 1
    assert [code for trace in traces for code in problems(trace)] == []
    assert (done.stdout + done.stderr).count("tenpy.LanczosGroundState") == 1


def test_a_dmrg_that_lacks_a_conjugate_term_is_told_so():
    chain = tenpy.Chain(8, tenpy.SpinHalfSite("Sz"), bc="open", bc_MPS="finite")
    terms = tenpy.CouplingModel(chain)
    terms.add_coupling(1.0, 0, "Sp", 0, "Sm", 1)
    terms.add_coupling(0.5, 0, "Sm", 0, "Sp", 1)
    psi = tenpy.MPS.from_lat_product_state(chain, [["up"], ["down"]])
    options = {"diag_method": "lanczos", "max_sweeps": 1, "trunc_params": {"chi_max": 16}}
    with kc.watch() as monitor:
        tenpy.TwoSiteDMRGEngine(psi, tenpy.MPOModel(chain, terms.calc_H_MPO()), options).run()
    assert "not_hermitian" in problems(monitor)
