"""Go through a finished factorization: measure each step as a live hook would, and test it for a slip."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ....conditioning.arrays import Array, in_double, spectral_norm
from ....processes.basis.tracker import BasisTracker, Measurement
from ....processes.steps import DGKS_LIMIT
from ....processes.symmetry import asymmetry_limit
from ....recording.checks.slips import SlipCheck
from ....recording.recorder import Recorder
from ....records import FULL_FORMULA, NON_FINITE, REORTHOGONALIZE, Fact
from ....verification import slips
from ....verification.factorization import columns_condition, direction_error, equation_error, orthogonality_error
from ....verification.results import Mistake, Slip
from .reduced import PLAIN, Reduced

nan, inf = math.nan, math.inf


class Projected(NamedTuple):
    """Step ``j``, from 0, projects b on those of the first ``width`` vectors that are ``on``, and may make the next."""

    j: int
    width: int
    on: Array
    seen: Measurement
    turn: float  # the next vector's distance from the true residual's direction
    made: bool
    has_beta: bool  # among the loop's coefficients
    given_up: bool  # the loop took a small residual for zero


class Audit:
    def __init__(self, run: Reduced, recorder: Recorder) -> None:
        self._run, self._found, self._recorder, self._check = run, run.found, recorder, SlipCheck(recorder)
        self._previous_beta, self._drift, self._excused = nan, 0.0, 0

    def record(self) -> None:
        run, found, recorder = self._run, self._found, self._recorder
        recorder.defers = True
        recorder.use_estimator("none" if recorder.orthogonality == "off" else "exact")
        self._record_premises()
        tracker = BasisTracker(PLAIN, len(found.basis), run.precision.orthonormal)
        tracker.size, width = run.size, int(run.krylov)
        if run.krylov and math.isfinite(found.norms[0]):
            self._test_norm(0)
        for j in range(run.steps):
            if run.krylov and j and not found.norms[j:].any():
                break
            first, step = width, None
            if run.has_blocks and run.reaches[j] < run.count:
                width = max(width, run.reaches[j])
            made = width < run.count
            if j < len(run.reaches) and np.isfinite(found.vectors[:, j]).all():
                step = self._project(tracker, j, width)
                made = made if step is None else step.made
            for index in range(first, width + (made and j >= len(run.reaches))):
                if found.norms[index] < inf and (not index or found.norms[index:].any()):
                    self._test_norm(index)
            if step is not None:
                self._test(step)
            finite = step is not None or j >= len(run.reaches)
            if made and (j + 1 == run.steps or step is None):  # no later step would show it
                finite = finite and math.isfinite(found.norms[width])
            self._record_step(j, range(first, width + made), width, step, NON_FINITE * (not finite))
            width += made
        if unused := run.given.basis.shape[1] - width:
            recorder.record_final(Fact.UNUSED_VECTORS, unused)
        if self._excused:
            recorder.record_final(Fact.UNTESTED_STEPS, self._excused)
        if recorder.orthogonality != "off":
            recorder.record_final(Fact.ORTHOGONALITY_ERROR, orthogonality_error(found))
        if run.independent and not run.krylov:
            recorder.record_final(Fact.COLUMNS_CONDITION, columns_condition(found))

    def _record_premises(self) -> None:
        run, recorder = self._run, self._recorder
        recorder.record_final(Fact.AUDITED_BASIS, run.count)
        if run.independent:
            recorder.record_final(Fact.AUDITED_VECTORS)
        if run.matrix is not None:
            recorder.record_final(Fact.AUDITED_COEFFICIENTS)
        if run.noise > run.precision.lost:
            recorder.record.faulty_operand = "A"
            recorder.record_final(Fact.NOT_REPEATABLE, run.noise)
        elif "lanczos" in (run.method, run.given.method):
            for j in np.flatnonzero(run.asymmetries > asymmetry_limit(run.precision, inexact=False))[:1].tolist():
                recorder.found_asymmetry(run.asymmetries[j], j + 1, None)

    def _project(self, tracker: BasisTracker, j: int, width: int) -> Projected | None:
        run, found, count = self._run, self._found, self._run.count
        on = np.flatnonzero(found.norms[:width] != 0)  # a zero vector stands for a column that was dropped
        on = on[-2:] if run.method == "lanczos" else on
        seen = tracker.measure(found.basis[:, on], found.vectors[:, [j]], keep_residual=True)
        if seen is None or seen.residual is None:
            return None
        made = width < count and not self._needs_no_vector(j, width)
        exists = made and 0 < found.norms[width] < inf
        turn = direction_error(PLAIN, seen.residual, found.basis[:, [width]]) if exists else nan
        if exists and not run.independent:  # the equation made b to fit, so only the overlaps can tell
            turn = max(turn, spectral_norm(found.cosines[:width, width]))
        zero_beta = run.matrix is not None and not run.matrix[width, j]
        # Loops take a residual for zero at tolerances of their own. Few go above a quarter of the digits.
        small, unrelated = seen.csc_theta**2 >= run.precision.ill_conditioned, not turn < 1 / DGKS_LIMIT
        if exists and not run.krylov and small and (run.steps - j > count - width or not found.norms[-1]):
            # With fewer vectors than columns, the next vector may be a later column's.
            made = not (unrelated or seen.csc_theta >= run.precision.breakdown if run.matrix is None else zero_beta)
        given_up = small and (
            not (made and exists) or (unrelated and (zero_beta or seen.csc_theta >= run.precision.ill_conditioned))
        )
        # A zero below the last column is a place that was never filled.
        has_beta = width < run.rows_given and (made or not (zero_beta or run.has_blocks))
        return Projected(j, width, on, seen, turn if made else nan, made, has_beta, given_up)

    def _needs_no_vector(self, j: int, width: int) -> bool:
        """Whether an earlier step of this one's block has brought in all the vectors of its b."""
        return self._run.has_blocks and j + self._run.krylov < width > self._run.reaches[j]

    def _record_step(self, j: int, new: range, width: int, step: Projected | None, flags: int) -> None:
        run, recorder, loss = self._run, self._recorder, nan
        if (self._found.norms[new] > 0).any() and recorder.orthogonality != "off":
            cosines = np.triu(self._found.cosines[: new[-1], new], 1 - new[0])
            loss = spectral_norm(cosines)
            recorder.keep_cosines(cosines[:, -1])
        if step is None:
            recorder.step(nan, nan, loss=loss, flags=flags, width=width)
            return
        seen, known = step.seen, run.independent or step.has_beta or not run.krylov
        column = np.zeros(width + 1, seen.coefficients.dtype)
        column[step.on], column[width] = seen.coefficients, seen.residual_norm
        if run.matrix is not None and Fact.WRONG_COEFFICIENT not in self._check.evidence:
            # The loop's own, whose Ritz values it goes on to use.
            column = np.append(in_double(run.matrix[:width, j]), run.matrix[width, j] if step.has_beta else column[-1])
        if run.method == "arnoldi":
            recorder.keep_column(column)
        known = known and not self._needs_no_vector(j, width)
        again = loss > run.precision.lost if run.method == "lanczos" else known and seen.csc_theta > DGKS_LIMIT
        recorder.step(
            seen.csc_theta if known else nan,
            seen.condition if known else nan,
            kappa=seen.kappa,
            loss=loss,
            alpha=column[j].real if run.krylov else nan,
            beta=abs(column[-1]) if known else nan,
            flags=flags | FULL_FORMULA * (not seen.orthonormal) | REORTHOGONALIZE * again,
            width=width if run.krylov else len(step.on),
        )

    def _judge(
        self, error: float, describe: Callable[[float], Slip], amplification: float = 1.0, loss: float = 0.0
    ) -> None:
        """An integer array among the coefficients explains a slip better than what it did to one number."""
        given = self._run.given
        stored = given.pair or (() if given.matrix is None else (given.matrix,))
        integer = any(part.dtype.kind in "biu" for part in (given.basis, *stored))

        def named(closeness: float) -> Slip:
            slip = describe(closeness)
            if integer and slip.mistake in (None, Mistake.LEFT_OUT, Mistake.DIVIDED_BY_ZERO, Mistake.NOT_DIVIDED):
                return slip._replace(mistake=Mistake.INTEGER) if slip.vector or not self._run.krylov else slip
            return slip._replace(mistake=None) if slip.mistake is Mistake.INTEGER and stored and not integer else slip

        self._check.judge(inf if math.isnan(error) else error, named, amplification, loss)

    def _test(self, step: Projected) -> None:
        run, found, check, width, beta = self._run, self._found, self._check, step.width, step.seen.residual_norm
        if check.spoilt or Fact.REPAIRED in check.evidence:
            return
        scale = max(step.seen.vector_norm, run.gain)
        amplification = scale / beta if beta else inf
        inexact = run.noise + (run.asymmetries[step.j] if run.method == "lanczos" else 0.0)
        loss = run.departures[width] + inexact + self._drift
        testable = check.exceeds(1.0, amplification, loss)
        if not math.isnan(step.turn):
            if not step.given_up:
                self._judge(step.turn, partial(self._wrong_direction, step), amplification, loss)
                self._drift = max(self._drift, check.drift(step.turn, amplification, run.departures[width]))
                self._excused += not testable and check.exceeds(step.turn)
            # A V = V H + f e^T is often returned with f as it is.
            is_f = run.krylov and run.rows_given == width == run.count - 1
            if not is_f or check.exceeds(abs(found.norms[width] - beta) / scale):
                self._test_norm(width, step)
        elif step.made and testable and not step.given_up:
            self._test_norm(width, step)
        self._previous_beta = beta
        if run.matrix is None or not run.independent or not scale or check.spoilt:
            return
        loss = run.departures[width] + inexact
        if run.method == "lanczos":
            # The recurrence holds to rounding however much is lost, but for what a reorthogonalization takes out.
            local = spectral_norm(found.cosines[np.ix_(step.on, step.on)] - np.eye(len(step.on))) + inexact
            loss = min(loss, local + run.precision.lost + np.nan_to_num(step.turn / amplification))
        if Fact.WRONG_COEFFICIENT not in check.evidence:
            error = self._coefficient_error(step, in_double(run.matrix[:, step.j])) / scale
            self._judge(error, partial(self._wrong_entry, step, error), loss=loss)

    def _coefficient_error(self, step: Projected, column: Array) -> float:
        basis, vector, seen = self._found.basis, self._found.vectors[:, [step.j]], step.seen
        if step.has_beta and not step.given_up and not math.isnan(step.turn):
            return equation_error(PLAIN, basis[:-1], vector[:-1], column[:-1])  # no coefficient reaches the last row
        assert seen.residual is not None  # which stands in for the new vector
        error = equation_error(PLAIN, basis, vector - seen.residual * seen.vector_norm, column[: step.width])
        beta = abs(column[step.width])
        return math.hypot(error, beta - seen.residual_norm) if step.has_beta and (beta or not step.given_up) else error

    def _test_norm(self, index: int, step: Projected | None = None) -> None:
        run, norms = self._run, self._found.norms

        def describe(closeness: float) -> Slip:
            j = 0 if step is None else step.j
            vector = run.vectors(slice(j, j + 1)) if run.independent else None
            name = partial(slips.wrong_norm, run.given.space, run.basis[:, [index]], index, closeness, vector=vector)
            if step is not None and run.independent:
                cancellation = 4 * (run.precision.eps + run.departures[index]) * step.seen.condition**2
                return name(beta=step.seen.residual_norm, previous_beta=self._previous_beta, cancellation=cancellation)
            # The start vector's first length is not known, but the next vector may show the same slip.
            betas = np.zeros(0) if run.matrix is None or index or run.count < 2 else run.matrix.diagonal(-1)[:2]
            squared = any(
                abs(norms[1] ** 2 * beta - 1) < closeness * abs(beta - 1) / max(1, abs(beta)) for beta in betas
            )
            return name()._replace(mistake=Mistake.SQUARED) if squared else name()

        self._judge(abs(norms[index] - 1), describe)

    def _wrong_direction(self, step: Projected, closeness: float) -> Slip:
        run, found, j, width = self._run, self._found, step.j, step.width

        def others() -> Iterator[tuple[Mistake, Array]]:
            for near in (j - 1, j + 1) if run.independent else ():
                if not run.krylov or 0 <= near < j:
                    yield Mistake.INDEX, run.vectors(slice(near % run.steps, near % run.steps + 1))
            if run.given.entries is not None:
                for matrix in (run.given.entries.T, run.given.entries.T.conj()):
                    yield Mistake.TRANSPOSED, matrix @ in_double(run.basis[:, [j]])

        # Lanczos may have subtracted an older vector by mistake, which shows while the basis is still good.
        first = int(step.on[0]) if run.method == "lanczos" and run.departures[width] > run.precision.lost else 0
        before = found.basis[:, max(0, width - 3) : width].conj().T @ found.vectors[:, max(0, j - 1)]
        return slips.wrong_direction(
            run.given.space,
            run.basis[:, first:width],
            run.vectors(slice(j, j + 1)),
            run.basis[:, [width]],
            closeness,
            first=first,
            nearby=(*before, *(run.given.pair[1][:1] if run.given.pair else ())),
            others=others(),
        )

    def _wrong_entry(self, step: Projected, error: float, closeness: float) -> Slip:
        run, found, j, width = self._run, self._found, step.j, step.width
        assert run.matrix is not None
        right = np.vstack([found.basis.conj().T @ found.vectors, found.vectors[-1]])
        right[:, j] = 0
        right[step.on, j] = step.seen.coefficients
        if step.has_beta and not math.isnan(step.turn):  # with the phase that the loop gave its vector
            rest = found.vectors[:, j] - found.basis[:, step.on] @ step.seen.coefficients
            right[width, j] = np.vdot(found.basis[:, width], rest)
        elif step.has_beta:
            right[width, j] = step.seen.residual_norm
        unconjugated = run.given.space.gram(in_double(run.basis), in_double(run.vectors(slice(j, j + 1))).conj())
        guesses = {
            Mistake.CONJUGATE_MISSING: np.append(unconjugated.conj(), nan),
            Mistake.EARLY_NORM: np.where(np.arange(run.count + 1) == width, step.seen.vector_norm, nan),
        }
        return slips.wrong_entry(run.matrix, right, j, error, closeness, guesses)
