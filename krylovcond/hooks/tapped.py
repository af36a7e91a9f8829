"""Which of other people's modules `watch` taps. Importing this loads none of them, and no tap."""

from .libraries import MODULES


def tapped_modules() -> dict[str, str]:
    """From a library's module to the module whose `redirections()` tap it."""
    return {"scipy.sparse.linalg": "krylovcond.hooks.scipy_solvers.ways_in", **MODULES}
