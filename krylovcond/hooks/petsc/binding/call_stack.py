"""Find which of PETSc's other calls enclose a solve, by reading the C stack.

Events cannot tell: a call that ends in an error has no end event, and would seem to enclose all later ones.
"""

import ctypes
import os
from functools import cache
from typing import Any, NamedTuple

_SOLVES = ("KSPSolve", "KSPSolveTranspose", "EPSSolve")
_ITERATIONS = ("SNESSolve", "TaoSolve")
_PRECONDITIONING = ("PCApply", "PCMatApply", "PCSetUp", "KSPSetUp", "SNESApplyNPC")
_USERS_CODE = ("MatMult", "SNESCompute", "SNESMonitor", "TaoCompute", "TaoMonitor")
_MOST_FRAMES = 2048


class Place(NamedTuple):
    depth: int  # how many solves enclose this one
    preconditions: bool  # it is part of a preconditioner, or of its set-up
    multiplies: bool  # it is part of a product with the enclosing solve's matrix
    transposed: bool = False
    iterations: int = 0  # the innermost of those called it directly, and not through the user's code
    is_step: bool = False  # the innermost of those called it, and not from the user's function or monitor


def place_of_solve() -> Place | None:
    """For the innermost solve under way. None if there is none, or the system does not show its stack."""
    names = _calls()
    solves = [index for index, name in enumerate(names) if name in _SOLVES]
    if not solves:
        return None
    between = names[solves[0] : solves[1]] if len(solves) > 1 else []
    return Place(
        depth=len(solves) - 1,
        preconditions=any(name.startswith(_PRECONDITIONING) for name in names),
        multiplies=any(name.startswith("MatMult") for name in between),
        transposed=names[solves[0]] == "KSPSolveTranspose",
        iterations=sum(name in _ITERATIONS for name in names),
        is_step=any(name in _ITERATIONS for name in names[solves[0] + 1 :][:1]),
    )


def iterations_under_way() -> int:
    return sum(name in _ITERATIONS for name in _calls())


def _calls() -> list[str]:
    """The names of the relevant PETSc and SLEPc functions on the C stack, from the innermost out."""
    if (system := _system()) is None:
        return []
    addresses = (ctypes.c_void_p * _MOST_FRAMES)()
    count = system.backtrace(addresses, _MOST_FRAMES)
    return list(filter(None, map(_function_at, addresses[:count])))


@cache
def _system() -> Any:
    system = ctypes.PyDLL(None) if os.name == "posix" else None
    return system if hasattr(system, "backtrace") and hasattr(system, "dladdr") else None


@cache
def _function_at(address: int | None) -> str:
    """The name of the function at this address if it is a relevant one of PETSc or SLEPc, or else an empty string."""
    found = (ctypes.c_char_p * 4)()  # Dl_info, whose third field is the name
    name = (found[2] or b"").decode(errors="replace") if _system().dladdr(ctypes.c_void_p(address), found) else ""
    return name if name in (*_SOLVES, *_ITERATIONS) or name.startswith((*_PRECONDITIONING, *_USERS_CODE)) else ""
