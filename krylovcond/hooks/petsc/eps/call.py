"""What the rules may know of an EPS, and which of its variants the tap can read."""

from typing import Any

from ....recording.recorder import Recorder
from ....records import Record
from ..binding.library import name_of, petsc, slepc
from ..check_workspace import is_assembled
from .answer import which_of_operator

_TYPES = ("krylovschur", "arnoldi", "lanczos")
_METHODS = {"hep": "lanczos", "nhep": "arnoldi"}  # by the type of the projected problem


def describe(eps: Any, recorder: Recorder, limit_given: int) -> None:
    """``limit_given`` is max_it as it was before the set-up."""
    record = recorder.record
    kind, st = eps.getType(), eps.getST()
    record.solver, record.method = f"eps.{kind}", _METHODS.get(eps.getDS().getType(), "none")
    # An ST that works in place has assembled matrices, and SLEPc does not hand them out while they are changed.
    given = () if st.getMatMode() == st.MatMode.INPLACE else eps.getOperators()
    matrices = [matrix for matrix in given if matrix is not None and matrix.handle]
    recorder.describe(size := matrices[0].getSize()[0] if matrices else eps.getBV().getSizes()[0][1], record.dtype)
    wanted, width, _ = eps.getDimensions()
    record.describe_call(ncv=width, which=which_of_operator(eps))
    record.describe_call(
        k=wanted if record.call.which else None
    )  # the rules would take the largest values for the wanted ones
    record.describe_call(test={eps.Conv.ABS: "absolute", eps.Conv.NORM: "matrix norm"}.get(eps.getConvergenceTest()))
    record.describe_call(
        reference=1.0 if record.call.test == "absolute" else None
    )  # the residual may be tol times this
    tolerance, limit = eps.getTolerances()
    record.describe_call(tol=tolerance, maxiter=limit)
    # A solve writes its default over the mark that stands for it.
    defaults = {max(100, count) for count in (2 * size // max(1, width), size, 2 * size)}
    record.describe_call(
        capped=limit_given > 0 and limit_given not in defaults,
        generalized=bool(eps.isGeneralized()),
        opaque=not all(map(is_assembled, matrices)),
        st=st.getType(),
        solver=_direct_solver(eps),
    )
    shift = complex(st.getShift())
    if inverts := st.getType() in ("sinvert", "cayley"):
        record.describe_call(sigma=str(shift) if shift.imag else shift.real)
    elif shift:
        record.describe_call(shift=str(shift) if shift.imag else shift.real)
    if (inverts or (record.call.generalized and record.call.st == "shift")) and st.getKSP().getType() != "preonly":
        record.describe_call(rtol=st.getKSP().getTolerances()[0])
    if kind == "lanczos":
        record.describe_call(reorthog=name_of(slepc().EPS.LanczosReorthogType, eps.getLanczosReorthogType()).lower())


def unsupported(eps: Any, record: Record) -> str | None:
    kind = eps.getType()
    if kind not in _TYPES:
        return f"Of the EPS types, krylovschur, arnoldi and lanczos are monitored, and this is {kind}."
    variants = {
        "spectrum slicing": eps.getWhichEigenpairs() == eps.Which.ALL and record.call.st != "filter",
        "delayed reorthogonalization": record.call.reorthog == "delayed"
        or (kind == "arnoldi" and eps.getArnoldiDelayed()),
        "a structured problem": hasattr(eps, "isStructured") and eps.isStructured(),
        "a two-sided or an indefinite problem": record.method == "none",
    }
    return next((f"{kind} is not monitored with {name}." for name, used in variants.items() if used), None)


def _direct_solver(eps: Any) -> str:
    """One that a remedy can name. PETSc's own LU does not pivot, and works on one rank only."""
    own = "lu" if eps.getComm().getSize() == 1 else "redundant"
    return next(filter(petsc().Sys.hasExternalPackage, ("mumps", "superlu_dist")), own)
