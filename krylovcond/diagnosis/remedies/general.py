"""The hints that hold for any solver, and for the user's own loops."""

from .actions import Hint, Hints

FEWER_STEPS = "To need fewer steps, {precondition}: an operator that approximates the inverse of A."
SYMMETRIZE = (
    "If the matrix is meant to be Hermitian, check how it is built: a common mistake is to apply boundary conditions "
    "to its rows and not its columns."
)
_OLSEN = (
    "Use Olsen's correction. With the unit Ritz vector u, its residual r and the preconditioner K, take "
    "t = K(r) - K(u) * vdot(u, K(r)) / vdot(u, K(u)) in place of K(r). A second orthogonalization cannot bring the "
    "lost direction back."
)
_OR_STOP = "Or stop here: the Krylov space is nearly invariant, so its Ritz values have nearly converged."
_SCALE_COLUMNS = "Scale the columns of A to equal norms, solve, and multiply x by the same factors."
_LONGER_SEARCH = "Tighten {tolerance} and widen the basis, so that the missing value has time to appear."

# By purpose or by method. "unnamed" is a loop that may be Gram-Schmidt, Lanczos or Arnoldi.
HINTS: Hints = {
    "any": {
        "small_angle": f"Reorthogonalize this vector against the whole basis, if the loop does not already. {_OR_STOP}",
        "cancelled": f"Go on, if you need only an orthogonal basis. {_OR_STOP}",
        "near_pole": Hint(
            "Move sigma a little off the eigenvalue.",
            "That is needed only if the eigenvalues far from sigma must have every digit.",
        ),
        "far_pole": "Move the shift sigma next to the eigenvalues that you want.",
        "breakdown": "Stop here, or go on from a random vector made orthogonal to the basis. Do not normalize the "
        "residual: it is noise.",
        "null_start": "Start from a random vector.",
        "ill_conditioned_basis": "Orthonormalize the basis, as by numpy.linalg.qr. If only the lengths of its vectors "
        "differ, it is enough to scale them to norm 1.",
        "lost": "Orthogonalize each vector a second time, against the whole basis.",
        "lost_in_one_pass": "If you need the basis or its Ritz values, orthogonalize each vector a second time. GMRES "
        "itself needs no change.",
        "lost_in_block": "Orthonormalize each block by Householder QR (numpy.linalg.qr), or repeat the whole step on "
        "its result.",
        "unexplained_loss": "Check that the operator and the preconditioner are linear, the same at every call, and as "
        "precise as their dtype.",
        "ghosts": "Reorthogonalize against the whole basis, so that no copies form. Or count each such value once.",
        "not_hermitian": "Use Arnoldi, which needs no symmetry. If the operator is Hermitian in another inner product, "
        "and the loop uses that, give it to the monitor as inner=.",
        "mass_not_hermitian": "Make the mass matrix M Hermitian. If it is not meant to be, call eigs without M, on an "
        "operator that applies inv(M) A.",
        "unconjugated": Hint("Use gmres.", "Or upgrade to SciPy 1.18 or newer, whose minres takes complex systems."),
        "indefinite_operator": Hint(
            "Use minres, which takes a Hermitian matrix that is not definite, or gmres.",
            "If the matrix is meant to be positive definite, look for a wrong sign in it.",
        ),
        "indefinite_inner": "Use a positive definite inner product.",
        "inconsistent": "Make every product apply one fixed, linear operator: draw a minibatch or a dropout mask once, "
        "before the solve, add no constant, and tighten any inner iteration.",
        "real_linear": "If the operator is meant to be linear, look for a stray conjugate, or a dropped imaginary "
        "part. If not, stack the real and imaginary parts into one real vector, and solve that real problem.",
        "singular": "If the system is meant to have a solution, add the missing boundary condition. Or take the part "
        "along the null vector out of b: for a constant null vector, subtract b's mean.",
        "singular_by_rounding": "Build A and solve in double precision (float64 or complex128): rounding alone may "
        "have made it singular. For a kernel matrix, add more to its diagonal. If it stays singular, look for a "
        "missing boundary condition.",
        "singular_inverse": "Move sigma off the eigenvalue, in the eigensolver's call and in this matrix. This solve "
        "applies the inverse of A - sigma M, and a least squares solution would lose that eigenvalue.",
        "reused_output": "Return a new array from each product, as with out.copy().",
        "pole": Hint(
            "Move sigma a little off the eigenvalue.",
            "With sigma so near to one eigenvalue, rounding in the shifted solves spoils the others.",
        ),
        "distant_pole": Hint(
            "Move sigma next to the eigenvalues that you want.",
            "The old sigma is far from the values that were found, and a nearer one separates them better.",
        ),
        "stale_guess": Hint(
            "Start from x = 0.", "The guess is far worse than that, as when it is left from a much larger b."
        ),
        "wild_preconditioner": Hint(
            "Drop the preconditioner, or replace it.",
            "The old one is unstable: it makes a large residual look small.",
        ),
        "singular_shift": Hint("Move sigma a little.", "Any shift that is not exactly an eigenvalue will do."),
        "preconditioner_like_matrix": Hint(
            "Drop this preconditioner.",
            "For a real gain, pass one that solves with your approximation of A, such as "
            "LinearOperator(A.shape, spilu(A).solve), or one that divides by the diagonal of A.",
        ),
        "bad_preconditioner": Hint(
            "Drop this preconditioner.",
            "If the old one is an incomplete factorization, keep more of its entries, or pivot.",
        ),
        "which_with_sigma": Hint('Pass which="LM", which gives the eigenvalues nearest to sigma.'),
        "variances": "For the variances, take the diagonal of the inverse of A^H A from a QR or Cholesky "
        "factorization.",
        "out_of_iterations": Hint("Raise {limit}.", FEWER_STEPS),
        "stagnation": "To get further, {precondition}, and check that the system has a solution.",
        "solver_breakdown": Hint(
            "Use GMRES, which cannot break down in this way.", "If b is tiny, scaling it to norm 1 may be enough."
        ),
        "diverged": Hint("Use GMRES, which never lets the residual grow."),
        "condition_limit": f"{_SCALE_COLUMNS} That lowers the condition number if their sizes differ. If the problem "
        "is ill-posed, pass damp instead.",
        "below_rounding": Hint("Loosen {tolerance} to a few times the residual that was reached."),
        "backward_error": Hint(
            "Use cg or gmres, which test the residual against ||b||.",
            "If you stay with minres, ask for a far lower rtol than you need, and check b - A x yourself.",
        ),
        "false_convergence": Hint("Use GMRES, which tests the true residual."),
        "uneven_rows": "Divide each row of A and b by the row's largest entry, and use GMRES if that spoils the "
        "symmetry. Or solve A e = b - A x in the same way, and add e to x. For a lasting cure, eliminate Dirichlet "
        "rows and penalties, and choose units in which the entries are of like size.",
        "uneven_columns": f"{_SCALE_COLUMNS} With damp, first stack damp times the identity under A.",
        "loose_absolute": "Set the absolute tolerance to 0, unless stopping early is your regularization.",
        "ill_conditioned": "Tighten {tolerance}, unless stopping early is your regularization. The error can be as "
        "large as the condition number times the residual.",
        "unsolved": "Solve to a tighter tolerance, and check that A and b are those that the solver was given.",
        "below_zero": "For the lowest values, ask for the smallest algebraic ones, or put the shift below them all.",
        "tie": "Ask for more values, so that the last one lies at a gap in the spectrum.",
        "decoupled": "Remove those rows and columns from the matrices, or put a value on their diagonal that moves "
        "these eigenvalues far from the ones that you want.",
        "loose_least_squares": Hint(
            "Solve to a tighter tolerance.",
            "If the columns of A differ in size, scale the columns to equal norms, solve, and multiply x by the same "
            "factors.",
        ),
        "loose_tolerance": Hint(
            "Tighten {tolerance}.", "An absolute tolerance must be far below the eigenvalues that you want."
        ),
        "tiny_values": "Scale the matrix so that the wanted eigenvalues are near 1, and scale them back.",
        "wrong_pair": "If you pass an inverse, check that it is that of the shifted matrix, and exact to the "
        "tolerance. Also check that the shift is not on an eigenvalue.",
        "missed": Hint(_LONGER_SEARCH),
        "missed_copy": Hint(
            _LONGER_SEARCH,
            "Further copies of a value enter only through rounding, so a block method such as lobpcg is surer.",
        ),
        "missed_by_start": Hint("Start from a random vector, which has a part along every eigenvector."),
        "missed_zero": Hint(
            "Add a multiple of the identity to the operator, and subtract it from the eigenvalues afterwards.",
            "The shifted operator has no null space to lose.",
        ),
        "oblique_vectors": "Orthonormalize the returned vectors, as by numpy.linalg.qr, before you use them as a "
        "basis.",
        "sensitive": "Trust these values no further than their error bars. If a diagonal scaling makes the matrix "
        "nearly symmetric, as it does for convection and diffusion, solve the scaled problem. Otherwise study its "
        "pseudospectrum.",
        "non_finite": "Check the operator, the preconditioner and the start vector for NaN and Inf, and scale the "
        "problem so that no norm overflows.",
    },
    "linear": {
        "small_angle": "Check that A is not singular, and {precondition}.",
        "breakdown": "If A is singular, use lsqr. Otherwise check that M is not, and that the tolerance is above the "
        "level of rounding.",
        "ill_conditioned_basis": "Restart sooner, or loosen the tolerance.",
        "lost": "Loosen {tolerance}, since the residual is near what rounding allows, or {precondition}.",
        "not_hermitian": Hint(
            "Use gmres, which needs no symmetry.", f"{SYMMETRIZE} Any preconditioner must be Hermitian too."
        ),
        "indefinite_inner": "To keep a preconditioner, make it Hermitian positive definite, or use gmres, which takes "
        "any.",
    },
    "eigen": {
        "null_start": Hint(
            "Make the start vector v0 random.", "For eigenvalues near zero, pass a small negative sigma."
        ),
        "not_hermitian": "Make the operator Hermitian, or use an Arnoldi method, which needs no symmetry.",
        "out_of_iterations": Hint("Raise {limit}, or widen the basis{restart} to separate close values sooner."),
        "stagnation": Hint(
            "Widen the basis{restart}, which separates close values.",
            "It also helps to ask for a few more values, up to a gap in the spectrum.",
        ),
        "solver_breakdown": Hint("Widen the basis{restart}, which gives the restart more room."),
    },
    "check_solution": {"false_convergence": "Solve again, and stop on the true residual b - A x."},
    "check_eigenpairs": {
        "wrong_pair": "Iterate further, and check that column j of the vectors belongs to value j. If this accuracy is "
        "what you asked for, pass your tol."
    },
    "basis": {
        "unexplained_loss": "Check that the loop orthogonalizes against every earlier vector, that those have norm 1, "
        "and that its inner products conjugate. If it has an inner product of its own, give that to the monitor as "
        "inner=.",
    },
    "lanczos": {
        "lost": "Reorthogonalize each new vector against the whole basis. To save work, call monitor.observe in the "
        "loop, inside monitor.run(guided=True), and do so only when step.reorthogonalize is true."
    },
    "arnoldi": {
        "stagnation": Hint("Lengthen the cycle{restart}.", "To get further with short cycles, {precondition}."),
        "solver_breakdown": "Check whether the matrix or the preconditioner is singular, or nearly so: the Krylov "
        "space ran out before it held a solution.",
    },
    "gram-schmidt": {
        "small_angle": "Orthogonalize this column twice. That keeps the basis orthogonal, but does not bring the "
        "digits back. If the loop does so already, drop the column as numerically dependent.",
        "cancelled": "Change nothing, if you need only an orthonormal basis. Otherwise drop the column as numerically "
        "dependent.",
        "breakdown": "Drop this column: it adds nothing to the span, and its residual is noise.",
    },
    "davidson": {
        "small_angle": _OLSEN,
        "breakdown": _OLSEN,
        "lost": "Orthogonalize each correction twice, against the whole basis.",
    },
    "unnamed": {
        "small_angle": "Orthogonalize this vector twice against the whole basis, if the loop does not already. Or "
        "leave it out, since it adds little to the span; in Lanczos or Arnoldi, that means stopping here.",
        "cancelled": "Change nothing, if you need only an orthonormal basis. Otherwise leave the vector out; in "
        "Lanczos or Arnoldi, that means stopping here.",
        "breakdown": "In Gram-Schmidt, leave this vector out; in Lanczos or Arnoldi, stop, or go on from a random "
        "vector made orthogonal to the basis. Do not normalize the residual: it is noise.",
    },
}
