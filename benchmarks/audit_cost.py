"""The time and memory of monitor.audit at 20,000 x 150, beside numpy.linalg.qr of the same basis."""

import logging
import time
import tracemalloc
from functools import partial

import numpy as np
from pairs import paired_ratios
from scipy import sparse

import krylovcond as kc
from krylovcond.methods import arnoldi, lanczos


def cpu_seconds(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def main(n=20_000, k=150):
    logging.disable()
    rng = np.random.default_rng(0)
    X, A = rng.standard_normal((n, k)), sparse.diags_array(np.linspace(-1, 1, n)).tocsr()
    cases = {
        "Gram-Schmidt": (*np.linalg.qr(X), {"columns": X}),
        "Arnoldi": (*arnoldi(A, X[:, 0], k, variant="twice")[:2], {"A": A, "method": "arnoldi"}),
        "Lanczos": (*lanczos(A, X[:, 0], k)[:2], {"A": A}),
    }
    print("| loop | time over that of qr, products included | memory over that of the basis |")
    for name, (Q, projected, operands) in cases.items():
        audit = partial(kc.Monitor().audit, Q, projected, **operands)
        (ratio,) = paired_ratios(partial(np.linalg.qr, Q), [audit], within=0.1, patience=5, clock=cpu_seconds)
        tracemalloc.start()
        assert not audit().findings
        print(f"| {name} | {ratio} | {tracemalloc.get_traced_memory()[1] / Q.nbytes:.2f} |")
        tracemalloc.stop()


if __name__ == "__main__":
    main()
