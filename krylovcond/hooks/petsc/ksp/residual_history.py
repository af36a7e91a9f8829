"""Tell which iteration a KSP's residual norm belongs to. Each type updates the two at moments of its own."""

import math
from typing import Any

_WITHOUT_FIRST_NORM = ("gcr", "pipegcr", "pipelcg")
_MOST_LEAD = 2  # cg and its kin count an iteration as it begins, and chebyshev one more


class ResidualHistory:
    def __init__(self, ksp: Any) -> None:
        """Before the solve. The last one's numbers stay in place until its loop is set up."""
        self._ksp, self._lead, self.first_norm = ksp, 0, math.nan
        self._stale: tuple[int, float] | None = ksp.getIterationNumber(), ksp.getResidualNorm()
        self._moved = False

    def start(self) -> None:
        """The present norm is that of the first residual."""
        self.first_norm, self._stale = self._ksp.getResidualNorm(), None

    def finished(self) -> int:
        """How many iterations lie behind the present norm."""
        count, norm = self._ksp.getIterationNumber(), self._ksp.getResidualNorm()
        if self._stale is not None:
            old_count, old_norm = self._stale
            if (norm == old_norm and (old_count or not count)) or not norm > 0 or count > _MOST_LEAD:
                return 0
            if count and self._ksp.getType() in _WITHOUT_FIRST_NORM:
                self._stale = None
            else:
                self.start()
        self._moved = self._moved or norm != self.first_norm
        if not self._moved:
            self._lead = self._lead or min(count, _MOST_LEAD)
        return int(count - self._lead) * self._moved
