"""For each cause, the options of PETSc or SLEPc to try next. They keep the tolerance, unless that is the fault."""

import math
from collections.abc import Callable
from typing import Any

from ..records import Fact, Record
from ..records.projected import cycles
from .progress import progress
from .retries import round_up, shift_near, steps_to_allow
from .spectrum import ends

Options = dict[str, Any]  # by name, with no dash and no prefix; a type is the option ksp_type or eps_type

_FULL_GMRES_UP_TO, _LONG_CYCLE, _WIDE_BASIS = 2500, 500, 100
_BASIS_ENTRIES = 2**27  # past this a basis grows no further than `_WIDE_BASIS`
_DEFAULT_LIMIT = 10000
_REFINE = {"ksp_gmres_cgs_refinement_type": "refine_always"}


def type_of(record: Record) -> str:
    return (record.solver or "").partition(".")[2]


def habits(record: Record) -> list[str]:
    """How the solver orthogonalizes and what it tests, where that changes the remedy."""
    call = record.call
    holding = {
        "one-pass gmres": call.refinement == "refine_never" or call.gram_schmidt == "modified",
        "short recurrence": call.reorthog not in (None, "full"),
        "one-pass eps": call.refinement == "never" and call.reorthog in (None, "full"),
        "preconditioned norm": call.norm in ("preconditioned", "natural") and call.pc != "none",
    }
    return [name for name, holds in holding.items() if holds]


def _longest_cycle(record: Record) -> int:
    size = record.size or _LONG_CYCLE
    return size if size <= _FULL_GMRES_UP_TO else max(_WIDE_BASIS, min(_LONG_CYCLE, _BASIS_ENTRIES // size))


def _limit(record: Record, steps: int = _DEFAULT_LIMIT) -> Options:
    return {"ksp_max_it": steps} if steps > (record.call.maxiter or 0) else {}


def _gmres(record: Record, pc: str | None = None, kind: str = "gmres") -> Options:
    """With a long cycle, and preconditioned on the right: it needs nothing of the matrix, and tests b - A x."""
    kind = "fgmres" if type_of(record) in ("fgmres", "fcg", "gcr") else kind
    pc = pc or record.call.pc
    return {
        "ksp_type": kind,
        "ksp_gmres_restart": max(_longest_cycle(record), record.call.restart or 0),
        **_REFINE,
        "ksp_pc_side": "right",
        "ksp_norm_type": "unpreconditioned",
        **({} if pc in (None, "python", "shell") else {"pc_type": pc}),
        **_limit(record),
    }


def _stronger(record: Record) -> Options | None:
    """If a long GMRES has failed too, what is left to blame is its preconditioner."""
    call = record.call
    tried = (call.restart or 0) >= _longest_cycle(record) and call.norm == "unpreconditioned"
    if not tried or habits(record):
        return _gmres(record)
    return _gmres(record, "none") if call.preconditioned else None


def _more_iterations(record: Record) -> Options | None:
    steps = steps_to_allow(record)
    hopeless = steps > 100 * (record.size or math.inf) or not progress(record).more > 0
    if type_of(record) in ("lsqr", "cgls") or (record.call.capped and (not hopeless or record.steps < 50)):
        return {"ksp_max_it": max(steps, _DEFAULT_LIMIT)}
    return _stronger(record) if hopeless or record.entry.restart else {"ksp_max_it": steps}


def _testing_the_residual(record: Record) -> Options | None:
    if type_of(record) == "cg" and "preconditioned norm" in habits(record):
        return {"ksp_norm_type": "unpreconditioned", **_limit(record)}
    return _stronger(record)


def _reachable_tolerance(record: Record) -> Options | None:
    reached, floor = progress(record).reached, record.seen(Fact.ROUNDING_FLOOR)
    first = record.seen(Fact.FIRST_RESIDUAL) if Fact.FIRST_RESIDUAL in record.evidence else 1.0
    return {"ksp_rtol": round_up(3 * max(reached, floor) / first)} if 0 < reached < 0.1 * min(first, 1.0) else None


def _far_below_the_values(record: Record) -> Options | None:
    """A tolerance for the test in force that leaves half the digits."""
    size = record.seen(Fact.PAIR_RESIDUAL) / record.seen(Fact.LOOSE_RESIDUAL)  # of the values, relative to the matrix
    tolerance = max(record.precision.lost * size, 100 * record.precision.eps) / record.seen(Fact.TOLERANCE_SCALE)
    return {"eps_tol": round_up(tolerance)} if tolerance > 0 else None


def _not_assuming_definiteness(record: Record) -> Options:
    if record.call.preconditioned:  # minres needs a definite one, which an indefinite matrix seldom gives
        return _gmres(record)
    return {"ksp_type": "minres", "pc_type": "none", "ksp_norm_type": "preconditioned", **_limit(record)}


def _least_squares(record: Record) -> Options | None:
    if record.call.opaque:
        return None  # lsqr needs the transpose
    options = {"ksp_type": "lsqr", "pc_type": "none", "ksp_pc_side": "left", "ksp_norm_type": "unpreconditioned"}
    return options | _limit(record)


def _refined(record: Record) -> Options | None:
    return _REFINE if record.call.gram_schmidt == "classical" and "one-pass gmres" in habits(record) else None


def _past_overflow(record: Record) -> Options | None:
    if Fact.OPERATOR_GAIN not in record.evidence:
        return None  # the matrix or the right-hand side may be at fault
    return _gmres(record, "jacobi") if "DIVERGED_PC" in (record.detail or "") else _stronger(record)


def _wider_basis(record: Record) -> Options:
    old, size = record.call.ncv or 1, record.size or _WIDE_BASIS
    new = min(size, max(_WIDE_BASIS, min(4 * old, _BASIS_ENTRIES // size)))
    return {"eps_ncv": new, "eps_mpd": new} if new > old else {}


def _restarts(record: Record) -> Options:
    return {"eps_max_it": max(1000, 10 * (record.call.maxiter or 0))}


def _inverted(record: Record) -> Options | None:
    call = record.call
    if call.which != "SM" or call.st != "shift" or call.opaque or call.shift or not record.steps:
        return None
    low, high = ends(record, cycles(record)[-1])
    definite, pivots = record.method == "lanczos" and low * high > 0, call.solver not in ("lu", "redundant", None)
    if not definite and not pivots:
        return None
    # Off zero, unless nothing suggests that the matrix may be singular.
    target = 0 if definite and Fact.CONSTANT_NULL_VECTOR not in record.evidence else shift_near(record, 0.0)
    direct = {"st_pc_type": "lu", "st_pc_factor_mat_solver_type": call.solver}
    direct = direct if pivots else {"st_pc_type": call.solver or "lu"}
    return {"st_type": "sinvert", "eps_target": target, "st_ksp_type": "preonly", **direct, **_restarts(record)}


def _more_restarts(record: Record) -> Options:
    call = record.call
    if (inverted := _inverted(record)) is not None:
        return inverted
    if record.method == "none" or (call.capped and progress(record).more < 10 * record.steps):
        return _restarts(record)
    return _wider_basis(record) | _restarts(record)


def _looking_longer(record: Record) -> Options | None:
    tight = round_up(1e3 * record.precision.eps)
    options = _wider_basis(record) | ({"eps_tol": tight} if (record.call.tol or 0) > tight else {})
    return options | _restarts(record) if options else None


def _by_blocks(record: Record) -> Options | None:
    """A block of random vectors has a part along every copy of a value."""
    call = record.call
    if record.method == "none" or not call.k:
        return _looking_longer(record)
    if call.which == "LM":
        width = min(record.size or math.inf, max(2 * call.k + 16, call.ncv or 0))
        return {"eps_type": "subspace", "eps_ncv": width, "eps_mpd": width, "eps_max_it": 10 * _DEFAULT_LIMIT}
    if call.which in ("SA", "LA") and (record.size or 0) >= 5 * call.k:
        plain = {"st_type": "precond", "st_ksp_type": "preonly", "st_pc_type": "none"}
        sizes = {"eps_lobpcg_blocksize": call.k, "eps_ncv": 4 * call.k, "eps_mpd": 3 * call.k}
        return {"eps_type": "lobpcg", **plain, **sizes, "eps_max_it": _DEFAULT_LIMIT}
    return _looking_longer(record)


def _reorthogonalized(record: Record) -> Options | None:
    if "short recurrence" in habits(record):
        return {"eps_lanczos_reorthog": "full"}
    return {"bv_orthog_refine": "ifneeded"} if "one-pass eps" in habits(record) else None


def _not_hermitian(record: Record) -> Options:
    kind = {} if type_of(record) in ("krylovschur", "arnoldi") else {"eps_type": "krylovschur"}
    shift = {"st_type": "shift"} if record.call.st == "precond" else {}
    return {"eps_gen_non_hermitian" if record.call.generalized else "eps_non_hermitian": True, **kind, **shift}


def _exact_products(record: Record) -> Options | None:
    if record.call.rtol is not None:  # that of the ST's iterative solver
        return {"st_ksp_rtol": min(record.call.rtol, record.call.tol or 1.0) / 100}
    sigma = record.call.sigma
    if isinstance(sigma, float) and (record.column("csc_theta") > record.precision.ill_conditioned**0.5).any():
        return {"eps_target": shift_near(record, sigma)}  # so close to a pole, the solves' rounding swamps the pairs
    return _reorthogonalized(record) or _looking_longer(record)


_PLANS: dict[str, dict[str, Callable[[Record], Options | None]]] = {
    "out_of_iterations": {"ksp": _more_iterations, "eps": _more_restarts},
    "stagnation": {"ksp": _stronger, "eps": _more_restarts},
    "solver_breakdown": {"ksp": _stronger, "eps": _more_restarts},
    "diverged": {"ksp": _stronger},
    "below_rounding": {"ksp": _reachable_tolerance},
    "false_convergence": {"ksp": _testing_the_residual},
    "not_hermitian": {"ksp": _gmres, "eps": _not_hermitian},
    "mass_not_hermitian": {"eps": _not_hermitian},
    "indefinite_operator": {"ksp": _not_assuming_definiteness},
    "indefinite_inner": {"ksp": _gmres, "eps": _not_hermitian},
    "inconsistent": {"ksp": lambda record: _gmres(record, kind="fgmres") if record.faulty_operand == "M" else None},
    "preconditioner_like_matrix": {"ksp": lambda record: {"pc_type": "jacobi", **_limit(record)}},
    "bad_preconditioner": {"ksp": lambda record: _gmres(record, "none")},
    "singular": {"ksp": _least_squares},
    "non_finite": {"ksp": _past_overflow},
    "lost": {"ksp": _refined, "eps": _reorthogonalized},
    "unexplained_loss": {"ksp": _refined, "eps": _reorthogonalized},
    "ill_conditioned_basis": {"ksp": _refined, "eps": _reorthogonalized},
    "ghosts": {"eps": _reorthogonalized},
    "loose_tolerance": {"eps": _far_below_the_values},
    "wrong_pair": {"eps": _exact_products},
    "breakdown": {"eps": _by_blocks},
    "missed": {"eps": _looking_longer},
    "missed_by_start": {"eps": _by_blocks},
    "missed_copy": {"eps": _by_blocks},
}


def options_to_try(cause: str, record: Record) -> Options | None:
    plan = _PLANS.get(cause, {}).get(record.entry.family)
    return None if plan is None else plan(record)
