"""One entry for each solver. Rules ask the entry, never the name."""

from . import checks, libraries, petsc, scipy
from .solver import Purpose, Solver, Stopping

__all__ = ["SOLVERS", "Purpose", "Solver", "Stopping", "look_up"]

SOLVERS = {solver.name: solver for solver in (*checks.SOLVERS, *scipy.SOLVERS, *petsc.SOLVERS, *libraries.SOLVERS)}
_ANY = Solver("")


def look_up(name: str | None) -> Solver:
    """The entry of this name, or else of its class (the part before a dot), or else one that claims nothing."""
    return SOLVERS.get(name or "") or SOLVERS.get((name or "").partition(".")[0], _ANY)
