"""The watched program's exceptions, exit status, error state, generators and terminal stay its own."""

import dataclasses
import random
import signal
import subprocess
import sys
import threading
import types

import numpy as np
import pytest
from scipy import optimize
from scipy.sparse import linalg
from support import interruptible, warnings_logged

import krylovcond as kc
from krylovcond.methods import gallery

A, b = gallery.laplacian(8, 8), np.ones(64)
config = types.ModuleType("config")
GENERATOR = np.random.default_rng(0)


class Unprintable(Exception):
    def __str__(self):
        raise ValueError


@dataclasses.dataclass(frozen=True)
class Frozen(Exception):
    pass


def raising(error):
    def throw(*_):
        raise error

    return throw


@pytest.mark.parametrize("kind", [Unprintable, Frozen, StopIteration])
@pytest.mark.parametrize("where", ["cg", "eigsh", "newton", "loop", "on_step"])
def test_an_exception_passes_untouched(kind, where):
    error = kind()
    operator = linalg.LinearOperator(A.shape, raising(error), dtype=float)
    calls = {
        "cg": lambda: linalg.cg(operator, b),
        "eigsh": lambda: linalg.eigsh(operator, 2),
        "newton": lambda: optimize.newton_krylov(lambda x: A @ x - b, b, inner_M=operator),
        "loop": raising(error),
        "on_step": lambda: linalg.cg(A, b),
    }
    try:
        with kc.watch(on_step=raising(error)) as monitor, monitor.run("lanczos"):
            calls[where]()
    except kind as caught:
        assert caught is error  # noqa: PT017  pytest.raises would print it
        assert caught.__context__ is None  # noqa: PT017
    else:
        pytest.fail("nothing was raised")
    assert where == "loop" or monitor.trace.detail.startswith(kind.__name__)


def test_watch_also_decorates():
    steps = []
    solve = kc.watch(on_step=steps.append)(lambda: linalg.cg(A, b, maxiter=2)[1])
    assert (solve(), solve(), len(steps)) == (2, 2, 4)


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
@pytest.mark.parametrize(
    "ending", ["signal.raise_signal(signal.SIGINT)", "code.InteractiveConsole().push('raise KeyboardInterrupt')"]
)
@pytest.mark.slow
def test_ctrl_c_after_a_solve_ends_the_process_as_in_plain_python(tmp_path, ending):
    script = tmp_path / "job.py"
    script.write_text(
        f"import code, signal, numpy as np, scipy.sparse.linalg as s\ns.cg(np.eye(2), np.ones(2))\n{ending}\n"
    )
    statuses = []
    for lead in ([], ["-m", "krylovcond", "run", "--html", tmp_path / "page.html"]):
        with interruptible([sys.executable, *lead, script], stderr=subprocess.DEVNULL) as process:
            statuses.append(process.wait(120))
    assert statuses == [-signal.SIGINT if "SIGINT" in ending else 0] * 2


def test_a_live_warning_spells_out_control_characters(caplog):
    with kc.watch():
        eval(compile("linalg.cg(gallery.grcar(64), b)", "job\x1b[2J\n.py", "eval"))
    (line,) = warnings_logged(caplog)
    assert line.isprintable()
    assert r"job\x1b[2J\n.py" in line


def checked(product):
    with kc.watch(verify=True):
        linalg.cg(linalg.LinearOperator(A.shape, product, dtype=float), b, maxiter=3)


class Model:
    def __init__(self):
        vars(self).update({f"layer{index}": [index] for index in range(200)}, noise=random.Random(0))


MODEL = Model()


@pytest.mark.parametrize(
    "draw",
    [
        lambda: config.rng.random(),
        lambda: getattr(config, "rng").random(),  # noqa: B009
        lambda: sum(GENERATOR.random() for _ in range(2)),
        lambda: MODEL.noise.random(),
        random.Random(0).random,
        np.random.default_rng(0).random,
    ],
)
def test_a_generator_that_the_operator_reaches_is_put_back(draw):
    def draws_after(solve):
        config.rng = np.random.default_rng(0)
        for generator in (GENERATOR, getattr(draw, "__self__", None), MODEL.noise):
            if isinstance(generator, random.Random):
                generator.seed(0)
            elif generator is not None:
                generator.bit_generator.state = config.rng.bit_generator.state
        solve(lambda x: A @ x + 0 * draw())
        return draw()

    plain = draws_after(lambda product: linalg.cg(linalg.LinearOperator(A.shape, product, dtype=float), b, maxiter=3))
    assert draws_after(checked) == plain


@pytest.mark.parametrize("draw", [random.random, np.random.random, GENERATOR.random])
def test_another_threads_draws_never_come_again(draw):
    asked, answered, draws = threading.Semaphore(0), threading.Semaphore(0), []

    def serve():
        while asked.acquire() and draws[-1:] != [None]:
            draws.append(draw())
            answered.release()

    def product(x):
        asked.release()
        answered.acquire()
        return A @ x + 0 * draw()

    thread = threading.Thread(target=serve)
    thread.start()
    try:
        checked(product)
        checked(product)
    finally:
        draws.append(None)
        asked.release()
        thread.join()
    assert len(set(draws)) == len(draws) > 10
