"""For each cause, the SciPy call to try next. It keeps the problem, and the tolerance unless that is the fault."""

import math
from collections.abc import Callable
from typing import Any

from ..records import Fact, Record, Retry
from ..records.catalogue import Stopping, look_up
from ..records.projected import cycles
from .answer import achieved, tolerance
from .progress import progress
from .spectrum import ends, operator_condition

_BASIS_ENTRIES = 2**27  # a longer cycle may take a gibibyte
_LONG_CYCLE, _WIDE_BASIS = 500, 100
_ENOUGH_CYCLES = 500
_MOST_BLOCK_STEPS = 10_000  # past this, only a preconditioner helps lobpcg
_MOST_STEPS = 10**7
_FULL_GMRES_UP_TO = 2500


def _same(record: Record, **options: Any) -> Retry:
    return Retry(record.entry.name, options)


def round_up(value: float) -> float:
    """To one digit."""
    value = min(max(value, 1e-300), 1e300)
    unit = 10.0 ** math.floor(math.log10(value))
    return float(f"{math.ceil(value / unit) * unit:.0e}")


def _longest(record: Record, length: int) -> int:
    size = record.size or length
    return max(1, min(length, size, _BASIS_ENTRIES // size))


def _cycle_length(record: Record) -> int:
    call = record.call
    return call.ncv or call.restart or call.inner_m or call.m or max(map(len, cycles(record)), default=1)


def steps_to_allow(record: Record) -> int:
    more = progress(record).more
    return int(round_up(min(max(3 * (record.steps + more) if more > 0 else 0, 10 * record.steps, 1000), _MOST_STEPS)))


def _beyond_the_default(record: Record, limit: str) -> dict[str, Any]:
    """SciPy allows 5 to 10 steps for each unknown, which is ample for a long problem but not for a short one."""
    size = record.size or 0
    return {limit: int(round_up(max(100 * size, 1000)))} if size <= _FULL_GMRES_UP_TO else {}


def _most_iterations(record: Record) -> int:
    """A solve that needs more than this needs a preconditioner or a scaling."""
    return int(round_up(min(max(200 * (record.size or 0), 100_000), _MOST_STEPS)))


def _gmres(record: Record) -> Retry | None:
    """With a long cycle: the one method that needs nothing of the matrix, and whose test is of the true residual."""
    if record.call.shift:
        return None  # it would solve another system
    restart = _longest(record, _FULL_GMRES_UP_TO if (record.size or 0) <= _FULL_GMRES_UP_TO else _LONG_CYCLE)
    return Retry("gmres", {"restart": restart, "maxiter": 5 if restart == record.size else max(5, 20000 // restart)})


def _more_iterations(record: Record) -> Retry | None:
    entry, steps = record.entry, steps_to_allow(record)
    if record.purpose == "eigen":
        return _more_for_eigensolver(record)
    hopeless = steps > 100 * (record.size or math.inf)
    if entry.stopping is Stopping.UPDATE:
        return _same(record, max_restarts=10 * len(cycles(record)) + 20)
    if entry.restart:
        slow = hopeless or not record.call.capped or not progress(record).more < 100 * record.steps
        if (length := _cycle_length(record)) >= (record.size or math.inf):
            # One cycle spans the whole space, so more of them only repeat it.
            return _gmres(record) if entry.augments else None
        longer = _longer_cycle(record) if slow else None
        allowed = min(steps, _MOST_STEPS // length) // length
        return longer or _same(record, maxiter=max(allowed, 2 * len(cycles(record))))
    if hopeless and not entry.adjoint and not record.call.preconditioned and (record.size or 0) <= _FULL_GMRES_UP_TO:
        return _gmres(record) or _same(record, maxiter=steps)
    steps = min(steps, _most_iterations(record))
    return _same(record, **{str(entry.limit): steps}) if steps > (record.call.limit or 0) else None


def _longer_cycle(record: Record) -> Retry | None:
    old = _cycle_length(record)
    new = _longest(record, max(5 * old, _LONG_CYCLE))
    if new <= old:
        return None
    return _same(
        record, **{str(record.entry.restart): new, "maxiter": 5 if new == record.size else max(5, 20000 // new)}
    )


def _wider_basis(record: Record) -> dict[str, Any]:
    old = _cycle_length(record)
    new = min(_longest(record, max(4 * old, _WIDE_BASIS)), (record.size or old) - record.entry.adjoint)
    return {"ncv": new} if new > old else {}


def shift_near(record: Record, value: float) -> float:
    """A shift just below a value: close, but not so close that the other values lose digits."""
    gain = record.seen(Fact.OPERATOR_GAIN)
    return value - round_up(record.precision.eps**0.4 * (gain if gain > 0 else abs(value) or 1.0))


def _more_for_eigensolver(record: Record) -> Retry | None:
    call, entry = record.call, record.entry
    if entry.adjoint and call.solver not in (None, "arpack"):
        ncv = min(_longest(record, max(_WIDE_BASIS, 4 * (call.k or 1))), (record.size or 0) - 1)
        return _same(record, solver="arpack", ncv=ncv, maxiter=None) if ncv > (call.k or 1) else None
    if not entry.restart:
        steps = min(steps_to_allow(record), _MOST_BLOCK_STEPS)
        return _same(record, maxiter=steps) if steps > 2 * record.steps else None
    limit = {"maxiter": _ENOUGH_CYCLES} if call.capped and (call.maxiter or 0) < _ENOUGH_CYCLES else {}
    if call.which == "SM" and entry.shift and call.sigma is None and not call.opaque:
        sigma = shift_near(record, 0.0) if Fact.CONSTANT_NULL_VECTOR in record.evidence else 0
        return _same(record, sigma=sigma, which="LM", **limit)
    nearly_there = limit and progress(record).more < 10 * record.steps
    options = limit if nearly_there else _wider_basis(record) | limit
    return _same(record, **options) if options else None


def _past_stagnation(record: Record) -> Retry | None:
    entry = record.entry
    if record.purpose == "eigen":
        return _more_for_eigensolver(record)
    if entry.restart:
        return _longer_cycle(record) or (_without_preconditioner(record) if record.call.preconditioned else None)
    keeps_going = record.call.capped and record.method == "lanczos"  # a plateau that it would leave
    return _more_iterations(record) if keeps_going else _gmres(record)


def _without_preconditioner(record: Record) -> Retry | None:
    if not record.call.preconditioned or record.method == "none":
        return _gmres(record)
    return _same(record, M=None, **{"maxiter": None} if record.call.capped else {})


def _reachable_tolerance(record: Record) -> Retry | None:
    reached = progress(record).reached
    if not 0 < reached < math.inf or record.entry.adjoint:
        return None
    floor = record.seen(Fact.ROUNDING_FLOOR)
    return _same(record, **{str(record.entry.tolerance): round_up(3 * (floor if floor > reached else reached))})


def _testing_the_residual(record: Record) -> Retry | None:
    call = record.call
    if call.shift and call.start_given:
        return _same(record, x0=None)  # SciPy leaves the shift out of the first residual
    if call.shift or call.preconditioned:
        asked = tolerance(record)
        rtol = round_up(max(record.precision.eps, asked * asked / achieved(record) / 1000))
        return _same(record, rtol=rtol, maxiter=max(100 * record.steps, 1000)) if rtol < asked else None
    low, high = ends(record, range(record.steps))
    if low * high > 0 and (operator_condition(record) < 1e8 or (record.size or 0) > _FULL_GMRES_UP_TO):
        return Retry("cg", _beyond_the_default(record, "maxiter"))
    return _gmres(record)


def _tight_least_squares(record: Record) -> Retry | None:
    tight = round_up(record.precision.eps)
    if tolerance(record) <= tight and Fact.CONDITION_LIMIT not in record.evidence:
        return None
    limit = int(round_up(min(max(200 * (record.size or 0), 10 * record.steps, 1000), _most_iterations(record))))
    asked = {} if Fact.CONDITION_LIMIT in record.evidence else {"atol": tight, "btol": tight}
    return _same(record, **asked, conlim=0, **{str(record.entry.limit): limit})


def _least_squares_instead(record: Record) -> Retry | None:
    if record.call.opaque or record.call.shift:
        return None  # lsqr needs the adjoint
    tight = round_up(record.precision.eps**0.7)
    return Retry("lsqr", {"atol": tight, "btol": tight, "iter_lim": int(round_up(max(50 * (record.size or 0), 1000)))})


def _not_assuming_symmetry(record: Record) -> Retry | None:
    call, general = record.call, record.entry.general
    if general is None or record.purpose == "linear":
        return (
            general and (_without_preconditioner(record) if record.faulty_operand == "M" else _gmres(record))
        ) or None
    doubtful = call.opaque and Fact.NOT_REPEATABLE not in record.evidence
    if doubtful or call.generalized or call.which == "BE" or call.mode not in (None, "normal"):
        return None
    which = {"LA": "LR", "SA": "SR"}.get(call.which or "", call.which or "LM")
    shift = {"sigma": call.sigma} if isinstance(call.sigma, int | float) else {}
    return Retry(general, {"k": call.k or 1, "which": which, **shift})


def _not_assuming_definiteness(record: Record) -> Retry | None:
    name = record.entry.indefinite
    if name is None or "complex" in record.dtype:  # minres is real before SciPy 1.18
        return _gmres(record)
    return Retry(name, _beyond_the_default(record, str(look_up(name).limit)))


def _random_start(record: Record) -> Retry | None:
    if record.call.block is not None or record.purpose != "eigen":
        return None
    return _same(record, v0=None) if record.call.start_given else None


def _looking_longer(record: Record) -> Retry | None:
    """Copies of a value enter a Krylov space through rounding, which takes a tight tolerance and a wide basis."""
    call = record.call
    if record.entry.adjoint and call.solver not in (None, "arpack"):
        other = _more_for_eigensolver(record)
        return other and _same(record, **other.options, tol=0, v0=None)
    if call.block is not None:
        return _tighter_absolute_tolerance(record)
    options = _wider_basis(record) | ({"tol": 0} if call.tol else {}) | ({"v0": None} if call.start_given else {})
    return _same(record, **options) if options else None


def _shift_to_zero(record: Record) -> Retry | None:
    call = record.call
    if (
        call.opaque
        or not record.entry.shift
        or call.sigma is not None
        or call.which not in ("SA", "SM", "LA", "SR", "LR")
    ):
        return _looking_longer(record) if not record.entry.shift else None
    sigma = shift_near(record, 0.0) * (-1 if call.which in ("LA", "LR") else 1)
    return _same(record, sigma=sigma, which="LM", **{"v0": None} if call.start_given else {})


def _tighter_absolute_tolerance(record: Record) -> Retry | None:
    if record.entry.adjoint:
        return _looking_longer(record)
    gain = record.seen(Fact.OPERATOR_GAIN)
    if not gain > 0:
        return None
    tol = round_up(gain * max(record.precision.eps**0.7, 1e-9))
    return (
        _same(record, tol=tol, maxiter=max(2000, record.call.maxiter or 0))
        if tol < (record.call.reference or 0)
        else None
    )


def _off_the_eigenvalue(record: Record) -> Retry | None:
    sigma = record.call.sigma
    return _same(record, sigma=shift_near(record, sigma)) if isinstance(sigma, int | float) else None


def _past_breakdown(record: Record) -> Retry | None:
    if record.purpose == "eigen":
        return _looking_longer(record)
    return _without_preconditioner(record) if record.call.preconditioned or record.method == "none" else None


_PLANS: dict[str, Callable[[Record], Retry | None]] = {
    "out_of_iterations": _more_iterations,
    "stagnation": _past_stagnation,
    "solver_breakdown": _past_breakdown,
    "condition_limit": _tight_least_squares,
    "below_rounding": _reachable_tolerance,
    "backward_error": _testing_the_residual,
    "false_convergence": _gmres,
    "loose_least_squares": _tight_least_squares,
    "loose_tolerance": _tighter_absolute_tolerance,
    "wrong_pair": _looking_longer,
    "missed": _looking_longer,
    "missed_copy": _looking_longer,
    "missed_by_start": lambda record: _random_start(record) or _looking_longer(record),
    "missed_zero": _shift_to_zero,
    "null_start": _random_start,
    "breakdown": lambda record: _looking_longer(record) if record.purpose == "eigen" else None,
    "not_hermitian": _not_assuming_symmetry,
    "unconjugated": _gmres,
    "indefinite_operator": _not_assuming_definiteness,
    "indefinite_inner": lambda record: _without_preconditioner(record) if record.purpose == "linear" else None,
    "preconditioner_like_matrix": _without_preconditioner,
    "bad_preconditioner": _without_preconditioner,
    "diverged": _gmres,
    "sensitive": lambda record: _same(record, tol=0) if record.call.tol else None,
    "singular": _least_squares_instead,
    "singular_shift": _off_the_eigenvalue,
    "which_with_sigma": lambda record: _same(record, which="LM"),
}


def scipy_retry(cause: str, record: Record) -> Retry | None:
    return _PLANS[cause](record) if cause in _PLANS and record.entry.library == "scipy" else None
