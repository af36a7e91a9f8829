"""Signal handlers run, and raise, where they would with no monitor."""

import signal
import sys
from contextlib import contextmanager, nullcontext

import numpy as np
from problems import MPI, hermitian, laplacian, make_ksp, matrix, solve, vector, whole

import krylovcond as kc

BLOCKS = (nullcontext, lambda ksp: kc.Monitor().attach(ksp), lambda _: kc.watch(petsc=True))


@contextmanager
def handling(number, handler):
    previous = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(number, previous)


def endless():
    """It takes all its iterations, and calls no Python."""
    options = "-ksp_type gmres -pc_type none -ksp_gmres_restart 2 -ksp_max_it 60 -ksp_rtol 1e-30"
    ksp = make_ksp(matrix(laplacian(), comm=MPI.COMM_SELF), options)
    A = ksp.getOperators()[0]
    return ksp, vector(A, np.ones(A.getSize()[0])), A.createVecRight()


def case_a_handler_installed_in_the_block_exits_every_time():
    for block in BLOCKS:
        ksp, b, x = endless()
        ksp.solve(b, x)
        expected, exits = whole(x).tobytes(), 0
        with block(ksp), handling(signal.SIGALRM, lambda *_: sys.exit(7)):
            for attempt in range(12):
                try:
                    signal.setitimer(signal.ITIMER_REAL, 1e-4 + 4e-4 * attempt)
                    for _ in range(20000):
                        ksp.solve(b, x)
                        ksp.getOperators()[0].mult(b, b.copy())  # events outside any solve
                except SystemExit as leaving:
                    exits += leaving.code == 7
                assert whole(x).tobytes() == expected
        assert exits == 12


def case_a_handler_runs_once_petsc_has_returned():
    def note(*_):
        seen.append(ksp.getIterationNumber())

    for block in BLOCKS:
        (ksp, b, x), seen = endless(), []
        ksp.solve(b, x)
        with handling(signal.SIGALRM, note), block(ksp):
            signal.setitimer(signal.ITIMER_REAL, 1e-3, 1e-3)
            while len(seen) < 5:
                ksp.solve(b, x)
            signal.setitimer(signal.ITIMER_REAL, 0)
        assert set(seen) == {60}


def case_a_handler_reaches_the_programs_own_callback_in_the_midst_of_a_solve():
    ksp, flags = make_ksp(hermitian(), "-ksp_type cg -pc_type none"), []
    ksp.setConvergenceTest(lambda *_: bool(flags))

    def on_step(step):
        if step.number == 3:
            signal.raise_signal(signal.SIGUSR1)

    with kc.watch(petsc=True, on_step=on_step), handling(signal.SIGUSR1, lambda *_: flags.append(1)):
        assert (solve(ksp)[0], flags) == (4, [1])


def case_the_program_sees_its_own_handlers():
    def before(*_):
        calls.append("before")

    def inside(*_):
        calls.append("inside")

    calls, functions = [], (signal._signal.signal, signal._signal.getsignal)
    with handling(signal.SIGUSR1, before):
        with kc.watch(petsc=True):
            assert signal.getsignal(signal.SIGUSR1) is before
            signal.raise_signal(signal.SIGUSR1)
            assert signal.signal(signal.SIGUSR1, inside) is before
            signal.raise_signal(signal.SIGUSR1)
        assert signal.getsignal(signal.SIGUSR1) is inside
    assert (calls, functions) == (["before", "inside"], (signal._signal.signal, signal._signal.getsignal))
