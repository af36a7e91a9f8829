"""Go through a finished factorization: measure each step as a live hook would, and test it for a slip."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from ....conditioning.arrays import Array, in_double, spectral_norm
from ....conditioning.precision import precision_of
from ....conditioning.space import Space
from ....processes.basis.tracker import BasisTracker, Measurement
from ....processes.steps import DGKS_LIMIT
from ....processes.symmetry import asymmetry_limit
from ....recording.checks.slips import SlipCheck
from ....recording.recorder import Recorder
from ....records import FULL_FORMULA, NON_FINITE, REORTHOGONALIZE, Fact
from ....verification import factorization, slips
from ....verification.results import Mistake, Slip
from .operands import Factorization

nan = math.nan
_PLAIN = Space()  # of the coordinates


class Audit:
    """Step j, counted from 0, projects a vector b on the first ``width`` vectors, and makes the next one."""

    def __init__(self, given: Factorization) -> None:
        self._given, self._space, self._precision = given, given.space, precision_of(given.dtype)
        self._krylov = given.method != "gram-schmidt"
        self._independent = given.apply is not None or given.vectors is not None  # b is not made from the coefficients
        self.size = int(self._space.total(np.array([len(given.basis)]))[0])
        self._basis, self._steps = self._used()
        self._found = factorization.coordinates(
            self._space, self._basis, self._vectors, self._steps * self._independent
        )
        self._matrix = self._coefficients()
        if self._matrix is not None and not self._independent:
            self._found = self._found._replace(vectors=self._implied_vectors(self._matrix))
        self._gain, self._noise, self._asymmetries = 0.0, 0.0, np.zeros(self._steps)
        if self._krylov:
            self._measure_operator()
        self._departures = factorization.departures(self._found)
        self.method = given.method or ("lanczos" if self._is_lanczos() else "arnoldi")

    def _used(self) -> tuple[Array, int]:
        """The vectors and the number of steps, without the zeros that a loop leaves when it stops early."""
        given, count = self._given, self._given.basis.shape[1]
        written = self._space.total(given.basis.any(axis=0).astype(float))
        stored = given.pair[0][None] if given.pair else given.matrix
        steps = max(1, count - self._krylov) if given.vectors is None else given.vectors.shape[1]
        if stored is not None:
            fits = given.matrix is None or len(stored) >= min(count, stored.shape[1])
            if not self._krylov and given.vectors is not None:
                fits &= stored.shape[1] == steps
            if not fits or (self._krylov and (stored[:, count + 1 :].any() or stored[:, count:][count:].any())):
                raise ValueError(f"projected has shape {stored.shape}, which does not fit {count} vectors")
            steps = min(steps, stored.shape[1]) if given.vectors is not None else stored.shape[1]
        if not self._krylov and (stored is not None or self._independent):
            return given.basis, steps
        used = max(1, _extent(written))
        # No new vector at all, or a range that is one short, is a slip unless the step before broke down.
        used += used < count and used in (1, count - 1)
        if stored is not None and used < count:
            # A vector that a filled column needs is missing, not unused. T's upper beta is filled a step ahead.
            steps = max(1, used - 1, _extent(np.tril(stored).any(axis=0) if len(stored) > 1 else stored[0]))
            used = min(count, max(used, steps))
        elif stored is None and given.vectors is None:
            steps = max(1, used - self._krylov)
        return given.basis[:, :used], min(steps, used)

    def _vectors(self, which: slice) -> Array:
        given = self._given
        if given.apply is not None:
            return given.apply(self._basis[:, which])
        if given.vectors is not None:
            return given.vectors[:, which]
        assert self._matrix is not None
        return self._basis @ self._matrix[: self._basis.shape[1], which]

    def _coefficients(self) -> Array | None:
        """With a column for each step, and a row for each vector and for one more. Missing entries are zeros."""
        given, steps = self._given, self._steps
        rows = self._basis.shape[1] + 1
        if given.pair is not None:
            alphas, betas = given.pair
            betas = betas[1:] if self._begins_with_beta_zero(alphas, betas) else betas
            betas = np.pad(betas, (0, steps))[:steps]
            alphas = np.pad(alphas[:steps], (0, 1))
            matrix = (np.diag(alphas) + np.diag(betas, -1) + np.diag(betas.conj(), 1))[:, :steps]
        elif given.matrix is not None:
            matrix = given.matrix[:rows, :steps]
        else:
            return None
        self._rows_given = len(matrix) if given.pair is None else len(matrix) - (not matrix[-1].any())
        return np.pad(matrix, ((0, rows - len(matrix)), (0, 0)))

    def _begins_with_beta_zero(self, alphas: Array, betas: Array) -> bool:
        """Many loops keep a 0, or the norm of the start vector, before the first beta of T."""
        if len(betas) < max(2, len(alphas)):
            return False
        by_form = len(betas) > len(alphas) or bool(betas[0] == 0)
        if not self._independent:
            return by_form
        basis, vectors = self._found.basis, self._found.vectors
        for j in range(min(len(betas) - 1, self._steps)):
            own = basis[:, : j + 1].conj().T @ vectors[:, j] if j else alphas[:1]  # a wrong alpha changes beta
            norms = [
                spectral_norm(vectors[j + 1 :, j]),
                factorization.equation_error(_PLAIN, basis, vectors[:, [j]], own),
            ]
            misses = np.abs(np.abs(betas[j : j + 2, None]) - norms).min(axis=1)
            fits = misses <= self._precision.lost * spectral_norm(vectors[:, j])
            if not fits.any():
                break
            if not fits.all() or misses.max() > self._precision.lost * norms[0]:
                return bool(misses[1] < misses[0])
        return by_form

    def _implied_vectors(self, matrix: Array) -> Array:
        """Each b as the equation gives it. A beta whose vector is missing goes outside the span."""
        spoilt = ~np.isfinite(self._found.norms)
        vectors: Array = np.where(spoilt, 0, self._found.basis) @ matrix[:-1]
        vectors[-1] = np.abs(matrix[-1])
        vectors[:, matrix[:-1][spoilt].any(axis=0)] = nan
        return vectors

    def _measure_operator(self) -> None:
        """Its size, which sets the rounding of a product, and how far it is from repeatable and from Hermitian."""
        given, space = self._given, self._space
        self._gain = factorization.largest_gain(self._found)
        if given.apply is not None:  # a run among the small eigenvalues does not show the size
            probe = np.random.default_rng(0).standard_normal((len(self._basis), 1))
            gain = float(space.norms(given.apply(probe))[0] / space.norms(probe)[0])
            self._gain = max(self._gain, gain) if gain < math.inf else self._gain
        self._gain = self._gain or 1.0
        if given.apply is not None and given.entries is None:
            change = space.norms(self._vectors(slice(1)) - self._vectors(slice(1)))[0]
            self._noise = float(np.nan_to_num(change / (self._gain * self._found.norms[0]), posinf=0.0))
        if self._independent:
            self._asymmetries = factorization.asymmetries(self._found) / self._gain

    def _is_lanczos(self) -> bool:
        """Whether the loop used a three-term recurrence, or might as well have."""
        matrix, lost = self._matrix, self._precision.lost
        hermitian = self._independent and self._asymmetries[-1] <= lost
        if matrix is not None:
            square = in_double(matrix[: self._steps])
            if np.triu(square, 2).any():
                return False
            return hermitian or spectral_norm(square - square.conj().T) < lost * spectral_norm(square) * (
                len(square) > 1
            )
        j = max(2, int((self._asymmetries > lost).argmax()))
        if hermitian or j + 1 >= self._basis.shape[1] or not lost < self._departures[j + 2] < math.inf:
            return hermitian
        recent, vector = self._found.basis[:, j - 1 : j + 2], self._found.vectors[:, [j]]
        solution = np.linalg.lstsq(recent, vector, rcond=None)[0][:, 0]
        return factorization.equation_error(_PLAIN, recent, vector, solution) <= lost * spectral_norm(vector)

    def record(self, recorder: Recorder) -> None:
        found, count = self._found, self._basis.shape[1]
        recorder.defers, self._check = True, SlipCheck(recorder)
        recorder.use_estimator("none" if recorder.orthogonality == "off" else "exact")
        self._record_premises(recorder)
        tracker = BasisTracker(_PLAIN, len(found.basis), self._precision.orthonormal)
        tracker.size = self.size
        width, self._previous_beta = int(self._krylov), nan
        if self._krylov and math.isfinite(found.norms[0]):
            self._test_norm(0, 0, None)
        for j in range(self._steps):
            if self._krylov and j and not found.norms[j:].any():
                break
            # A zero vector stands for a dependent column that was dropped.
            on = np.flatnonzero(found.norms[:width] != 0)[-2 if self.method == "lanczos" else 0 :]
            basis, seen = found.basis[:, on], None
            makes_one = width < count
            if j < found.vectors.shape[1]:
                seen = tracker.measure(basis, found.vectors[:, [j]], keep_residual=True)
                finite = seen is not None
            else:
                finite = not makes_one or math.isfinite(found.norms[width])
            if seen is not None:
                makes_one = makes_one and not self._was_dropped(j, width, seen)
                self._test(j, width, on, seen, makes_one)
            elif finite and makes_one and found.norms[width]:
                self._test_norm(j, width, None)
            if makes_one and (j + 1 == self._steps or not self._krylov):  # no later step would show it
                finite = finite and math.isfinite(found.norms[width])
            self._record_step(recorder, j, width, on, seen, makes_one, NON_FINITE * (not finite))
            width += makes_one

    def _record_premises(self, recorder: Recorder) -> None:
        count = self._basis.shape[1]
        recorder.record_final(Fact.AUDITED_BASIS, count)
        if unused := self._given.basis.shape[1] - count:
            recorder.record_final(Fact.UNUSED_VECTORS, unused)
        if self._independent:
            recorder.record_final(Fact.AUDITED_VECTORS)
        if self._matrix is not None:
            recorder.record_final(Fact.AUDITED_COEFFICIENTS)
        if self._noise > self._precision.lost:
            recorder.record.faulty_operand = "A"
            recorder.record_final(Fact.NOT_REPEATABLE, self._noise)
        elif self.method == "lanczos":
            limit = asymmetry_limit(self._precision, inexact=False)
            for j in np.flatnonzero(self._asymmetries > limit)[:1].tolist():
                recorder.found_asymmetry(self._asymmetries[j], j + 1, None)

    def _record_step(
        self, recorder: Recorder, j: int, width: int, on: Array, seen: Measurement | None, makes_one: bool, flags: int
    ) -> None:
        loss = nan
        if makes_one and self._found.norms[width] > 0 and recorder.orthogonality != "off":
            cosines = self._found.cosines[:width, width]
            loss = float(np.linalg.norm(cosines))
            recorder.keep_cosines(cosines)
        if seen is None:
            recorder.step(nan, nan, loss=loss, flags=flags, width=width)
            return
        column = np.zeros(width + 1, seen.coefficients.dtype)
        column[on], column[width] = seen.coefficients, seen.residual_norm
        known = self._independent or self._has_beta(j, width) or not self._krylov
        if self._matrix is not None:  # the loop's own, whose Ritz values it goes on to use
            beta = self._matrix[width, j] if self._has_beta(j, width) else column[width] if known else nan
            column = np.append(in_double(self._matrix[:width, j]), beta)
        if self.method == "arnoldi":
            recorder.keep_column(column if known else np.append(column[:-1], 0))
        again = loss > self._precision.lost if self.method == "lanczos" else known and seen.csc_theta > DGKS_LIMIT
        recorder.step(
            seen.csc_theta if known else nan,
            seen.condition if known else nan,
            kappa=seen.kappa,
            loss=loss,
            alpha=column[j].real if self._krylov else nan,
            beta=abs(column[width]),
            flags=flags | FULL_FORMULA * (not seen.orthonormal) | REORTHOGONALIZE * again,
            width=width if self._krylov else len(on),
        )

    def _has_beta(self, j: int, width: int) -> bool:
        """A zero below the last column is a place that was never filled, unless a vector goes with it."""
        if self._matrix is None or width >= self._rows_given:
            return False
        return width < self._basis.shape[1] or bool(self._matrix[width, j])

    def _was_dropped(self, j: int, width: int, seen: Measurement) -> bool:
        """Whether Gram-Schmidt left a nearly dependent column out, so that the next vector belongs to a later one."""
        spare = self._steps - j > self._basis.shape[1] - width or not self._found.norms[-1]
        if self._krylov or not spare or seen.residual is None or not self._found.norms[width]:
            return False
        if seen.csc_theta**2 < self._precision.ill_conditioned:
            return False
        if self._matrix is not None:
            return not self._matrix[width, j]
        turn = factorization.direction_error(_PLAIN, seen.residual, self._found.basis[:, [width]])
        return seen.csc_theta >= self._precision.breakdown or turn > 1 / DGKS_LIMIT

    def _test(self, j: int, width: int, on: Array, seen: Measurement, makes_one: bool) -> None:
        found, check, beta = self._found, self._check, seen.residual_norm
        if check.spoilt or seen.residual is None:
            return
        scale = max(seen.vector_norm, self._gain)
        amplification = scale / beta if beta else math.inf
        inexact = self._noise + (self._asymmetries[j] if self.method == "lanczos" else 0.0)
        loss, turn = self._departures[width] + inexact, 0.0
        norm = found.norms[width] if makes_one else nan
        # A loop may call a small residual zero, and go on from a zero vector or from any other.
        given_up = seen.csc_theta**2 >= self._precision.ill_conditioned and (
            not makes_one or not norm > 0 or (self._matrix is not None and not self._matrix[width, j])
        )
        if makes_one and not 0 < norm < math.inf:
            if not given_up and check.exceeds(1.0, amplification, loss):
                self._test_norm(j, width, seen)
        elif makes_one:
            turn = factorization.direction_error(_PLAIN, seen.residual, found.basis[:, [width]])
            if not given_up:
                check.judge(turn, lambda close: self._wrong_direction(j, width, on, close), amplification, loss)
            self._test_norm(j, width, seen)
        self._previous_beta = beta
        if self._matrix is None or not self._independent or not scale or check.spoilt:
            return
        if self.method == "lanczos":
            # The recurrence holds to rounding however much is lost, but for what a reorthogonalization takes out.
            local = spectral_norm(found.cosines[np.ix_(on, on)] - np.eye(len(on))) + inexact
            loss = min(loss, local + self._precision.lost + turn / amplification)
        column, vector, basis = in_double(self._matrix[:, j]), found.vectors[:, [j]], found.basis
        if makes_one and self._has_beta(j, width) and not given_up and norm < math.inf:
            error = factorization.equation_error(_PLAIN, basis, vector, column[:-1])
        else:  # the true residual stands in for the new vector
            true = vector - seen.residual * seen.vector_norm
            error = factorization.equation_error(_PLAIN, basis, true, column[:width])
            if self._has_beta(j, width) and not given_up:
                error = math.hypot(error, abs(column[width]) - beta)
        error = math.inf if math.isnan(error) else error / scale
        if Fact.WRONG_COEFFICIENT not in check.evidence:
            check.judge(error, lambda close: self._wrong_entry(j, width, on, seen, error, close), loss=loss)

    def _test_norm(self, j: int, index: int, seen: Measurement | None) -> None:
        def describe(closeness: float) -> Slip:
            result = self._basis[:, [index]]
            vector = self._vectors(slice(j, j + 1)) if self._independent else None
            if seen is None or vector is None:
                return slips.wrong_norm(self._space, result, index, closeness, vector=vector)
            rounding = (self._precision.eps + self._departures[index]) * seen.condition**2
            return slips.wrong_norm(
                self._space,
                result,
                index,
                closeness,
                vector=vector,
                beta=seen.residual_norm,
                previous_beta=self._previous_beta,
                cancellation=4 * rounding,
            )

        error = abs(self._found.norms[index] - 1)
        self._check.judge(math.inf if math.isnan(error) else error, describe)

    def _wrong_direction(self, j: int, width: int, on: Array, closeness: float) -> Slip:
        def others() -> Iterator[tuple[Mistake, Array]]:
            for near in (j - 1, j + 1) if self._independent else ():
                if not self._krylov or near < j:
                    yield Mistake.INDEX, self._vectors(slice(near % self._steps, near % self._steps + 1))
            if self._given.entries is not None:
                for matrix in (self._given.entries.T, self._given.entries.T.conj()):
                    yield Mistake.TRANSPOSED, matrix @ in_double(self._basis[:, [j]])

        # Lanczos may have subtracted an older vector by mistake, which shows while the basis is still good.
        first = int(on[0]) if len(on) and self._departures[width] > self._precision.lost and self._krylov else 0
        before = self._found.basis[:, max(0, width - 3) : width].conj().T @ self._found.vectors[:, max(0, j - 1)]
        return slips.wrong_direction(
            self._space,
            self._basis[:, first:width],
            self._vectors(slice(j, j + 1)),
            self._basis[:, [width]],
            closeness,
            first=first,
            nearby=before,
            others=others(),
        )

    def _wrong_entry(self, j: int, width: int, on: Array, seen: Measurement, error: float, closeness: float) -> Slip:
        assert self._matrix is not None
        assert seen.residual is not None
        found, count = self._found, self._basis.shape[1]
        right = np.vstack([found.basis.conj().T @ found.vectors, found.vectors[-1]])
        right[:, j] = 0
        right[on, j] = seen.coefficients
        if self._has_beta(j, width):
            made = width < count and found.norms[width] > 0
            overlap = np.vdot(found.basis[:, width], seen.residual) * seen.vector_norm if made else seen.residual_norm
            right[width, j] = overlap
        unconjugated = self._space.gram(in_double(self._basis).conj(), in_double(self._vectors(slice(j, j + 1))))
        guesses = {
            Mistake.CONJUGATE_MISSING: np.append(unconjugated, nan),
            Mistake.EARLY_NORM: np.where(np.arange(count + 1) == width, seen.vector_norm, nan),
        }
        return slips.wrong_entry(self._matrix, right, j, error, closeness, guesses)


def _extent(entries: ArrayLike) -> int:
    """The length without the zeros at the end."""
    return int(np.flatnonzero(entries).max(initial=-1)) + 1
