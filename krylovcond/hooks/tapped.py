"""Which of other people's modules `watch` taps. Importing this loads none of them, and no tap."""

from .libraries import MODULES
from .libraries.table import SIGNATURES

# The functions that `watch` wraps by itself, each with its purpose. Adding a line is all that another one needs.
WRAPPED: dict[str, str | None] = {
    "quimb.linalg.approx_spectral:construct_lanczos_tridiag": "function",
    "quspin.tools.lanczos:lanczos_full": None,
    "quspin.tools.lanczos:lanczos_iter": None,
    "qutip.solver.integrator.krylov:IntegratorKrylov._arnoldi_algorithm": "function",
    "qutip.solver.integrator.krylov:IntegratorKrylov._lanczos_core": "function",
}
WRAPPER = "krylovcond.hooks.loops.wrap.named"
BY_SIGNATURE = "krylovcond.hooks.signatures"


def split_name(name: str) -> tuple[str, list[str]]:
    """The module, and the attributes that lead from it to a function."""
    module, _, path = name.partition(":")
    if not all(part.isidentifier() for part in (*module.replace("-", "_").split("."), *path.split("."))):
        raise ValueError(f"cannot wrap {name!a}: write it as module:function or module:Class.method")
    return module, path.split(".")


def tapped_modules() -> dict[str, str]:
    """From a library's module to the module whose `redirections()` tap it."""
    scipy = "krylovcond.hooks.scipy_solvers"
    listed = {split_name(name)[0]: WRAPPER for name in WRAPPED} | dict.fromkeys(SIGNATURES, BY_SIGNATURE)
    return {"scipy.sparse.linalg": f"{scipy}.ways_in", "scipy.optimize": f"{scipy}.optimize", **MODULES, **listed}
