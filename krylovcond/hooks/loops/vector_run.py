"""Turn each projection of a user's loop into a step."""

import math

import numpy as np

from ...conditioning.arrays import Array, spectral_norm
from ...conditioning.space import IndefiniteInnerProduct, Space
from ...processes.basis.tracker import BasisTracker, Change, Measurement
from ...processes.loss.from_basis import BasisLoss
from ...processes.loss.recurrence import OmegaRecurrence
from ...processes.steps import DGKS_LIMIT
from ...recording.recorder import Recorder
from ...records import FULL_FORMULA, NON_FINITE, REORTHOGONALIZE, Fact
from ...records.projected import block_column
from .identities import Identities
from .runs import Declaration, Runs

nan = math.nan
_UNEQUAL = 2.0  # columns whose lengths differ by less change a condition number too little to matter


class VectorRun:
    """One run's measurements. The operator hook drives one too."""

    def __init__(
        self,
        runs: Runs,
        space: Space,
        recorder: Recorder,
        length: int,
        *,
        may_rename: bool = False,
        from_operator: bool = False,
    ) -> None:
        self._runs, self._space, self._recorder = runs, space, recorder
        self._length, self._may_rename, self._from_operator = length, may_rename, from_operator
        self._guided = (runs.declared or Declaration()).guided
        self._restarts = runs.restarts
        self._columns = 0
        self.identities = Identities(space, recorder, may_rename=may_rename, from_operator=from_operator)
        self.tracker: BasisTracker | None = None
        self._begin_cycle()

    def _begin_cycle(self) -> None:
        recorder = self._recorder
        recorder.restart()
        self._restarts, self._columns = self._runs.restarts, 0
        self._loss = None
        self.identities.restart()
        self._previous: Measurement | None = None
        self._block_norms: Array = np.zeros(0)  # of the block that the last step multiplied
        if recorder.orthogonality != "off":
            self._loss = BasisLoss(self._space, recorder, trust_columns=self._from_operator)
        self._recurrence = OmegaRecurrence(recorder.record.precision, guided=True) if self._guided else None

    def restart(self) -> None:
        self.tracker = None
        self._begin_cycle()

    def step(self, basis: Array, block: Array, result: Array | None, window: int | None) -> Measurement | None:
        recorder, record = self._recorder, self._recorder.record
        basis, block = self._space.held(basis), self._space.held(block)
        result = None if result is None else self._space.held(result)
        if self._restarts != self._runs.restarts:
            self.restart()
        count, width = basis.shape[1], block.shape[1]
        if count < self._columns:
            self._begin_cycle()
        try:
            if self.tracker is None:
                self.tracker = BasisTracker(self._space, self._length, record.precision.orthonormal)
                record.size = self.tracker.size
            local = basis if window is None else basis[:, -window:]
            earlier = None if self._loss is None else self._loss.earlier(basis, local.shape[1])
            seen = self.tracker.measure(local, block, result, earlier=earlier, keep_residual=self._from_operator)
        except IndefiniteInnerProduct:
            recorder.record_first(Fact.INDEFINITE_INNER)
            recorder.step(nan, nan)
            self.tracker = None
            return None
        if seen is None:
            recorder.step(nan, nan, flags=NON_FINITE)
            return None

        slid = seen.change is Change.SLID
        if seen.change is Change.RESTARTED and count == self._columns:
            self._begin_cycle()
            if local.shape[1] < count:  # what was measured outside the window belongs to the old cycle
                return self.step(basis, block, result, window)
        if not recorder.count:
            if width > 1:
                record.describe_call(block=width)
            elif count:
                record.describe_call(given_columns=count)
        self._columns = count
        if self._may_rename and len(seen.column_norms) == 2 * width and (slid or self._is_symmetric(seen)):
            record.method = "lanczos"
        if width > 1 and count:
            self._keep_block_column(local, seen)
        if seen.condition >= record.threshold and count and max(seen.column_norms) > _UNEQUAL * min(seen.column_norms):
            record.equilibrated[recorder.count] = np.array(self.tracker.equilibrated(seen))

        if width == 1:
            self.identities.test(local, block, result, seen)
        else:
            self.identities.test_block(seen)
        self._previous = seen
        loss = nan if self._loss is None else self._loss.measure(basis, result, seen, width)
        alpha, beta = self._coefficients(seen) if width == 1 and count else (nan, nan)
        advised = self._advice(seen, alpha, beta, loss)
        recorder.step(
            seen.csc_theta,
            seen.condition,
            kappa=seen.kappa,
            loss=nan if advised and self._guided else loss,  # a guided loop is about to replace its result
            alpha=alpha,
            beta=beta,
            flags=FULL_FORMULA * (not seen.orthonormal) | REORTHOGONALIZE * advised,
            width=recorder.width + len(seen.fresh) if slid and window is None else count,
        )
        return seen

    def _is_symmetric(self, seen: Measurement) -> bool:
        """Whether the second step's first coefficient repeats the first step's residual norm."""
        record = self._recorder.record
        if record.steps != 1 or not seen.orthonormal:
            return False
        if (block := seen.block) is not None:
            if self._previous is None or (before := self._previous.block) is None:
                return False
            # The two agree up to a rotation.
            above, below = block.coefficients[: len(block.triangle)].conj().T, before.residual_triangle
            size, sizes = spectral_norm(block.triangle), [np.linalg.norm(each, axis=0) for each in (above, below)]
            return (
                sizes[0].shape == sizes[1].shape
                and spectral_norm(sizes[0] - sizes[1]) <= record.precision.orthonormal * size
            )
        mismatch = abs(abs(seen.inner_products[0]) - record.value(0, "beta"))
        return bool(mismatch <= record.precision.orthonormal * seen.vector_norm)

    def _keep_block_column(self, basis: Array, seen: Measurement) -> None:
        record, block, previous = self._recorder.record, seen.block, self._previous
        if block is None or (record.method == "gram-schmidt" and (not self._may_rename or record.steps > 1)):
            return
        width, norms = len(block.triangle), np.array(seen.column_norms)
        newest = seen.fresh[-width:]
        if len(newest) < width or newest[0] < seen.first_measured:
            return
        cosines = seen.cosines[newest][:, np.subtract(newest, seen.first_measured)]
        if spectral_norm(cosines - np.eye(width)) > record.precision.lost:
            return  # the block is not orthonormal, so these would not be the entries of a projected matrix
        link = np.zeros((width, 0))
        if previous is not None:
            if previous.block is None or record.steps - 1 not in record.block_columns:
                return
            link = self._space.gram(basis[:, newest], previous.block.units) @ previous.block.triangle
            link = link / np.outer(norms[newest], self._block_norms)
        self._block_norms, first = norms[newest], len(norms) - seen.first_measured
        inner_products = seen.cosines[newest, first : first + width] @ block.triangle
        coefficients = block.coefficients if record.method == "arnoldi" else inner_products
        record.block_columns[record.steps] = block_column(
            link, coefficients / norms[newest], block.residual_triangle / norms[newest]
        )

    def _coefficients(self, seen: Measurement) -> tuple[float, float]:
        record = self._recorder.record
        if record.method in ("gram-schmidt", "davidson") and (record.steps or not self._may_rename):
            return nan, seen.residual_norm
        newest = seen.fresh[-1] if seen.fresh else -1
        alpha, beta = seen.coefficients[newest].real, seen.residual_norm / seen.column_norms[newest]
        if record.method == "arnoldi":
            column = np.append(seen.coefficients * seen.column_norms, seen.residual_norm)
            self._recorder.keep_column(column / seen.column_norms[newest])
        elif len(seen.column_norms) > 2 and not seen.orthonormal:
            # The loop's recurrence uses two vectors, and no longer agrees with the projection on them all.
            cosine_squared = np.sum(np.abs(seen.inner_products[-2:] / seen.vector_norm) ** 2)
            if cosine_squared < 1 - 1e-4:
                alpha, beta = seen.inner_products[-1].real, seen.vector_norm * math.sqrt(1 - cosine_squared)
        return float(alpha), float(beta)

    def _advice(self, seen: Measurement, alpha: float, beta: float, loss: float) -> bool:
        record = self._recorder.record
        if record.method != "lanczos":
            if self._recurrence is not None and self._may_rename and not record.steps:
                self._recurrence.advance(alpha, beta)  # it may yet prove Lanczos
            return seen.csc_theta > DGKS_LIMIT
        if self._recurrence is not None and not math.isnan(alpha):
            return self._recurrence.advance(alpha, beta)[1]
        if math.isnan(loss) and record.steps:
            loss = record.value(record.steps - 1, "orthogonality_loss")
        return loss > record.precision.lost
