"""What the taps of linear_operator share. They serve GPyTorch too."""

import sys
from types import FrameType
from typing import Any

from ..interception.private_module import PrivateModule
from ..interception.routine import Routine
from .tap import LibraryTap


class ClosureTap(LibraryTap):
    """When either routine asks for a product, the step before it is whole."""

    routine: Routine
    frame: FrameType | None = None

    def install(self, module: PrivateModule, keywords: dict[str, Any]) -> None:
        self.routine.check(module)
        torch, given = sys.modules["torch"], keywords["matmul_closure"]
        multiply = given.matmul if torch.is_tensor(given) and self.routine.name == "linear_cg" else given
        if callable(multiply):

            def multiply_and_tell(vectors: Any) -> Any:
                self.frame = sys._getframe(1)
                self.recorder.measure(self.read, self.frame)
                image = multiply(vectors)
                if self.recorder.count == 1:
                    self.recorder.guard(self.took_second_product, image)
                return image

            keywords["matmul_closure"] = multiply_and_tell

    @classmethod
    def obstacle(cls) -> str | None:
        tracing = sys.modules["torch"].jit.is_tracing()
        return "torch.jit.trace is recording, and would record the monitor too." if tracing else None

    def read(self, frame: FrameType) -> None:
        raise NotImplementedError

    def took_second_product(self, image: Any) -> None:
        """For a routine whose own numbers cannot show a lack of symmetry."""


def tensor(array: Any) -> Any:
    return sys.modules["torch"].tensor(array, device="cpu")
