"""Run under mpiexec: each rank holds some rows. Rank 0 prints what every rank saw, as JSON."""

import json
import logging
import sys
from pathlib import Path

import numpy as np
from mpi4py import MPI

import krylovcond as kc
from krylovcond.methods import gallery

world = MPI.COMM_WORLD
SIZE = 48
# Uneven on purpose; with four ranks, one has no rows at all.
EDGES = {1: [0, SIZE], 2: [0, 11, SIZE], 4: [0, 7, 7, 30, SIZE]}[world.size]
mine = slice(EDGES[world.rank], EDGES[world.rank + 1])
diagonal = gallery.strakos().diagonal()[mine]


class CountingComm:
    """The real communicator, with only the two calls that the monitor may make."""

    def __init__(self):
        self.sizes = []

    def Get_rank(self):
        return world.rank

    def Allreduce(self, local, total):
        self.sizes.append(local.size)
        world.Allreduce(local, total)


def lanczos(apply, steps, each_step=lambda V, product, w: None):
    V, beta = np.zeros((len(diagonal), steps + 2)), 0.0
    V[:, 1] = SIZE**-0.5
    for j in range(1, steps + 1):
        product = apply(V[:, j])
        w = product - beta * V[:, j - 1]
        w = w - world.allreduce(V[:, j] @ w) * V[:, j]
        each_step(V[:, : j + 1], product, w)
        beta = world.allreduce(w @ w) ** 0.5
        V[:, j + 1] = w / beta
    return V


def multiply(x):
    return diagonal * x


def measured(way):
    comm, counts = CountingComm(), []
    monitor = kc.Monitor(comm=comm)

    def each_step(V, product, w):
        if way != "operator":
            monitor.observe(V[:, -2:] if way == "pair" else V[:, 1:], product, w, window=2 if way == "window" else None)
        counts.append(len(comm.sizes))

    V = lanczos(monitor.operator(multiply) if way == "operator" else multiply, 24, each_step)
    return {
        "unchanged": V.tobytes() == lanczos(multiply, 24).tobytes(),
        "rows": V[:, 1:].tolist(),
        "csc": monitor.trace.csc_theta.tolist(),
        "loss": np.nan_to_num(monitor.trace.orthogonality_loss).tolist(),
        "size": monitor.trace.size,
        "codes": [finding.code for finding in monitor.findings],
        "reductions": int(np.diff(counts)[8:].max()),
    }


def conjugate_gradients(weights):
    monitor = kc.Monitor(comm=world)
    A = monitor.operator(multiply, M=None if weights is None else weights.__mul__)
    r = np.ones(len(diagonal))
    p = z = r if weights is None else weights * r
    for _ in range(8):
        q, rho = A(p), world.allreduce(r @ z)
        A(p + r)
        r = r - rho / world.allreduce(p @ q) * q
        z = r if weights is None else weights * r
        p = z + world.allreduce(r @ z) / rho * p
    return monitor.trace.csc_theta.tolist()


def extreme(folder):
    data, monitor = np.load(folder / "extreme.npz"), kc.Monitor(comm=world, stream=folder / f"stream{world.rank}")
    steps = [monitor.observe(data["basis"][mine] * scale, data["vector"][mine] * scale) for scale in (1, 1e200)]
    monitor.save(folder / f"saved{world.rank}")
    return [[step.csc_theta, step.condition] for step in steps]


def ending(action):
    try:
        action()
    except Exception as error:
        return type(error).__name__
    return None


def raising(error):
    def on_step(step):
        if step.number == 3:
            raise error

    monitor = kc.Monitor(on_step if world.rank == world.size - 1 else None, comm=world)
    return ending(lambda: lanczos(monitor.operator(multiply), 9)), len(monitor.trace)


def wrong_call():
    vector = np.ones(len(diagonal) + (world.rank == 0))
    return ending(lambda: kc.Monitor(comm=world).observe(np.ones((len(diagonal), 1)), vector))


logged = []
handler = logging.Handler()
handler.emit = logged.append
logging.getLogger("krylovcond").addHandler(handler)
seen = {way: measured(way) for way in ("whole", "window", "pair", "operator")}
seen |= {"extreme": extreme(Path(sys.argv[1])), "stop": raising(kc.Stop()), "error": raising(KeyError())}
seen |= {"wrong call": wrong_call(), "logged": len(logged)}
seen |= {"cg": conjugate_gradients(None), "pcg": conjugate_gradients(np.linspace(1, 3, SIZE)[mine])}
everyone = world.gather(seen)
if world.rank == 0:
    print(json.dumps(everyone))
