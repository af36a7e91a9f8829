"""Stops, errors and faults on one rank; the user's own callbacks; what is left after the block."""

import contextlib
import signal
import sys
import tempfile
import threading
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from problems import (
    MPI,
    SIZE,
    WORLD,
    PETSc,
    assert_shared,
    hermitian,
    logged,
    make_eps,
    make_ksp,
    matrix,
    noise,
    solve,
    unsymmetric,
    vector,
    whole,
)
from support import codes, problems

import krylovcond as kc
from krylovcond.processes.basis.reorthogonalized import ReorthogonalizedBasis
from krylovcond.processes.kernels import Kernels
from krylovcond.recording import recorder
from krylovcond.recording.ranks import Ranks

LAST = WORLD.rank == WORLD.size - 1
STRICT = "-pc_type jacobi -ksp_error_if_not_converged -ksp_rtol 1e-4"
SOLVERS = [
    partial(make_ksp, hermitian(), f"-ksp_type cg {STRICT}"),
    partial(make_ksp, unsymmetric(), f"-ksp_type gmres -ksp_gmres_restart 2 {STRICT}"),
    partial(make_ksp, unsymmetric(), f"-ksp_type fgmres {STRICT}"),
    partial(make_eps, hermitian() + np.diag([30.0] + [0] * (SIZE - 1)), "-eps_hermitian -eps_ncv 5 -eps_tol 1e-6"),
]


def raising(error, number=3):
    def on_step(step):
        if LAST and step.number == number:
            raise error

    return on_step


def state_of(solver):
    objects = (*solver.getOperators(), solver.getPC() if isinstance(solver, PETSc.KSP) else solver.getST())
    handles = [item.handle for item in objects if item is not None]
    return handles, solver.getTolerances(), solver.getMonitor(), signal.getsignal(signal.SIGINT)


@contextlib.contextmanager
def failing(owner, name, calls):
    """On the last rank only, make one of the monitor's own methods fail after so many calls."""
    original, left = getattr(owner, name), iter(range(calls))

    def method(*arguments, **keywords):
        if LAST and next(left, None) is None:
            raise MemoryError("no room")
        return original(*arguments, **keywords)

    setattr(owner, name, method)
    try:
        yield
    finally:
        setattr(owner, name, original)


def case_a_stop_on_one_rank_comes_out_of_solve_on_all():
    for make in SOLVERS:
        solver = make()
        expected, state = solve(solver), state_of(solver)
        # The other ranks have no on_step at all.
        with kc.Monitor(on_step=raising(kc.Stop()) if LAST else None).attach(solver) as monitor:
            with pytest.raises(kc.Stop):
                solve(solver)
            assert state_of(solver)[:-1] == state[:-1]
        assert state_of(solver) == state
        assert (monitor.trace.outcome, len(monitor.trace.csc_theta), monitor.findings) == ("stopped", 3, [])
        assert_shared(monitor.trace)
        assert solve(solver) == expected


def case_a_stopped_ksp_leaves_the_iterate_of_that_step():
    for make in SOLVERS[:3]:
        for number in (2, 3):
            stopped, limited = make(), make()
            with pytest.raises(kc.Stop), kc.Monitor(on_step=raising(kc.Stop(), number)).attach(stopped):
                solve(stopped)
            assert stopped.getErrorIfNotConverged()
            limited.setErrorIfNotConverged(False)
            limited.setTolerances(max_it=number)
            assert solve(limited)[::2] == (stopped.its, whole(stopped.getSolution()).tobytes())


def case_a_stopped_eps_solves_again_and_keeps_the_users_stopping_test():
    eps, heard = SOLVERS[3](), []
    eps.setStoppingTest(lambda _, restarts, *__: heard.append(restarts) or restarts == 3)
    with pytest.raises(kc.Stop), kc.Monitor(on_step=raising(kc.Stop())).attach(eps):
        solve(eps)
    assert eps.getIterationNumber() == 1
    with kc.Monitor().attach(eps) as monitor:
        eps.solve()
    assert (heard, monitor.trace.cycle[-1], monitor.trace.outcome) == ([1, 2, 3], 2, "finished")


def case_a_stop_at_the_last_step_lets_the_caller_have_the_result():
    for make in SOLVERS[:2]:
        solver = make()
        expected = solve(solver)
        with kc.Monitor(on_step=raising(kc.Stop(), expected[0])).attach(solver) as monitor:
            assert solve(solver) == expected
        assert monitor.trace.outcome == "converged"
        assert_shared(monitor.trace)


def case_an_error_in_on_step_is_raised_on_all_ranks():
    class Unpicklable(RuntimeError):
        pass

    for make, error, kind in zip(
        SOLVERS,
        (ValueError("mine"), Unpicklable("mine"), SystemExit("mine"), KeyError("mine")),
        (ValueError, RuntimeError, SystemExit, KeyError),
        strict=True,
    ):
        solver, monitor = make(), kc.Monitor(on_step=raising(error))
        with pytest.raises(kind, match="mine") as caught, monitor.attach(solver):
            solve(solver)
        assert (caught.value is error) == LAST
        assert (monitor.trace.outcome, len(monitor.trace.csc_theta)) == ("raised", 3)
        assert solve(solver) == solve(make())


def case_ctrl_c_on_one_rank_interrupts_all():
    solver = SOLVERS[0]()
    monitor = kc.Monitor(on_step=lambda step: LAST and step.number == 2 and signal.raise_signal(signal.SIGINT))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), monitor.attach(solver):
            solve(solver)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)
    assert len(monitor.trace.csc_theta) == 2


def case_off_the_main_thread_a_stop_comes_at_the_end_of_the_block():
    solver, events = SOLVERS[0](), []

    def work():
        try:
            with kc.Monitor(on_step=raising(kc.Stop())).attach(solver):
                events.append(solve(solver)[0])
        except kc.Stop:
            events.append("stop")

    thread = threading.Thread(target=work)
    thread.start()
    thread.join()
    assert events == [3, "stop"]
    assert solve(solver) == solve(SOLVERS[0]())


def case_a_fault_on_one_rank_leaves_the_solve_alone():
    decaying = partial(make_ksp, hermitian() + 1e9 * np.eye(SIZE), "-pc_type none -ksp_rtol 1e-90 -ksp_max_it 4")
    faults = [(Kernels, "__init__", 0), (Kernels, "products", 2), (recorder, "_pack", 2)]
    cases = [(make, fault) for make in (*SOLVERS[:2], SOLVERS[3]) for fault in faults]
    for make, fault in [*cases, (decaying, (ReorthogonalizedBasis, "_spread", 3))]:
        solver = make()
        with kc.Monitor().attach(solver):  # so that the tap has had its trial
            expected = solve(solver)
        with failing(*fault), kc.Monitor().attach(solver) as monitor:
            assert solve(solver) == expected
        notes = [finding for finding in monitor.findings if finding.code == "not_monitored"]
        assert len(notes) == 1, (monitor.trace.solver, fault)
        (note,) = notes
        assert (note.severity, "no room" in note.message) == ("warning", True)
        assert_shared(monitor.trace)


def case_the_users_monitor_and_convergence_test_keep_working():
    for make in SOLVERS[:3]:
        histories = []
        for attach in (contextlib.nullcontext, kc.Monitor().attach):
            ksp, history = make(), []
            ksp.setMonitor(lambda _, *progress, history=history: history.append(progress))
            with attach(ksp):
                ksp.setConvergenceTest(lambda _, iteration, __: iteration == 4)
                histories.append((solve(ksp), history))
        assert histories[0] == histories[1]
        assert histories[0][0][0] == 4


def case_an_error_in_the_users_monitor_ends_that_trace_only():
    ksp, armed = SOLVERS[0](), [True]
    expected = solve(ksp)

    def fail_once(_, iteration, __):
        if iteration == 3 and armed:
            armed.clear()
            raise ZeroDivisionError

    ksp.setMonitor(fail_once)
    with kc.Monitor().attach(ksp) as monitor:
        # Older versions of petsc4py wrap the exception.
        with pytest.raises((ZeroDivisionError, PETSc.Error)):
            solve(ksp)
        assert solve(ksp) == expected
    assert [trace.outcome for trace in monitor.traces] == ["raised", "converged"]


def case_the_solver_may_be_destroyed_in_the_block():
    ksp = SOLVERS[0]()
    ksp.setMonitor(lambda _, iteration, __: 1 / (3 - iteration))
    with kc.Monitor().attach(ksp) as monitor:
        with pytest.raises((ZeroDivisionError, PETSc.Error)):
            solve(ksp)
        ksp.destroy()
        assert solve(SOLVERS[0]())[1] > 0
    assert [trace.outcome for trace in monitor.traces] == ["raised"]


def case_each_solve_is_a_trace_of_the_solver_as_it_then_is():
    ksp, other = SOLVERS[0](), SOLVERS[1]()
    b, x = vector(ksp.getOperators()[0], noise(3)), ksp.getOperators()[0].createVecRight()
    with kc.Monitor().attach(ksp) as monitor:
        ksp.solve(b, x)
        line = sys._getframe().f_lineno - 1
        solve(other)
        ksp.setType("gmres")
        ksp.setOperators(matrix(unsymmetric()))
        solve(ksp)
    solve(ksp)
    assert [trace.solver for trace in monitor.traces] == ["ksp.cg", "ksp.gmres"]
    assert monitor.traces[0].call_site == f"{__file__}:{line}"


def case_two_monitors_and_an_inner_solver_can_be_attached_at_once():
    options = "-eps_hermitian -eps_ncv 3 -eps_max_it 1 -st_type sinvert -st_ksp_type cg -st_pc_type jacobi"
    eps, first, second, inner = make_eps(hermitian(), options), kc.Monitor(), kc.Monitor(), kc.Monitor()
    with first.attach(eps), second.attach(eps), inner.attach(eps.getST().getKSP()):
        assert solve(eps) == solve(make_eps(hermitian(), options))
    assert first.trace.csc_theta.tolist() == second.trace.csc_theta.tolist()
    assert [trace.solver for trace in inner.traces] == ["ksp.cg"] * len(first.trace.csc_theta) == ["ksp.cg"] * 3


def case_the_linear_solves_of_newtons_method_are_traced_and_can_be_stopped():
    A, J = matrix(hermitian()), matrix(hermitian())
    b = vector(A, np.ones(SIZE))

    def residual(_, x, f):
        A.mult(x, f)
        f.axpy(1.0, x * x * x)

    def jacobian(_, x, J, __):
        A.copy(J)
        J.setDiagonal(3 * x * x, addv=True)

    def newton(attach):
        snes, x = PETSc.SNES().create(WORLD), A.createVecRight()
        snes.setFunction(residual, A.createVecLeft())
        snes.setJacobian(jacobian, J)
        snes.setUseEW(True)
        snes.getKSP().getPC().setType("jacobi")
        with attach(snes.getKSP()):
            snes.solve(b, x)
        return snes.getIterationNumber(), snes.getLinearSolveIterations(), whole(x).tobytes()

    monitor = kc.Monitor()
    expected = newton(contextlib.nullcontext)
    assert newton(monitor.attach) == expected
    assert (len(monitor.traces), sum(len(trace.csc_theta) for trace in monitor.traces)) == expected[:2]
    assert monitor.findings == []
    with pytest.raises(kc.Stop):
        newton(kc.Monitor(on_step=raising(kc.Stop(), 1)).attach)


def case_only_rank_0_logs_streams_and_saves():
    ksp = make_ksp(unsymmetric(), "-ksp_type cg -pc_type none -ksp_max_it 4")
    with tempfile.TemporaryDirectory() as folder, logged() as lines:
        stream, saved = Path(folder, "stream.jsonl"), Path(folder, "saved.jsonl")
        with kc.Monitor(stream=stream).attach(ksp) as monitor:
            solve(ksp)
        monitor.save(saved)
        assert problems(monitor.trace) == ["not_hermitian"]
        assert [len(lines), len(kc.load(stream)), saved.exists()] == [WORLD.rank == 0] * 3
        if WORLD.rank == 0:
            for path in (stream, saved):
                assert kc.load(path)[0].findings == monitor.findings


def case_the_communicator_is_the_solvers():
    ksp = make_ksp(matrix(hermitian(), comm=MPI.COMM_SELF), "-ksp_type cg -pc_type none")
    ksp.setTolerances(max_it=2 + WORLD.rank)
    with kc.Monitor().attach(ksp) as monitor:
        solve(ksp)
    assert len(monitor.trace.csc_theta) == 2 + WORLD.rank


def case_the_reductions_are_as_documented():
    original, lengths = Ranks.exchange, []
    Ranks.exchange = lambda ranks, message: lengths.append(len(message)) or original(ranks, message)
    try:
        for make, options, a_step, a_solve in (
            (SOLVERS[0], {}, 1, 4),
            (SOLVERS[1], {}, 1, 3),
            (SOLVERS[3], {}, 1, 4),
            (SOLVERS[3], {"orthogonality": "off"}, 0, 4),
            (SOLVERS[3], {"on_step": repr}, 2, 4),
        ):
            solver = make()
            with kc.Monitor(verify=False, **options).attach(solver) as monitor:
                lengths.clear()
                solve(solver)
            assert len(lengths) - a_step * len(monitor.trace.csc_theta) == a_solve
            assert max(lengths) <= 10
    finally:
        Ranks.exchange = original


def case_events_that_are_turned_off_leave_a_note():
    for name, make in (("KSPSolve", SOLVERS[0]), ("MatMult", SOLVERS[0]), ("VecMDot", SOLVERS[1])):
        event, solver = PETSc.Log.Event(name), make()
        event.deactivate()
        try:
            with kc.Monitor().attach(solver) as monitor:
                result = solve(solver)
        finally:
            event.activate()
        assert result == solve(make())
        assert codes(monitor.trace) == ["not_monitored"]


def case_petscs_own_log_goes_on():
    PETSc.Log.begin()
    event, ksp = PETSc.Log.Event("KSPSolve"), SOLVERS[0]()
    before = event.getPerfInfo()["count"]
    with kc.Monitor().attach(ksp) as monitor:
        solve(ksp)
    solve(ksp)
    assert (event.getPerfInfo()["count"] - before, len(monitor.trace.csc_theta)) == (2, ksp.its)


def case_wrong_arguments_are_refused():
    with pytest.raises(TypeError, match="got Mat"):
        kc.Monitor().attach(matrix(hermitian()))
    with pytest.raises(ValueError, match="create"):
        kc.Monitor().attach(PETSc.KSP())
    if WORLD.size > 1:
        monitor = kc.Monitor(orthogonality="off" if LAST else "auto")
        with pytest.raises(ValueError, match="same on every rank"), monitor.attach(SOLVERS[0]()):
            pass
