"""What the suite knows of a hook: how to run it, and what the manual promises of it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import krylovcond as kc


class Run(NamedTuple):
    trace: kc.Trace
    vectors: list  # of the first cycle, at any scale; the last is the one that the last step made
    projected: list | None = None  # for Gram-Schmidt, which has no operator: the columns after the first


@dataclass(frozen=True, eq=False)
class Driver:
    name: str
    process: str  # "lanczos", "golub-kahan" or "arnoldi"; Gram-Schmidt is given Arnoldi's columns
    run: Callable[..., Run]  # takes a problem and the monitor's options
    preconditioning: str | None = None  # "split", "left" or "right"; None if it takes no preconditioner
    estimator: str | None = "sketch"  # of the loss; None if it depends on the problem
    whole_basis: bool = False  # a Lanczos step is measured on all vectors, not on the last two
    last_loss: bool = True  # whether it sees the vector that the last step made
    last_step_with_M: bool = True  # False if measuring that step would take one more application of M
    full_from: float | None = None  # ||V^H V - I|| from which it must use the full formula; None if it never does
    keeps_orthogonality: bool = False  # by a second pass or by reflections
    sees_symmetry: bool = True
    inexact: bool = False  # its library's products are often approximate, so a slight asymmetry must pass
    from_iterates: bool = False  # it recovers the vectors from b - Ax
    from_directions: bool = False  # it recovers them from CG's search directions
    refreshes_residual: bool = False  # the solver itself leaves its recurrence now and then, for b - Ax
    textbook: bool = False  # the loop is ours, and can be told to slip or to make a second pass
    squared: bool = False  # it works on A^H A, in place of Golub-Kahan's half-steps
    dtypes: str = "fdFD"
    only: tuple = ()  # names of problems, for a second way into code that another entry tests in full

    @property
    def window(self):
        return None if self.process == "arnoldi" or self.whole_basis else 2

    def takes(self, problem):
        return (
            self.process in problem.processes
            and (not self.only or problem.name in self.only)
            and problem.b.dtype.char in self.dtypes
            and (problem.M is None or self.preconditioning is not None)
            and (self.textbook or not (problem.slip or problem.second_pass))
        )
