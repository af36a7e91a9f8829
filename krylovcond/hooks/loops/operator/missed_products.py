"""Count the products that could not be linked into steps, and say so when they are too many."""

_TOLERATED_SHARE = 0.2
_BETWEEN_CYCLES = 3  # a true residual to end one solve, and one or two to begin the next


class MissedProducts:
    """A product is not missed if the cycle goes on past it, or if it is one of a few between cycles."""

    def __init__(self) -> None:
        self._linked = self.missed = 0
        self.gap = 0  # products since the latest link, not yet known to be missed

    def link(self) -> None:
        self._linked, self.gap = self._linked + 1, 0

    def begin_cycle(self) -> None:
        self.end_gap()
        self.gap = 1  # the cycle's first product, until a second is linked to it

    def end_gap(self) -> None:
        self.missed += self.gap if self.gap > _BETWEEN_CYCLES else 0
        self.gap = 0

    def message(self, steps: int, advice: str) -> str | None:
        """None if few were missed. ``steps`` counts those recorded, which includes a first product taken on trust."""
        allowed = _BETWEEN_CYCLES if self._linked else 2 * min(steps, 1)
        missed = self.missed + (self.gap if self.gap > allowed else 0)
        if not missed > _TOLERATED_SHARE * (total := self._linked + missed):
            return None
        return f"The monitor could not link {missed} of {total} products into steps, so it did not judge them. {advice}"
