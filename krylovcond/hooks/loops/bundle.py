"""One monitor's hooks for a user's own loops."""

from ...conditioning.space import Space
from ...recording.observer import Observer
from .runs import Runs
from .scalars import ArnoldiColumns, LanczosScalars
from .vectors import VectorHook


class LoopHooks:
    def __init__(self, observer: Observer, space: Space) -> None:
        self.runs = Runs(observer, space)
        self.vectors = VectorHook(self.runs)
        self.lanczos = LanczosScalars(self.runs)
        self.arnoldi = ArnoldiColumns(self.runs)
