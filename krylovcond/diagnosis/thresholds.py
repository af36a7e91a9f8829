"""Every number that decides a finding, its severity, its wording or the size of its remedy.

Most are rules of thumb, and their comments say which two cases they must separate. eps is the machine epsilon of the
solver's working precision. The levels that the measurements need too (an ill-conditioned step, a breakdown, lost
orthogonality) are those of `conditioning.precision.Precision`.
"""

import math

from ..conditioning.precision import Precision

# Levels that follow from the precision


def few_roundings(precision: Precision) -> float:
    """A relative quantity below this may be only the rounding errors of a product and a sum."""
    return 100 * precision.eps


def many_roundings(precision: Precision) -> float:
    """The relative residual that a whole iteration can be expected to reach, where no floor was measured."""
    return 1e3 * precision.eps


def gross_error(precision: Precision) -> float:
    """A relative error that leaves a quarter of the digits. It lies well clear of sqrt(eps), where a note begins."""
    return float(precision.eps**0.25)


def arpack_floor(precision: Precision) -> float:
    """ARPACK tests a residual against tol * max(|value|, eps^(2/3))."""
    return float(precision.eps ** (2 / 3))


# Whether an answer is wrong

SHORTFALL = 100.0  # times the tolerance: separates a wrong answer from a stopping test in a slightly different norm
NOTED_SHORTFALL = 10.0  # times the tolerance: a miss by one digit, the least that is worth a mention
NO_DIGIT = 0.1  # a relative residual or error this large leaves no correct digit
NEGLIGIBLE_RESIDUAL = 1e-9  # a solution with a smaller relative residual is not called wrong, whatever was asked for
LOOSE_BY_DEFAULT = 0.01  # residual over eigenvalue: a tolerance that the caller did not choose should give two digits
NONZERO_PAIR_RESIDUAL = 1e-4  # relative to the matrix: separates a loose pair from an accurate one whose value is 0
INACCURATE = 0.03  # an estimated error: it can be six times too low, and must separate errors of 30% from those of 1%
LOOSEST_ERROR = 0.25  # an absolute tolerance excuses no larger one, since it was set without a look at ||b||
ERROR_TO_RESIDUAL = 2.0  # an error of tol * |x| leaves a residual of tol * |A| |x|; this is the margin on that bound


def half_the_digits(tolerance: float) -> float:
    """A residual with half the digits that were asked for, less one: the most that an indirect test may leave."""
    return 10 * math.sqrt(tolerance)


def wrong_pair_residual(precision: Precision) -> float:
    """Relative to the matrix. A semi-orthogonal basis may leave sqrt(eps), so a wrong pair must be well above that."""
    return 10 * precision.lost


def oblique_cosine(precision: Precision) -> float:
    """Between two returned eigenvectors, for a warning. The cap keeps it meaningful in single precision and below."""
    return min(gross_error(precision), 1e-2)


# Eigenvalues of a matrix that is far from normal. To first order, error = condition number * residual.

SENSITIVE_CONDITION = 1e4  # separates a nearly defective value from an ordinary one computed to a loose tolerance
UNDERSTATED = 1e3  # where the projected matrix shows an extreme condition number, allow for this much wider bars


def sensitive_at_any_tolerance(precision: Precision) -> float:
    """Rounding alone costs such a value half its digits, given that the projected matrix understates its condition."""
    return precision.ill_conditioned / 10


# Faults of the operator or the preconditioner

NOISE_SHARE = 0.1  # of the defect in linearity: if repeated products differ by this much, noise explains the defect
# sin(M u, A u) / sin(u, A u) is 0 for M = A, and 1 for M = I. Below halfway, M resembles A and not its inverse.
LIKE_THE_MATRIX = 0.5
HIDDEN_RESIDUAL = 1e4  # true over preconditioned residual: separates a nearly singular M from a mere change of norm
# The largest column norm over the smallest, which bounds the condition number from below. From this ratio on, the
# scaling alone makes the matrix `ILL_CONDITIONED`, and so is named as a cause of a slow solve.
BADLY_SCALED = 1e3
UNEVEN_COLUMNS = 100.0  # the same ratio: from here a test relative to ||A|| asks two digits less of the short columns
ILL_CONDITIONED = 1e3  # a lower bound on the condition number that is smaller does not explain a slow solve


def zero_ritz_value(precision: Precision) -> float:
    """Relative to the largest: a Ritz value within a few rounding errors of zero."""
    return 20 * precision.eps


def singular_condition(precision: Precision) -> float:
    """1 / eps is singular to working precision. The projected matrix gives a lower bound, so allow it two digits."""
    return 0.01 / precision.eps


# Small angles

# A shift, or a few eigenvalues, this many times the rest of the projected matrix are blamed for a small angle. They
# raise csc(theta) by the same factor, and healthy Lanczos stays between 2 and 30.
DOMINANT = 100.0
STEPS_THAT_SHOW_A_SHIFT = 2  # the fewest that give a spread of the diagonal; later ones may be ruined by the shift


def near_a_pole(precision: Precision) -> float:
    """A csc(theta) that costs a quarter of the digits. With shift-and-invert, it puts the shift near an eigenvalue."""
    return math.sqrt(precision.ill_conditioned)


# Loss of orthogonality

# How far a loss may exceed what the error analysis predicts and still count as explained. The analysis leaves out
# factors that grow with the sizes, and a sketch can be ten times off.
RITZ_ALLOWANCE = 1e3  # on Paige's relation: loss * relative Ritz residual = eps
GMRES_ALLOWANCE = 100.0  # on modified Gram-Schmidt Arnoldi: loss * backward error of GMRES = eps
STEP_ALLOWANCE = 100.0  # on one pass of Gram-Schmidt: loss = condition * (eps + earlier loss)
# A loss that approaches order one. Only then can Lanczos form a second copy of a Ritz vector, or a Hessenberg matrix
# have small singular values that the operator has not.
SEVERE_LOSS = 1e-2
TOTAL_LOSS = 0.1  # the basis is close to dependent, which alone can stall GMRES
NOTED_GROWTH = 2.0  # the worst loss is printed beside the first only if it is so much larger that it adds something

# Slips in a loop. Right loops stay within 4 times what rounding explains, and slips pass 1e12 times in float64.

SLIP_OVER_LOSS = 30.0  # times the loss so far, which is measured, so that the bound on its effect has no hidden factor
SLIP_GROWTH = 30.0  # times that: an error that grows out of rounding gains under three digits a step


def slip_level(precision: Precision, amplification: float, loss: float) -> float:
    """The relative error past which a step was computed wrongly. ``amplification`` is what the step does to rounding.

    Rounding gets three digits, or half of a short format's, since it grows with the length of the sums. An error that
    leaves half the digits is never a slip: a guard such as norm + 1e-12 does no harm.
    """
    rounding = min(many_roundings(precision), precision.lost)
    return max(precision.lost, amplification * (rounding + SLIP_OVER_LOSS * loss))


def slip_match(precision: Precision) -> float:
    """A slip is named if it accounts for all but this share of the error. A chance match is about as rare."""
    return min(gross_error(precision), 1e-2)


# Convergence

STALLED = 0.9  # the second half of a stalled run removes under a tenth of the residual
LEAST_STEPS = 50  # a shorter unrestarted solve is a smoother, or was cut off too soon to show a stall
LEAST_CYCLES = 50  # an eigensolver's residuals can wander for many restarts before they fall
FLOOR_ALLOWANCE = 100.0  # times eps |A| |x|, for a solver that gave up: its rounding errors add up over its steps
NEAR_THE_FLOOR = 10.0  # times eps |A| |x|, for one that reported success: rounding is to blame, and not its test


def unmeetable_tolerance(precision: Precision) -> float:
    """Nobody expects to reach a smaller one. With a limit on the iterations, it asks for a fixed number of steps."""
    return precision.eps**2


# The solves of one call site

FROZEN_SOLVES = 10  # in a row without a step. A few are usual, as when a nonlinear iteration has converged.
RESTING_WITNESSES = 3  # of those must have been watched, where sampling watches few
SAME_NORM = 1e-14  # two norms of one vector, summed in double precision, differ by less
BELOW_THE_CHANGE = 1e-3  # of the start's residual, so that each time step gets its change right to three digits
GROWTH_PARTS = 5  # each must need more steps than the one before, which noise does once in 120 times
GROWTH_SOLVES = 20  # so that each part has a median worth the name
GROWTH_FACTOR, GROWTH_STEPS = 1.5, 5  # from the first part to the last; less is not worth a new preconditioner
ALLOWED_GROWTH = 1.5  # of the usual steps over a baseline's. Another BLAS moves them by a few percent.
SPARE_STEPS = 5  # they must also grow by more than this, since one step more can double a warm start's
SAME_STEPS = 0.1  # a smaller share is noise: it leaves a baseline as it is, and is no news in a comparison
SAME_RESIDUAL = 10.0  # nor is a smaller factor in a residual, which the last step decides
ROUNDING_RESIDUAL = 1e-14  # nor is any change below this


def exact_start(precision: Precision) -> float:
    """A start with a smaller relative residual solves the system, as far as rounding lets one tell."""
    return max(4 * precision.eps, 1e-12)


# When an answer is in enough doubt for a dearer check

RESIDUAL_SLACK = 10.0  # a true residual may differ by this factor from the solver's own, or from the tolerance
SUSPECT_SCALED_RESIDUAL = 1e-3  # with rows of one size, a wrong answer leaves over 1e-2, and a right one seldom this
UNSEEN_ROWS = 0.1  # the share of rows in which b is no larger than such a residual, from which their sizes matter
UNSETTLED_ERROR = 0.1  # times the limit on the error: an estimate above this may pass the limit in more steps
STEPS_FOR_A_BAD_PRECONDITIONER = 10  # a solve that took fewer has little to gain from a better one
LEVELLED = 0.5  # a residual has levelled off if the last quarter of the steps did not halve it
LEVELLING_PARTS = 4  # quarters: the last is late enough to show a plateau, and long enough to show slow progress
NEAR_THE_LIMIT = 0.01  # one column sees little of what many take out together, so this share of the limit is suspect
WELL_CONDITIONED = 10.0  # a value with a smaller condition number in the projected matrix is taken to be insensitive
VISIBLE_ERROR = 1e-7  # the whole condition number may be the square of that part; this bounds it times the tolerance
GROSS_DEFECT = 1e-4  # an operator that is further from symmetric or linear misleads the search for missed values

# What a diagnosis may cost

LONGEST_TRIDIAGONAL = 3000  # for work that grows with the square of its order
WIDEST_HESSENBERG = 600  # for work that grows with the cube
ALL_RITZ_VECTORS_UP_TO = 1000  # they take the square of the order in memory
RITZ_VECTORS_AT_EACH_END = 20  # of a longer tridiagonal matrix; the ends of the spectrum converge first
CYCLES_FOR_CONDITION = 12  # each takes a singular value decomposition
CYCLES_FOR_RATE = 9  # each takes an eigendecomposition; odd, so that one lies in the middle

# Remedies: the size of a basis

BASIS_ENTRIES = 2**27  # a gibibyte in float64
FULL_GMRES_UP_TO = 2500  # unknowns: up to here a basis of the whole space is affordable (50 MB in float64)
FAR_SHIFT = 10.0  # times the spread of the wanted values: inverting then leaves them within a tenth of each other
LONG_CYCLE = 500  # far above the usual 20 or 30, yet affordable to orthogonalize
WIDE_BASIS = 100  # far above an eigensolver's usual 20 or so
CYCLE_GROWTH = 5  # a retry must differ enough from the failed call to be worth running
BASIS_GROWTH = 4  # likewise for an eigensolver
BLOCK_GROWTH, BLOCK_SPARE = 2, 16  # subspace iteration converges by the gap at the block's end, so take 2 k + 16
UNKNOWNS_PER_BLOCK_VECTOR = 5  # SLEPc's LOBPCG refuses a problem smaller than five blocks
LOBPCG_COLUMNS, LOBPCG_PROJECTED = 4, 3  # in blocks: the sizes that it needs for its basis and its projected problem

# Remedies: limits on the iterations

FORECAST_MARGIN = 3  # on the forecast of the steps, which assumes that the rate stays as it was
LIMIT_GROWTH = 10  # a new limit is this many times the work that failed
LEAST_GROWTH = 2  # and it is not worth a retry below this many times
LEAST_LIMIT = 1000  # steps or restarts: cheap on a small problem, and no hindrance on an easy one
ENOUGH_RESTARTS = 500  # of ARPACK: past this a wider basis helps more, and a retry that fails would take minutes
SPARE_RESTARTS = 20  # for a matrix function, whose failed run may have had a single cycle
SLOW_FORECAST = 100  # times the steps taken: if more are needed, a longer cycle is better than more cycles
AMPLE_STEPS_PER_UNKNOWN = 100  # exact arithmetic needs 1; past this, rounding has defeated a short recurrence
LSQR_STEPS_PER_UNKNOWN = 50  # for a singular system; SciPy's default of 2 leaves no room for lost orthogonality
# A solve that needs more than the larger of these two needs a preconditioner or a scaling.
MOST_STEPS_PER_UNKNOWN, MOST_STEPS_IF_SMALL = 200, 100_000
MOST_STEPS = 10**7  # no remedy proposes more, whatever the size: nobody would wait for it
GMRES_STEPS, GMRES_CYCLES = 20_000, 5  # in all, and at least; after a full cycle, the others only refine its solution
LEAST_BLOCK_STEPS = 2000  # for LOBPCG at a tight tolerance; SciPy's default is 20
MOST_BLOCK_STEPS = 10_000  # past this, only a preconditioner helps LOBPCG
SUBSPACE_ITERATIONS = 100_000  # it converges only as fast as the power method
PETSC_STEPS = 10_000  # the default of -ksp_max_it, which no remedy goes below

# Remedies: tolerances, shifts and methods

ABOVE_THE_FLOOR = 3.0  # times the residual that was reached, so that another run's rounding does not miss it
BACKWARD_ERROR_MARGIN = 1000.0  # the ratio of the residual to the backward error grows as x does
BACKWARD_ERROR_STEPS = 100  # times the steps taken, since such a test can stop a solve almost at once
INNER_MARGIN = 100.0  # an inner solve gets two more digits, so that its errors stay below the outer tolerance
CG_CONDITION = 1e8  # past this, rounding delays CG so much that full GMRES is the safer choice


def tight_tolerance(precision: Precision) -> float:
    """Most of the digits, yet far enough above eps that an iteration can reach it."""
    return float(precision.eps**0.7)


def shift_offset(precision: Precision) -> float:
    """From an eigenvalue, relative to the operator. The inverse then has a condition number below 1 / sqrt(eps)."""
    return float(precision.eps**0.4)


# Printing

MEGABYTE = 10**6  # a smaller basis is not worth a mention
NAMED_VALUES = 4  # eigenvalues whose error bars a message gives
SHIFT_DIGITS = 3  # of a proposed shift: easy to type, and still close to the end of the spectrum
DIGITS_OF_A_DIFFERENCE = 2  # two numbers that should be equal are printed with this many digits past where they part
NAMED_COLUMNS = 5  # each dependent column gets its own finding, up to this many, so that a report stays short
USUAL_DIGITS, ALL_DIGITS = 6, 17  # of a value; 17 tell any two doubles apart
RATE_DIGITS = 2  # of a rate of convergence, after its leading nines, since those alone say little
LONGEST_COUNT = 1e7  # a larger forecast is printed with an exponent, as its digits would be hard to count
LARGEST_NUMBER = 1e300  # rounding up neither this nor its reciprocal leaves the range of a double
