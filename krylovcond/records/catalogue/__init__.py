"""One entry for each solver. Rules ask the entry, never the name."""

from . import checks, libraries, petsc, scipy, signatures
from .solver import Purpose, Solver, Stopping

__all__ = ["SOLVERS", "Purpose", "Solver", "Stopping", "look_up"]

SOLVERS: dict[str, Solver] = {
    solver.name: solver for module in (checks, scipy, petsc, libraries, signatures) for solver in module.SOLVERS
}
_ANY = Solver("")


def look_up(name: str | None) -> Solver:
    """The entry of this name, or else of its class (the part before a dot), or else one that claims nothing."""
    return SOLVERS.get(name or "") or SOLVERS.get((name or "").partition(".")[0], _ANY)
