"""Copy columns of SLEPc's basis for a `BasisTracker`, where the solver's own norms cannot be trusted."""

from collections.abc import Callable, Sequence

import numpy as np

from ....conditioning.arrays import Array, in_double
from ....conditioning.space import Space
from ....processes.basis.reorthogonalized import Borrow
from ....processes.basis.tracker import BasisTracker, Measurement
from ....processes.columns import Columns
from ....recording.ranks import Ranks
from ....recording.recorder import Recorder
from ..lockstep import Lockstep


class GatheredBasis:
    """For any inner product and any choice of columns. It copies this rank's rows of them, once that is needed."""

    def __init__(
        self, recorder: Recorder, ranks: Ranks, length: int, weigh: Callable[[Array], Array] | None = None
    ) -> None:
        """``weigh`` applies the inner product's matrix, and is collective."""
        self._recorder, self._ranks, self._weigh = recorder, ranks, weigh
        self._vector = np.empty(length, ranks.dtype)
        self._basis = Columns()
        self._lockstep = Lockstep(ranks)
        self._tracker: BasisTracker | None = None

    def keep(self, vector: Array) -> None:
        """Copy the step's vector before the solver orthogonalizes it in place."""
        np.copyto(self._vector, vector)

    def restart(self) -> None:
        self._basis.truncate(0)

    def measure(self, columns: Sequence[int], borrow: Borrow) -> Measurement | None:
        """Project the kept vector on the given columns. Collective; None after trouble, or for NaN or Inf."""

        def project() -> Measurement | None:
            for column in columns[self._basis.count :]:
                with borrow(column) as rows:
                    self._basis.append(in_double(rows))
            if self._tracker is None:
                self._tracker = BasisTracker(
                    self._space(), len(self._vector), self._recorder.record.precision.orthonormal
                )
            return self._tracker.measure(self._basis.matrix, self._vector[:, None])

        # Room for the products of the basis with a probe, its newest column and the vector, and their norms.
        return self._lockstep.result(3 * (len(columns) + 1) * self._ranks.dtype.itemsize // 8, project)

    def _space(self) -> Space:
        weigh, lockstep = self._weigh, self._lockstep
        if weigh is None:
            return Space(comm=lockstep)

        def weigh_together(vector: Array) -> Array:
            lockstep.check()
            return weigh(vector)

        return Space(weigh_together, lockstep)
