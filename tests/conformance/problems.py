"""The table of problems. Each is a sparse matrix, a start vector and a number of steps."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from support import random_array

SHORT, LONG = 200, 33_000
THINNED = 32_768  # on longer vectors the loss is read at only some steps


@dataclass(frozen=True, eq=False)
class Problem:
    kind: str
    A: sparse.csr_array
    b: np.ndarray
    steps: int
    M: sparse.csr_array | None = None  # a diagonal preconditioner
    opaque: bool = False  # whether the solver gets an operator that hides its matrix
    hermitian: bool = True
    slip: float = 0.0  # how much of its newest vector a textbook loop leaves in the next one
    second_pass: bool = False  # whether a textbook loop takes its newest vector out twice
    processes: tuple = ("lanczos", "golub-kahan", "arnoldi")

    @property
    def long(self):
        return len(self.b) > THINNED

    @property
    def name(self):
        return f"{self.kind}-{'long' if self.long else 'short'}"

    @property
    def eps(self):
        return float(np.finfo(self.b.dtype).eps)


def diagonal(entries):
    return sparse.diags_array(entries, format="csr")


def start(size, dtype=np.float64):
    return 1 + random_array(0, size, dtype=dtype) / 4


def healthy(kind, size, dtype=np.float64, preconditioned=False):
    """No Ritz value converges in ten steps, and neither does a linear solve."""
    upper = sparse.diags_array(random_array(1, size - 1, dtype=dtype) / 8, offsets=1)
    A = sparse.csr_array(diagonal(np.linspace(2, 100, size)) + upper + upper.conj().T).astype(dtype)
    M = diagonal(np.linspace(1, 0.4, size).astype(dtype)) if preconditioned else None
    return Problem(kind, A, start(size, dtype), 10, M)


def small_angle(kind, size, distance, **fields):
    """The start lies within ``distance`` of an invariant subspace of dimension three.

    Half of the entries share three eigenvalues, so that the cancellation is never exact by luck.
    """
    values, b = np.linspace(1, 10, size), start(size)
    values[::2] = np.resize([1.9, 5.5, 9.1], len(values[::2]))
    b[1::2] *= distance
    return Problem(kind, diagonal(values), b, 5, **fields)


def outlier(kind, size, steps, **fields):
    """The Ritz value at 10 converges at once, and from then on Lanczos's loss grows tenfold a step."""
    return Problem(kind, diagonal(np.append(np.linspace(1, 4, size - 1), 10)), random_array(0, size), steps, **fields)


def lost_basis(kind, size, dtype=np.float64):
    """GMRES reaches rounding level by step 21, and so one pass of Gram-Schmidt loses all orthogonality."""
    A = diagonal(np.linspace(1, 2, size).astype(dtype))
    return Problem(kind, A, start(size, dtype), 26, processes=("arnoldi",))


def lost_basis_at_wide_angles(size):
    """The same by step 53, with cot(theta) = 2. So kappa is not small beside the other term of Grcar's formula."""
    A = sparse.csr_array(np.eye(size) + np.roll(np.eye(size), 1, axis=0) / 2)
    return Problem("wide_lost_basis", A, random_array(0, size), 60, hermitian=False, processes=("arnoldi",))


def not_hermitian(kind, size, amount, **fields):
    """The skew part couples the two ends of the spectrum, so the first two vectors see ``amount`` at any size."""
    rows = np.arange(size)
    skew = sparse.csr_array((np.sign(rows - (size - 1) / 2), (rows, rows[::-1])))
    A = diagonal(np.linspace(1, 2, size)) + 2 * amount * skew
    return Problem(kind, A, start(size), 7, hermitian=False, **fields)


def at_size(size):
    three_term = {"processes": ("lanczos", "golub-kahan")}
    return [
        healthy("real", size),
        healthy("complex", size, np.complex128),
        healthy("preconditioned", size, preconditioned=True),
        small_angle("small_angle", size, 1e-10),
        small_angle("second_pass", size, 1e-12, second_pass=True, processes=("lanczos",)),
        outlier("outlier", size, 18, **three_term),
        lost_basis("lost_basis", size),
        replace(healthy("slip", size), slip=3e-5, processes=("lanczos",)),
        replace(not_hermitian("hermitian_opaque", size, 0, opaque=True, **three_term), hermitian=True),
        not_hermitian("skew_matrix", size, 0.1, **three_term),
        not_hermitian("skew_opaque", size, 0.1, opaque=True),
        not_hermitian("slightly_skew_matrix", size, 1e-6, **three_term),
        not_hermitian("slightly_skew_opaque", size, 1e-6, opaque=True, **three_term),
    ]


PROBLEMS = [
    *at_size(SHORT),
    healthy("complex_preconditioned", SHORT, np.complex128, preconditioned=True),
    healthy("single", SHORT, np.float32),
    healthy("single_complex", SHORT, np.complex64),
    lost_basis("complex_lost_basis", SHORT, np.complex128),
    lost_basis_at_wide_angles(SHORT),
    *at_size(LONG),
    # The run ends between two readings of a thinned sketch, just after orthogonality was lost.
    outlier("late_loss", LONG, 15, processes=("lanczos",)),
]
