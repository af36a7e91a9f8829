"""Which of other people's modules `watch` taps. Importing this loads none of them, and no tap."""

from .libraries import MODULES


def tapped_modules() -> dict[str, str]:
    """From a library's module to the module whose `redirections()` tap it."""
    scipy = "krylovcond.hooks.scipy_solvers"
    return {"scipy.sparse.linalg": f"{scipy}.ways_in", "scipy.optimize": f"{scipy}.optimize", **MODULES}
