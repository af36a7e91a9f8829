"""The options, with no prefix, that make a new KSP or EPS like a given one."""

import re
from typing import Any

import numpy as np

from .binding.library import ask, name_of, petsc, slepc

_OF_A_SOLVER = re.compile(r"(ksp|pc|sub|mg|fieldsplit|redundant|mat_(mumps|superlu)|eps|st|bv|ds|rg)_\w+")
# These only print or write, or would run code.
_UNWANTED = re.compile(r"view|monitor|converged_(reason|rate)|python|shell|file|draw|log|error_if")
_PLAIN = re.compile(r"[\w.+,-]*")
_NEED_MORE_THAN_OPTIONS = ("python", "shell", "mat", "mg", "fieldsplit", "composite")


def is_harmless(name: str, value: object) -> bool:
    """Whether an option only tunes a solver. A case may come from anyone, so its replay sets no other."""
    return bool(_OF_A_SOLVER.fullmatch(name) and _PLAIN.fullmatch(str(value))) and not _UNWANTED.search(
        f"{name} {value}"
    )


def _from_database(solver: Any) -> dict[str, Any]:
    prefix, given = solver.getOptionsPrefix() or "", petsc().Options().getAll()
    own = {name.removeprefix(prefix): value or "" for name, value in given.items() if name.startswith(prefix)}
    return {name: value for name, value in own.items() if is_harmless(name, value)}


def ksp_options(ksp: Any, omitted: list[str]) -> dict[str, Any]:
    """The database is not enough: a program may set things by calls, and FEniCSx deletes its options once used."""
    binding, pc, kind = petsc(), ksp.getPC(), ksp.getType()
    options = _from_database(ksp)
    options |= dict(
        zip(("ksp_rtol", "ksp_atol", "ksp_divtol", "ksp_max_it"), map(str, ksp.getTolerances()), strict=True)
    )
    options |= {
        "ksp_type": kind,
        "pc_type": pc.getType() or "none",
        "ksp_initial_guess_nonzero": int(ksp.getInitialGuessNonzero()),
        "ksp_norm_type": name_of(binding.KSP.NormType, ksp.getNormType()).lower().removeprefix("norm_"),
        "ksp_pc_side": ("left", "right", "symmetric")[ksp.getPCSide()],
    }
    if kind in ("gmres", "fgmres"):
        integer = np.ctypeslib.as_ctypes_type(binding.IntType)
        options["ksp_gmres_restart"] = ask(binding, "KSPGMRESGetRestart", ksp.handle, integer)
        refinement = ask(binding, "KSPGMRESGetCGSRefinementType", ksp.handle)
        options["ksp_gmres_cgs_refinement_type"] = ("refine_never", "refine_ifneeded", "refine_always")[refinement]
    if options["pc_type"] in ("lu", "cholesky", "ilu", "icc"):
        options["pc_factor_mat_solver_type"] = pc.getFactorSolverType()
    if options["pc_type"] == "bjacobi":  # so that one rank has the same blocks as many had
        options.setdefault("pc_bjacobi_blocks", ksp.getComm().getSize())
    if options["pc_type"] in _NEED_MORE_THAN_OPTIONS:
        omitted.append(f"the preconditioner of type {options['pc_type']} is not saved")
        options["pc_type"] = "none"
    return options


def eps_options(eps: Any, omitted: list[str]) -> dict[str, Any]:
    kinds, st = slepc().EPS, eps.getST()
    options = _from_database(eps)
    if st.getType() in ("sinvert", "cayley") or (st.getType() == "shift" and eps.isGeneralized()):  # else it has no KSP
        options |= {f"st_{name}": value for name, value in ksp_options(st.getKSP(), omitted).items()}
    options |= dict(zip(("eps_nev", "eps_ncv", "eps_mpd"), eps.getDimensions(), strict=True))
    options |= dict(zip(("eps_tol", "eps_max_it"), map(str, eps.getTolerances()), strict=True))
    options |= {"eps_type": eps.getType(), "st_type": st.getType(), "st_shift": _scalar(st.getShift())}
    problems = {"HEP": "hermitian", "GHEP": "gen_hermitian", "NHEP": "non_hermitian", "GNHEP": "gen_non_hermitian"}
    problems |= {"PGNHEP": "pos_gen_non_hermitian", "GHIEP": "gen_indefinite"}
    if (problem := problems.get(name_of(kinds.ProblemType, eps.getProblemType()))) is not None:
        options[f"eps_{problem}"] = ""
    which = name_of(kinds.Which, eps.getWhichEigenpairs()).lower()
    if which == "all":
        options["eps_interval"] = ",".join(map(str, eps.getInterval()))
    elif which == "user":
        omitted.append("the function that compares eigenvalues is not saved")
    else:
        options |= {f"eps_{which}": ""} | ({"eps_target": _scalar(eps.getTarget())} if "target" in which else {})
    if (test := name_of(kinds.Conv, eps.getConvergenceTest()).lower()) in ("abs", "norm"):
        options[f"eps_conv_{test}"] = ""
    if eps.getType() == "lanczos":
        options["eps_lanczos_reorthog"] = name_of(kinds.LanczosReorthogType, eps.getLanczosReorthogType()).lower()
    options["bv_orthog_refine"] = name_of(slepc().BV.RefineType, eps.getBV().getOrthogonalization()[1]).lower()
    return options


def _scalar(value: complex) -> str:
    value = complex(value)
    return f"{value.real!r}{value.imag:+}i" if value.imag else repr(value.real)
