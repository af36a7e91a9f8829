"""Where the cost of `Monitor.attach` goes: clocks around its callbacks, as shares of the rest of the same solve.

A drift of the machine's speed hardly moves these. They miss what the solver loses to the monitor's use of the caches.

OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 mpiexec -n 1 python benchmarks/petsc_shares.py
"""

import argparse
import logging
import time
from collections import Counter

import numpy as np
from petsc_overhead import PETSc, jobs, monitored

from krylovcond.hooks.petsc.binding import events
from krylovcond.hooks.petsc.ksp import gmres
from krylovcond.hooks.petsc.solves import solve

PARTS = ("steps", "checks and verdict", "other events")
spent = Counter()


def clocked(part, function):
    def timed(*arguments):
        started = time.perf_counter()
        result = function(*arguments)
        spent[part] += time.perf_counter() - started
        return result

    return timed


def install_clocks():
    board = events._switchboard
    for edge in board._edges.values():
        timed = clocked("all", edge.dispatch)
        # The monitor's own calls into PETSc raise events too, inside a clock that is already running.
        edge.callback = events._CALLBACK(lambda *given, e=edge, t=timed: (e.dispatch if board.busy else t)(*given))
    solve.Solve._hear, solve.Solve.end = clocked("steps", solve.Solve._hear), clocked("end", solve.Solve.end)
    gmres.solvers_norm = clocked("the solver's norms", gmres.solvers_norm)


def shares(work):
    spent.clear()
    clocked("solve", work)()
    ours, steps = (spent[part] - spent["the solver's norms"] for part in ("all", "steps"))
    return np.array([steps, spent["end"], ours - steps - spent["end"], ours]) / (spent["solve"] - ours)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=500)
    parser.add_argument("--solves", type=int, default=7, help="take the median of so many")
    arguments = parser.parse_args()
    logging.getLogger("krylovcond").disabled = True  # the solves are cut short on purpose
    install_clocks()
    PETSc.Sys.Print(f"| solver | {' | '.join(PARTS)} | in all |\n{'|---' * 5}|")
    for name, make in jobs(arguments.side).items():
        work = monitored(make())
        work()  # the first solve allocates and imports
        medians = np.median([shares(work) for _ in range(arguments.solves)], axis=0)
        PETSc.Sys.Print(f"| {name} | {' | '.join(f'{share:.1%}' for share in medians)} |")


if __name__ == "__main__":
    main()
