"""What to change, in the words of each solver."""

from ..records import Record
from .petsc_remedies import petsc_remedy

_PRECONDITION = "Pass a preconditioner M, or a better one"

# For each cause: the remedy by solver, by family, by purpose or by method, and "" for all others.
_REMEDIES: dict[str, dict[str, str]] = {
    "small_angle": {
        "arpack": "Pass a random v0, and if A holds a large multiple of the identity, take it out.",
        "svds": "Pass a random v0, and keep k below the numerical rank of A.",
        "lobpcg": "Pass a better preconditioner M: this one returns the directions that X already holds.",
        "linear": f"{_PRECONDITION}, and check that A is not singular.",
        "gram-schmidt": "Orthogonalize this column twice, or drop it as numerically dependent.",
        "": "Reorthogonalize this vector against the whole basis, or stop: the space is nearly invariant.",
    },
    "near_pole": {"": "If the eigenvalues far from sigma need every digit, move sigma off the eigenvalue."},
    "far_pole": {"": "Move the shift sigma next to the eigenvalues that you want."},
    "breakdown": {
        "arpack": "Pass a random v0, and lower k and ncv to the number of distinct eigenvalues. Copies of a "
        "multiple eigenvalue are found only by chance: use lobpcg or a dense solver for them.",
        "svds": 'Lower k and ncv to the number of distinct singular values, or use solver="lobpcg".',
        "lobpcg": "Pass a random X, and a preconditioner M that is not singular.",
        "linear": "A or M is singular, or the tolerance is below rounding. Use lsqr for a singular system, "
        "or ask for less.",
        "gram-schmidt": "Drop this column: it adds nothing to the span, and its residual is noise.",
        "": "Stop here, or go on from a random vector made orthogonal to the basis. Do not normalize the "
        "residual: it is noise.",
    },
    "null_start": {
        "eigen": "Pass a random v0, or none. For eigenvalues near zero, pass a small negative sigma.",
        "": "Start from a random vector.",
    },
    "ill_conditioned_basis": {
        "lobpcg": "Give X independent columns, for example random ones, and keep tol above rounding.",
        "linear": "Restart sooner, or loosen the tolerance.",
        "": "Orthonormalize the basis. If only the lengths of its vectors differ, scaling them is enough.",
    },
    "lost": {
        "cg": f"The loss delays convergence. {_PRECONDITION}, or raise maxiter.",
        "lsqr": "The loss delays convergence. Scale the columns of A, pass damp, or allow more iterations.",
        "linear": f"The residual is near what rounding allows. Loosen rtol. {_PRECONDITION}.",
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
        "arpack": "Use eigs. If the matrix is meant to be Hermitian, pass (A + A.conj().T) / 2, and tighten "
        "any iterative OPinv or Minv.",
        "svds": "Make rmatvec the conjugate transpose of matvec.",
        "lsqr": "Make rmatvec the conjugate transpose of matvec.",
        "lobpcg": "Use eigs. If the matrix is meant to be Hermitian, pass (A + A.conj().T) / 2.",
        "cg": "Use gmres, or make both A and M Hermitian.",
        "funm_multiply_krylov": 'Pass assume_a="general".',
        "": "Use Arnoldi, or pass the inner product in which the operator is Hermitian as inner=.",
    },
    "indefinite_operator": {"": "Use minres, which needs only a Hermitian matrix."},
    "indefinite_inner": {
        "cg": "Make M Hermitian positive definite, or use gmres.",
        "arpack": "M (A in buckling mode) must be positive definite. Otherwise pass inv(M) @ A to eigs as "
        "a LinearOperator.",
        "lobpcg": "Make B positive definite.",
        "": "Use a positive definite inner product.",
    },
    "stagnation": {
        "gmres": f"Raise restart, or try lgmres or gcrotmk. {_PRECONDITION}.",
        "lgmres": f"Raise inner_m. {_PRECONDITION}.",
        "gcrotmk": f"Raise m. {_PRECONDITION}.",
        "funm_multiply_krylov": "Raise restart_every_m.",
        "arpack": "Raise ncv or maxiter, or loosen tol. For the smallest or interior eigenvalues, pass sigma.",
        "svds": "Raise ncv or maxiter, loosen tol, or try another solver=.",
        "lobpcg": f"{_PRECONDITION}, raise maxiter, or loosen tol.",
        "": f"{_PRECONDITION}, and check that the system has a solution.",
    },
    "false_convergence": {
        "minres": "minres tests the residual against ||A|| ||x||, not ||b||. Lower rtol, pass a "
        "preconditioner M, and check the residual yourself. A singular system may have no solution.",
        "": f"Rounding keeps the true residual above rtol. Loosen rtol. {_PRECONDITION}.",
    },
    "non_finite": {
        "": "Check the operator, the preconditioner and the start vector for NaN and Inf, and scale "
        "the problem so that no norm overflows."
    },
}

_HELPED_BY_PRECISION = {"small_angle", "lost", "false_convergence", "ill_conditioned_basis"}


def remedy(cause: str, record: Record) -> str:
    choices = _REMEDIES[cause]
    keys = (*filter(None, (record.entry.name, record.entry.family)), record.purpose, record.method, "")
    text = next(choices[key] for key in keys if key in choices)
    if (specific := petsc_remedy(cause, record)) is not None:
        return specific
    if cause in _HELPED_BY_PRECISION and record.dtype in ("float32", "complex64"):
        text += f" Or use dtype {'float64' if record.dtype == 'float32' else 'complex128'}."
    return text
