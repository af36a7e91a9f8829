"""What the rules may know of an EPS, and which of its variants the tap can read."""

from typing import Any

from ...recording.recorder import Recorder
from ...records import Record
from .library import name_of, petsc, slepc
from .operands import is_assembled
from .pairs import which_of_operator

_TYPES = ("krylovschur", "arnoldi", "lanczos")
_METHODS = {"hep": "lanczos", "nhep": "arnoldi"}  # by the type of the projected problem


def describe(eps: Any, recorder: Recorder, limit_given: int) -> None:
    """``limit_given`` is max_it as it was before the set-up."""
    record, settings = recorder.record, recorder.record.settings
    kind, st = eps.getType(), eps.getST()
    record.solver, record.method = f"eps.{kind}", _METHODS.get(eps.getDS().getType(), "none")
    # An ST that works in place has assembled matrices, and SLEPc does not hand them out while they are changed.
    given = () if st.getMatMode() == st.MatMode.INPLACE else eps.getOperators()
    matrices = [matrix for matrix in given if matrix is not None and matrix.handle]
    recorder.describe(size := matrices[0].getSize()[0] if matrices else eps.getBV().getSizes()[0][1], record.dtype)
    wanted, settings.ncv, _ = eps.getDimensions()
    settings.which = which_of_operator(eps)
    settings.k = wanted if settings.which else None  # the rules would take the largest values for the wanted ones
    settings.test = {eps.Conv.ABS: "absolute", eps.Conv.NORM: "matrix norm"}.get(eps.getConvergenceTest())
    settings.reference = 1.0 if settings.test == "absolute" else None  # the residual may be tol times this
    settings.tol, settings.maxiter = eps.getTolerances()
    # A solve writes its default over the mark that stands for it.
    defaults = {max(100, count) for count in (2 * size // max(1, settings.ncv), size, 2 * size)}
    settings.capped = limit_given > 0 and limit_given not in defaults
    settings.generalized, settings.opaque = bool(eps.isGeneralized()), not all(map(is_assembled, matrices))
    settings.st, settings.solver = st.getType(), _direct_solver(eps)
    shift = complex(st.getShift())
    if inverts := st.getType() in ("sinvert", "cayley"):
        settings.sigma = str(shift) if shift.imag else shift.real
    elif shift:
        settings.shift = str(shift) if shift.imag else shift.real
    if (inverts or (settings.generalized and settings.st == "shift")) and st.getKSP().getType() != "preonly":
        settings.rtol = st.getKSP().getTolerances()[0]
    if kind == "lanczos":
        settings.reorthog = name_of(slepc().EPS.LanczosReorthogType, eps.getLanczosReorthogType()).lower()


def unsupported(eps: Any, record: Record) -> str | None:
    kind, settings = eps.getType(), record.settings
    if kind not in _TYPES:
        return f"Of the EPS types, krylovschur, arnoldi and lanczos are monitored, and this is {kind}."
    variants = {
        "spectrum slicing": eps.getWhichEigenpairs() == eps.Which.ALL and settings.st != "filter",
        "delayed reorthogonalization": settings.reorthog == "delayed"
        or (kind == "arnoldi" and eps.getArnoldiDelayed()),
        "a structured problem": hasattr(eps, "isStructured") and eps.isStructured(),
        "a two-sided or an indefinite problem": record.method == "none",
    }
    return next((f"{kind} is not monitored with {name}." for name, used in variants.items() if used), None)


def _direct_solver(eps: Any) -> str:
    """One that a remedy can name. PETSc's own LU does not pivot, and works on one rank only."""
    own = "lu" if eps.getComm().getSize() == 1 else "redundant"
    return next(filter(petsc().Sys.hasExternalPackage, ("mumps", "superlu_dist")), own)
