"""Say in words what a retry changes, so that nobody has to decode its options."""

import numpy as np

from ...records import Record
from .. import thresholds
from .actions import Action, Change

_OF_A_CHANGE = {
    Change.REORTHOGONALIZE: "That keeps the basis orthogonal.",
    Change.INNER_TOLERANCE: "That makes the inner solves more exact.",
    Change.TEST_TRUE_RESIDUAL: "That makes the solver test the true residual.",
    Change.NO_CONDITION_LIMIT: "That keeps the solver from stopping so soon.",
    Change.RANDOM_START: "That starts from a random vector, which has a part along every eigenvector.",
    Change.ZERO_START: "That starts from x = 0.",
    Change.SHIFT_AND_INVERT: "That finds the eigenvalues nearest to the shift, with a factorization of the matrix.",
    Change.GMRES: "GMRES is the most robust method: it needs no symmetry, and tests the true residual.",
    Change.FLEXIBLE_GMRES: "Flexible GMRES needs no symmetry, and lets the preconditioner vary.",
    Change.CG: "CG tests the residual against ||b||.",
    Change.MINRES: "MINRES takes a Hermitian matrix that is not definite.",
    Change.ARNOLDI: "That solver needs no symmetry.",
    Change.RESTARTED_LANCZOS: "That solver restarts, and keeps its basis orthogonal.",
    Change.SUBSPACE_ITERATION: "That iterates on a block of vectors, which can hold every copy of a value.",
    Change.LOBPCG: "That iterates on a block of vectors, which can hold every copy of a value.",
}
_OF_A_PRECONDITIONER = {
    "none": "That call has no preconditioner.",
    "jacobi": "That call is preconditioned by the diagonal.",
}


def effect(action: Action, record: Record, *, limit_counts_cycles: bool) -> str:
    """Empty if the options speak for themselves, or if only the cause's hint can explain them."""
    sentences = [_gains(action) if action.change is Change.WIDER_BASIS else _OF_A_CHANGE.get(action.change, "")]
    if record.purpose == "linear" and action.basis_size:
        count = f"up to {action.cycles} cycles" if limit_counts_cycles else "cycles"
        memory = _memory(record, action.basis_size)
        sentences.append(f"The solve then takes {count} of {action.basis_size} steps{memory}.")
        sentences.append("Shorter cycles are cheaper, but may stall." * (action.change is not Change.LONGER_CYCLE))
    sentences.append(_OF_A_PRECONDITIONER.get(action.preconditioner or "", ""))
    return " ".join(filter(None, sentences))


def _gains(action: Action) -> str:
    gains = {
        "a wider basis": action.basis_size is not None,
        "a tighter tolerance": action.tolerance is not None,
        "a random start vector": action.random_start,
    }
    *others, last = (words for words, holds in gains.items() if holds)
    return f"That gives the solver {', '.join(others)}{' and ' * bool(others)}{last}."


def _memory(record: Record, vectors: int) -> str:
    """The size of the basis, unless it is too small to matter."""
    megabytes = vectors * (record.size or 0) * np.dtype(record.dtype).itemsize // thresholds.MEGABYTE
    return f", on a basis of {megabytes:,} MB" if megabytes else ""
