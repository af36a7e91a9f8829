"""monitor.wrap: what it makes of the edits of mutations.py, with no word on what they return, and what it costs."""

import argparse
import copy
import logging
import time
import warnings
from collections import Counter

import mutations
import numpy as np
import textbook_loops

import krylovcond as kc
from krylovcond.methods import gallery


def faults(loop, arguments):
    monitor = kc.Monitor()
    with warnings.catch_warnings(action="ignore"):
        monitor.wrap(loop)(*copy.deepcopy(arguments))
    assert not any("monitor failed" in each.message for each in monitor.findings), monitor.findings
    return [each.code for each in monitor.findings if each.severity != "info"]


def edits(dtype, seed=0, share=1.0):
    """Counts by harm: of the edits, of those warned of, and of those whose first finding is a slip."""
    rng, counts = np.random.default_rng(seed), Counter()
    for loop in mutations.LOOPS:
        for source in mutations.mutants(loop):
            if rng.random() < share and (row := mutations.try_mutant(loop, source, dtype, seed)) is not None:
                exec(source, names := {"np": np})
                found = faults(names[loop.__name__], mutations.easy_input(loop, dtype, seed))
                counts[row.harm, "edits"] += 1
                counts[row.harm, "warned"] += bool(found)
                counts[row.harm, "slip"] += bool(found) and found[0] in mutations.SLIPS
    return counts


def lanczos(A, v, steps, keep):
    V, T, old, beta = [], [], 0.0, 0.0
    v = v / np.linalg.norm(v)
    for _ in range(steps):
        V += [v] * keep
        w = A @ v - beta * old
        w -= (alpha := v @ w) * v
        T.append((alpha, beta := np.linalg.norm(w)))
        old, v = v, w / beta
    return V, *np.transpose(T)


def seconds(loop, arguments):
    start = time.process_time()
    loop(*arguments)
    return time.process_time() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dtypes", nargs="*", default=["float64", "complex64"], choices=mutations.DTYPES)
    logging.disable()
    for dtype in parser.parse_args().dtypes:
        print(dtype, *(f"{harm} {what}: {n};" for (harm, what), n in sorted(edits(dtype).items())))
    for side in (30, 300):
        A = gallery.laplacian(side, side)
        v = np.random.default_rng(0).standard_normal(side**2)
        cases = {
            "Lanczos, basis returned": (lanczos, A, v, 50, True),
            "Lanczos, no basis": (lanczos, A, v, 50, False),
            "Arnoldi": (textbook_loops.modified_arnoldi, A, v, 50),
        }
        for name, (loop, *arguments) in cases.items():
            pairs = [(seconds(kc.Monitor().wrap(loop), arguments), seconds(loop, arguments)) for _ in range(3)]
            wrapped, plain = np.min(pairs, axis=0)
            print(f"{name}, n = {side**2}: {wrapped / plain:.1f} times {1e3 * plain:.1f} ms")


if __name__ == "__main__":
    main()
