"""The advice that options cannot express, for SciPy and for the user's own loops."""

from ...records import Record
from ..verdict import may_be_krylov
from .libraries import LIBRARY_HINTS

_PRECONDITION = "Pass a preconditioner, or a better one"

# For each cause: the hint by solver, by family, by purpose or by method, and "" for all others. It follows the
# call to try next, where there is one. The catalogue fills in {restart}, {tolerance} and {limit}.
_HINTS: dict[str, dict[str, str]] = {
    "small_angle": {
        "arpack": "Pass a random v0, and if A holds a large multiple of the identity, take it out.",
        "svds": "Pass a random v0, and keep k below the numerical rank of A.",
        "lobpcg": "Pass a better preconditioner M: this one returns the directions that X already holds.",
        "linear": f"{_PRECONDITION}, and check that A is not singular.",
        "unnamed": "Orthogonalize this vector twice, against the whole basis. It adds little to the span.",
        "gram-schmidt": "Orthogonalize this column twice, or drop it as numerically dependent.",
        "": "Reorthogonalize this vector against the whole basis, or stop: the space is nearly invariant.",
    },
    "near_pole": {"": "If the eigenvalues far from sigma need every digit, move sigma off the eigenvalue."},
    "far_pole": {"": "Move the shift sigma next to the eigenvalues that you want."},
    "breakdown": {
        "arpack": "Copies of a multiple eigenvalue are found only by chance, and more often with a larger ncv. "
        "verify=True searches for missed ones; lobpcg or a dense solver finds them all.",
        "svds": 'verify=True searches for missed copies of a singular value, and solver="lobpcg" finds them all.',
        "lobpcg": "Pass a random X, and a preconditioner M that is not singular.",
        "linear": "A or M is singular, or the tolerance is below rounding. Use lsqr for a singular system, "
        "or ask for less.",
        "unnamed": "In Gram-Schmidt, leave this vector out; in Lanczos or Arnoldi, stop, or go on from a random "
        "vector made orthogonal to the basis. Do not normalize the residual: it is noise.",
        "gram-schmidt": "Drop this column: it adds nothing to the span, and its residual is noise.",
        "": "Stop here, or go on from a random vector made orthogonal to the basis. Do not normalize the "
        "residual: it is noise.",
    },
    "null_start": {
        "eigen": "The start vector v0 should be random. For eigenvalues near zero, pass a small negative sigma.",
        "": "Start from a random vector.",
    },
    "ill_conditioned_basis": {
        "lobpcg": "Give X independent columns, for example random ones, and keep tol above rounding.",
        "linear": "Restart sooner, or loosen the tolerance.",
        "": "Orthonormalize the basis. If only the lengths of its vectors differ, scaling them is enough.",
    },
    "lost": {
        "cg": f"The loss delays convergence. {_PRECONDITION}, or raise {{limit}}.",
        "lsqr": "The loss delays convergence. Scale the columns of A, pass damp, or allow more iterations.",
        "linear": f"The residual is near what rounding allows. Loosen {{tolerance}}. {_PRECONDITION}.",
        "arpack": "Check that M is positive definite and not nearly singular.",
        "svds": 'Use solver="arpack", which reorthogonalizes fully.',
        "lobpcg": "Raise tol above rounding, and check that B is positive definite.",
        "lanczos": "Reorthogonalize against the whole basis: at every step, or when step.reorthogonalize "
        "says so inside monitor.run(guided=True).",
        "": "Orthogonalize a second time whenever step.reorthogonalize is true.",
    },
    "unexplained_loss": {
        "basis": "Check that the orthogonalization covers every earlier vector, that those have norm 1, "
        "that it conjugates, and that the monitor's inner= is the loop's inner product.",
        "": "Check that the operator and the preconditioner are linear, the same at every call, and as "
        "precise as their dtype.",
    },
    "ghosts": {"": "Count each such value once, or reorthogonalize so that no copies form."},
    "not_hermitian": {
        "arpack": "eigs needs no symmetry. If the matrix is meant to be Hermitian, pass (A + A.conj().T) / 2, and "
        "tighten any iterative OPinv or Minv.",
        "svds": "Make rmatvec the conjugate transpose of matvec.",
        "lsqr": "Make rmatvec the conjugate transpose of matvec.",
        "lobpcg": "eigs needs no symmetry. If the matrix is meant to be Hermitian, pass (A + A.conj().T) / 2.",
        "funm_multiply_krylov": 'Pass assume_a="general".',
        "linear": "gmres needs no symmetry; this method needs both A and its preconditioner to be Hermitian.",
        "eigen": "Make the operator Hermitian, or use an Arnoldi method.",
        "": "Use Arnoldi, or pass the inner product in which the operator is Hermitian as inner=.",
    },
    "mass_not_hermitian": {
        "": "The mass matrix must be Hermitian. If it is not meant to be, pass the operator that multiplies by A "
        "and then solves with it to eigs, alone."
    },
    "unconjugated": {"": "SciPy 1.18 and newer conjugate."},
    "indefinite_operator": {"": "minres needs only a Hermitian matrix, and gmres not even that."},
    "indefinite_inner": {
        "cg": "M must be Hermitian positive definite; gmres takes any.",
        "arpack": "M (A in buckling mode) must be positive definite. Otherwise pass inv(M) @ A to eigs as "
        "a LinearOperator.",
        "lobpcg": "Make B positive definite.",
        "linear": "The preconditioner must be Hermitian positive definite; GMRES takes any.",
        "": "Use a positive definite inner product.",
    },
    "inconsistent": {
        "": "Make every product apply one fixed, linear operator: draw a minibatch or a dropout mask once, before "
        "the solve, add no constant, and tighten any inner iteration. No other solver can make up for it."
    },
    "real_linear": {
        "": "If the answer is at stake, stack the real and imaginary parts into one real vector, and solve that real "
        "problem. If the operator is meant to be linear, look for a stray conjugate, or a dropped imaginary part."
    },
    "singular": {
        "": "lsqr gives the least squares solution. If the system is meant to have a solution, take the part along "
        "the null vector out of b (for a constant one, subtract b's mean), or add the missing boundary condition."
    },
    "singular_shift": {"": "Any shift that is not exactly an eigenvalue serves."},
    "preconditioner_like_matrix": {
        "": "Better still, pass an operator that solves with your approximation, such as "
        "LinearOperator(A.shape, spilu(A).solve), or one over the diagonal of A."
    },
    "bad_preconditioner": {"": "For an incomplete factorization, drop less, or pivot more."},
    "which_with_sigma": {"": 'With sigma, which="LM" gives the eigenvalues nearest to it.'},
    "variances": {
        "": "For the variances, take the diagonal of the inverse of A^H A from a QR or Cholesky factorization."
    },
    "out_of_iterations": {
        "funm_multiply_krylov": "A larger restart_every_m takes fewer restarts.",
        "lsqr": "Scaling the columns of A to equal norms saves the most.",
        "lobpcg": "A preconditioner M that approximates the inverse of A saves the most.",
        "eigen": "A wider basis ({restart}) separates close values in fewer steps.",
        "": "A preconditioner that approximates the inverse of A saves the most.",
    },
    "stagnation": {
        "lobpcg": f"{_PRECONDITION}, or add vectors to X so that the block ends at a gap in the spectrum.",
        "eigen": "A wider basis ({restart}) separates close values. So does asking for a few more, up to a gap.",
        "arnoldi": f"A longer cycle ({{restart}}) gets further. {_PRECONDITION}.",
        "": f"{_PRECONDITION}, and check that the system has a solution.",
    },
    "solver_breakdown": {
        "eigen": "A wider basis ({restart}) gives the restart more room.",
        "arnoldi": "The Krylov space is exhausted, so the matrix or the preconditioner is singular, or nearly so.",
        "": "GMRES cannot break down in this way. If b is tiny, scaling it to norm 1 may be enough.",
    },
    "diverged": {"": "GMRES never lets the residual grow."},
    "condition_limit": {"": "Scale the columns of A to equal norms. If the problem is ill-posed, pass damp."},
    "below_rounding": {"": "Ask for no more than the precision allows."},
    "backward_error": {
        "": (
            "cg and gmres test against ||b||. With minres, ask for a far lower rtol than you need, and check "
            "the residual."
        )
    },
    "false_convergence": {"": "GMRES tests the true residual."},
    "loose_least_squares": {"": "Better still, scale the columns of A to equal norms, and scale x back."},
    "loose_tolerance": {"": "The tolerance must be far below the eigenvalues that you want."},
    "tiny_values": {"": "Scale the matrix so that the wanted eigenvalues are near 1, and scale them back."},
    "wrong_pair": {
        "": "Check that any inverse that you pass is that of the shifted matrix, and exact to the tolerance, and "
        "that the shift is not on an eigenvalue."
    },
    "missed": {"": "A tight tolerance and a wide basis give it time to appear."},
    "missed_copy": {
        "": "Copies appear only through rounding, which takes steps. A block method such as lobpcg finds them all."
    },
    "missed_by_start": {"": "A random start vector has a part along every eigenvector."},
    "missed_zero": {
        "svds": "A dense SVD finds the null space.",
        "": (
            "A shift makes the 0 visible. For an operator, add a multiple of the identity to it, and take "
            "that off the values."
        ),
    },
    "oblique_vectors": {
        "": "Orthonormalize the returned vectors, as by numpy.linalg.qr, before you use them as a basis."
    },
    "sensitive": {
        "": "Do not trust these values. If a diagonal scaling makes the matrix nearly symmetric, as it does for "
        "convection and diffusion, solve the scaled problem. Otherwise its pseudospectrum says more than its spectrum."
    },
    "non_finite": {
        "": "Check the operator, the preconditioner and the start vector for NaN and Inf, and scale "
        "the problem so that no norm overflows."
    },
}

_FINER = {"float16": "float32", "bfloat16": "float32", "float32": "float64", "complex64": "complex128"}
_HELPED_BY_PRECISION = {"small_angle", "lost", "below_rounding", "ill_conditioned_basis"}


def general_hint(cause: str, record: Record) -> str:
    """The most specific hint that the tables hold for this cause and this solver."""
    entry, choices = record.entry, _HINTS[cause] | LIBRARY_HINTS.get(cause, {})
    method = "unnamed" if may_be_krylov(record) else record.method
    keys = (*filter(None, (entry.name, entry.family)), record.purpose, method, "")
    text = next(choices[key] for key in keys if key in choices).format(
        restart=entry.restart or "its length",
        tolerance=entry.tolerance or "the tolerance",
        limit=entry.limit or "the limit",
    )
    if cause in _HELPED_BY_PRECISION and record.dtype in _FINER:
        text += f" Or use dtype {_FINER[record.dtype]}."
    return text
