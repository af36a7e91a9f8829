"""The public face of a run's record."""

import os
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from .conditioning.arrays import Array
from .diagnosis import diagnose
from .diagnosis.spectrum import operator_condition
from .records import FULL_FORMULA, Fact, Finding, Record, Step
from .records.projected import cycles, projected_matrix, ritz_values, unseen_vectors
from .records.text import inert
from .report.text import report_run
from .report.words import counted
from .storage.writer import write_traces

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _fact(name: str, doc: str) -> Any:
    return property(lambda trace: getattr(trace._record, name), doc=doc)


def _column(name: str, doc: str) -> Any:
    return property(lambda trace: trace._record.column(name), doc=doc)


class Trace:
    """One run. Its arrays have one entry a step, NaN where not known, and grow while the run goes on."""

    def __init__(self, record: Record) -> None:
        self._record = record

    method: str = _fact(
        "method", '"lanczos", "arnoldi", "gram-schmidt", "davidson", "golub-kahan", "lobpcg" or "none".'
    )
    solver: str | None = _fact("solver", "The library solver that ran, or None for your own loop.")
    label: str | None = _fact("label", "The label given to Monitor.run.")
    call_site: str | None = _fact("call_site", "The file and line of the call.")
    origin: str | None = _fact("origin", "Your own line that led to the call, where a library made it.")
    process: int | None = _fact("process", "The id of the process that recorded the run.")
    rank: int | None = _fact("rank", "Its rank in the MPI job, or None outside one.")
    size: int | None = _fact("size", "The dimension of the space.")
    dtype: str = _fact("dtype", "The working precision.")
    outcome: str | None = _fact("outcome", '"converged", "not converged", "finished", "stopped", "raised" or None.')
    detail: str | None = _fact("detail", "The solver's status code or exception.")
    estimator: str = _fact("estimator", 'Of the loss: "exact", "sketch", "recurrence" or "none".')

    csc_theta: Array = _column("csc_theta", "One over the sine of the angle between vector and basis.")
    condition: Array = _column("condition", "Of each step's residual.")
    kappa: Array = _column("kappa", "The condition number of the basis.")
    orthogonality_loss: Array = _column("orthogonality_loss", "Of the vector that each step produced.")
    residual: Array = _column("residual", "The solver's own residual norm.")
    alpha: Array = _column("alpha", "The diagonal of the projected matrix (its real part).")
    beta: Array = _column("beta", "The subdiagonal of the projected matrix.")

    @property
    def cycle(self) -> Array:
        """The number of restarts before each step."""
        return self._record.column("cycle").astype(int)

    @property
    def formula(self) -> Array:
        """``"angle"`` or ``"full"`` for each step."""
        return np.where(self._record.column("flags").astype(int) & FULL_FORMULA, "full", "angle")

    @property
    def steps(self) -> list[Step]:
        return [Step(self._record, number) for number in range(1, self._record.steps + 1)]

    @property
    def findings(self) -> list[Finding]:
        """What went wrong so far, the most severe first. None of them, or their absence, vouches for an answer."""
        return diagnose(self._record)

    def __len__(self) -> int:
        return self._record.steps

    def __bool__(self) -> bool:
        return True

    def projected_matrix(self, cycle: int = -1) -> Array:
        """The (k + 1) x k Hessenberg or tridiagonal matrix of a cycle, by default the last; (k + p) x k for blocks."""
        return self._shown(projected_matrix(self._record, self._steps_of(cycle)))

    def ritz_values(self, cycle: int = -1) -> Array:
        """The eigenvalues of a cycle's projected matrix, in increasing order; for Golub-Kahan, its singular values."""
        return self._shown(ritz_values(self._record, self._steps_of(cycle)))

    @property
    def operator_condition(self) -> float:
        """A lower bound on the condition number of the (preconditioned) operator, or NaN if not known."""
        return operator_condition(self._record)

    @property
    def error_estimate(self) -> float:
        """The estimated relative error of the answer, or NaN if no estimate was made. It tends to be too low."""
        return self._record.seen(Fact.ERROR_ESTIMATE)

    @property
    def orthogonality_error(self) -> float:
        """||I - Q^H Q|| in the 2-norm, for a basis that `Monitor.audit` or `Monitor.wrap` saw whole; otherwise NaN."""
        return self._record.seen(Fact.ORTHOGONALITY_ERROR)

    @property
    def columns_condition(self) -> float:
        """The condition number of the columns of an audited or wrapped Gram-Schmidt run, or NaN if not known.

        It is not known if the basis does not span the columns, or if they are dependent to working precision.
        """
        return self._record.seen(Fact.COLUMNS_CONDITION)

    def _steps_of(self, cycle: int) -> range:
        every = cycles(self._record)
        if not -len(every) <= cycle < len(every):
            raise IndexError(f"cycle must be below {len(every)}, the number of cycles, got {cycle}")
        if unseen := unseen_vectors(self._record, every[cycle]):
            raise ValueError(
                f"the projected matrix of this cycle is not known: the cycle began with {counted(unseen, 'vector')} "
                "or more whose products the monitor did not see, as after a thick restart or with locked vectors. "
                "Use the loop's own matrix, or ask for a cycle that began from one vector, such as cycle=0"
            )
        return every[cycle]

    def _shown(self, array: Array | None) -> Array:
        if array is None:
            raise ValueError(f"this {inert(self.solver or self.method)} run did not show its projected matrix")
        return array

    def to_dict(self) -> dict[str, Array]:
        """The steps as columns of equal length, as ``pandas.DataFrame`` takes them."""
        names = ("cycle", "csc_theta", "condition", "formula", "kappa", "orthogonality_loss")
        columns = {name: getattr(self, name) for name in (*names, "residual", "alpha", "beta")}
        return {"step": np.arange(1, len(self) + 1), **columns}

    def report(self) -> str:
        """The verdict, the findings and their remedies, the worst steps and a chart, as plain ASCII text."""
        return report_run(self._record)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        kind: Literal["steps", "orthogonality", "ritz", "spectrum"] = "steps",
        label: str | None = None,
    ) -> "Axes":
        """Draw on ``ax``, or on a new figure, and return the axes. Pass them again to overlay another run.

        Args:
            kind: ``"steps"`` for the residual, the condition and the loss; ``"orthogonality"`` for a heat map of
                ``|V^H V - I|``; ``"ritz"`` for the Ritz values against the step, with their ghosts; or
                ``"spectrum"`` for what the solver saw of the operator's spectrum.
            label: the run's name in the picture; by default its label, solver or method.
        """
        from .report import plots

        drawers = {
            "steps": plots.plot_steps,
            "orthogonality": plots.plot_orthogonality,
            "ritz": plots.plot_ritz,
            "spectrum": plots.plot_spectrum,
        }
        if not isinstance(kind, str) or kind not in drawers:
            raise ValueError(f"kind must be one of {', '.join(map(repr, drawers))}, got {kind!r}")
        return drawers[kind](self._record, ax, None if label is None else str(label))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the trace as JSON Lines, for `load`."""
        write_traces(path, [self._record])

    def __repr__(self) -> str:
        codes = ", ".join(dict.fromkeys(finding.code for finding in self.findings)) or "no findings"
        return inert(f"<Trace of {self.solver or self.method}: {counted(len(self), 'step')}, {codes}>")

    def _repr_html_(self) -> str:
        from .report.page import html_run

        return html_run(self._record)


def load(path: str | os.PathLike[str]) -> list[Trace]:
    """Read the traces in a saved or streamed file."""
    from .storage.reader import read_traces

    return [Trace(record) for record in read_traces(path).records]
