"""One monitor's hooks for a user's own loops."""

from ...conditioning.space import Space
from ...recording.observer import Observer
from .observe.scalars import ArnoldiColumns, LanczosScalars
from .observe.vectors import VectorHook
from .runs import Runs


class LoopHooks:
    def __init__(self, observer: Observer, space: Space) -> None:
        self.runs = Runs(observer, space)
        self.vectors = VectorHook(self.runs)
        self.lanczos = LanczosScalars(self.runs)
        self.arnoldi = ArnoldiColumns(self.runs)
