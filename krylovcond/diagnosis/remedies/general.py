"""The hints that hold for any solver, and for the user's own loops."""

from .actions import Hints

PRECONDITION = "Pass a preconditioner, or a better one"
_OLSEN = (
    "Use Olsen's correction. With the unit Ritz vector u, its residual r and the preconditioner K, take "
    "t = K(r) - K(u) * vdot(u, K(r)) / vdot(u, K(u)) in place of K(r). A second orthogonalization cannot bring the "
    "lost direction back."
)

# By purpose or by method. "unnamed" is a loop that may be Gram-Schmidt, Lanczos or Arnoldi.
HINTS: Hints = {
    "any": {
        "small_angle": "Reorthogonalize this vector against the whole basis, or stop: the space is nearly invariant.",
        "near_pole": "If the eigenvalues far from sigma need every digit, move sigma off the eigenvalue.",
        "far_pole": "Move the shift sigma next to the eigenvalues that you want.",
        "breakdown": "Stop here, or go on from a random vector made orthogonal to the basis. Do not normalize the "
        "residual: it is noise.",
        "null_start": "Start from a random vector.",
        "ill_conditioned_basis": "Orthonormalize the basis. If only the lengths of its vectors differ, scaling them is "
        "enough.",
        "lost": "Orthogonalize each vector a second time, or at least those for which step.reorthogonalize is true.",
        "lost_in_one_pass": "If you need the basis or its Ritz values, orthogonalize each vector a second time. GMRES "
        "itself needs no change.",
        "lost_in_block": "Orthonormalize each block by Householder QR (numpy.linalg.qr), or repeat the whole step on "
        "its result.",
        "unexplained_loss": "Check that the operator and the preconditioner are linear, the same at every call, and as "
        "precise as their dtype.",
        "ghosts": "Count each such value once, or reorthogonalize so that no copies form.",
        "not_hermitian": "Use Arnoldi, or pass the inner product in which the operator is Hermitian as inner=.",
        "mass_not_hermitian": "The mass matrix must be Hermitian. If it is not meant to be, pass the operator that "
        "multiplies by A and then solves with it to eigs, alone.",
        "unconjugated": "SciPy 1.18 and newer conjugate.",
        "indefinite_operator": "minres needs only a Hermitian matrix, and gmres not even that.",
        "indefinite_inner": "Use a positive definite inner product.",
        "inconsistent": "Make every product apply one fixed, linear operator: draw a minibatch or a dropout mask once, "
        "before the solve, add no constant, and tighten any inner iteration. No other solver can make up for it.",
        "real_linear": "If the answer is at stake, stack the real and imaginary parts into one real vector, and solve "
        "that real problem. If the operator is meant to be linear, look for a stray conjugate, or a dropped imaginary "
        "part.",
        "singular": "If the system is meant to have a solution, add the missing boundary condition, or take the part "
        "along the null vector out of b (for a constant one, subtract b's mean).",
        "singular_by_rounding": "Build A and solve in double precision (float64 or complex128): rounding alone may "
        "have made it singular. For a kernel matrix, add more to its diagonal. If it stays singular, look for a "
        "missing boundary condition.",
        "singular_inverse": "Move sigma off the eigenvalue, in the eigensolver's call and in this matrix. This solve "
        "applies the inverse of A - sigma M, and a least squares solution would lose that eigenvalue.",
        "reused_output": "Return a new array from each product, as with out.copy().",
        "pole": "Move sigma off the eigenvalue: so near to one, the solves lose the other eigenvalues' digits.",
        "distant_pole": "sigma is far from the values that it found, and separates them best from next to them.",
        "stale_guess": "The guess is far worse than x = 0, as when it is left from a much larger right-hand side.",
        "wild_preconditioner": "The preconditioner is unstable: its residual is small while the true one is not.",
        "singular_shift": "Any shift that is not exactly an eigenvalue serves.",
        "preconditioner_like_matrix": "Better still, pass an operator that solves with your approximation, such as "
        "LinearOperator(A.shape, spilu(A).solve), or one over the diagonal of A.",
        "bad_preconditioner": "For an incomplete factorization, drop less, or pivot more.",
        "which_with_sigma": 'With sigma, which="LM" gives the eigenvalues nearest to it.',
        "variances": "For the variances, take the diagonal of the inverse of A^H A from a QR or Cholesky "
        "factorization.",
        "out_of_iterations": "A preconditioner that approximates the inverse of A saves the most.",
        "stagnation": f"{PRECONDITION}, and check that the system has a solution.",
        "solver_breakdown": "GMRES cannot break down in this way. If b is tiny, scaling it to norm 1 may be enough.",
        "diverged": "GMRES never lets the residual grow.",
        "condition_limit": "Scale the columns of A to equal norms. If the problem is ill-posed, pass damp.",
        "below_rounding": "Ask for no more than the precision allows.",
        "backward_error": "cg and gmres test against ||b||. With minres, ask for a far lower rtol than you need, and "
        "check the residual.",
        "false_convergence": "GMRES tests the true residual.",
        "uneven_rows": "Divide each row of A and b by the row's largest entry, and use GMRES if that spoils the "
        "symmetry. Or solve A e = b - A x in the same way, and add e to x. Better still, eliminate Dirichlet rows and "
        "penalties, and choose units in which the entries are alike.",
        "uneven_columns": "Scale the columns of A to equal norms, and scale x back. With damp, first stack damp times "
        "the identity under A.",
        "loose_absolute": "Set the absolute tolerance to 0, unless stopping early is your regularization.",
        "ill_conditioned": "The error can be the condition number times the residual, so tighten {tolerance}, unless "
        "stopping early is your regularization.",
        "unsolved": "Solve to a tighter tolerance, and check that A and b are those that the solver was given.",
        "regularizing": "If the problem is ill-posed and the limit is its regularization, keep it: more steps fit the "
        "noise.",
        "below_zero": "For the lowest values, ask for the smallest algebraic ones, or put the shift below them all.",
        "tie": "Ask for enough values to end at a gap in the spectrum.",
        "decoupled": "Remove those rows and columns from the matrices, or put a value on their diagonal that moves "
        "these eigenvalues far from the ones that you want.",
        "loose_least_squares": "Better still, scale the columns of A to equal norms, and scale x back.",
        "loose_tolerance": "The tolerance must be far below the eigenvalues that you want.",
        "tiny_values": "Scale the matrix so that the wanted eigenvalues are near 1, and scale them back.",
        "wrong_pair": "Check that any inverse that you pass is that of the shifted matrix, and exact to the tolerance, "
        "and that the shift is not on an eigenvalue.",
        "missed": "A tight tolerance and a wide basis give it time to appear.",
        "missed_copy": "Copies appear only through rounding, which takes steps. A block method such as lobpcg finds "
        "them all.",
        "missed_by_start": "A random start vector has a part along every eigenvector.",
        "missed_zero": "A shift makes the 0 visible. For an operator, add a multiple of the identity to it, and take "
        "that off the values.",
        "oblique_vectors": "Orthonormalize the returned vectors, as by numpy.linalg.qr, before you use them as a "
        "basis.",
        "sensitive": "Trust these values to their bars at best. If a diagonal scaling makes "
        "the matrix nearly symmetric, as it does "
        "for convection and diffusion, solve the scaled problem. Otherwise its pseudospectrum says more than its "
        "spectrum.",
        "non_finite": "Check the operator, the preconditioner and the start vector for NaN and Inf, and scale the "
        "problem so that no norm overflows.",
    },
    "linear": {
        "small_angle": f"{PRECONDITION}, and check that A is not singular.",
        "breakdown": "A or M is singular, or the tolerance is below rounding. Use lsqr for a singular system, or ask "
        "for less.",
        "ill_conditioned_basis": "Restart sooner, or loosen the tolerance.",
        "lost": f"The residual is near what rounding allows. Loosen {{tolerance}}. {PRECONDITION}.",
        "not_hermitian": "gmres needs no symmetry; this method needs both A and its preconditioner to be Hermitian.",
        "indefinite_inner": "The preconditioner must be Hermitian positive definite; GMRES takes any.",
    },
    "eigen": {
        "null_start": "The start vector v0 should be random. For eigenvalues near zero, pass a small negative sigma.",
        "not_hermitian": "Make the operator Hermitian, or use an Arnoldi method.",
        "out_of_iterations": "A wider basis ({restart}) separates close values in fewer steps.",
        "stagnation": "A wider basis ({restart}) separates close values. So does asking for a few more, up to a gap.",
        "solver_breakdown": "A wider basis ({restart}) gives the restart more room.",
    },
    "check_solution": {"false_convergence": "Solve again, and stop on the true residual b - A x."},
    "check_eigenpairs": {
        "wrong_pair": "Iterate further, and check that column j of the vectors belongs to value j. If this accuracy is "
        "what you asked for, pass your tol."
    },
    "basis": {
        "unexplained_loss": "Check that the orthogonalization covers every earlier vector, that those have norm 1, "
        "that it conjugates, and that the monitor's inner= is the loop's inner product.",
    },
    "lanczos": {
        "lost": "Reorthogonalize against the whole basis: at every step, or when step.reorthogonalize says so inside "
        "monitor.run(guided=True)."
    },
    "arnoldi": {
        "stagnation": f"A longer cycle ({{restart}}) gets further. {PRECONDITION}.",
        "solver_breakdown": "The Krylov space is exhausted, so the matrix or the preconditioner is singular, or nearly "
        "so.",
    },
    "gram-schmidt": {
        "small_angle": "Orthogonalize this column twice, or drop it as numerically dependent.",
        "breakdown": "Drop this column: it adds nothing to the span, and its residual is noise.",
    },
    "davidson": {
        "small_angle": _OLSEN,
        "breakdown": _OLSEN,
        "lost": "Orthogonalize each correction twice, against the whole basis.",
    },
    "unnamed": {
        "small_angle": "Orthogonalize this vector twice, against the whole basis. It adds little to the span.",
        "breakdown": "In Gram-Schmidt, leave this vector out; in Lanczos or Arnoldi, stop, or go on from a random "
        "vector made orthogonal to the basis. Do not normalize the residual: it is noise.",
    },
}
