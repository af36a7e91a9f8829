"""What to say when there is no run to report on."""

from ..hooks.tapped import tapped_modules

NO_RUNS = "No runs were recorded. A monitor sees only what one of its hooks is shown:"
OUT_OF_SIGHT = "No hook sees a direct or dense solver, or a Krylov loop that is compiled together with its operator."


def hooks_to_try() -> list[tuple[str, str]]:
    """Each hook, and what it sees."""
    libraries = sorted({module.partition(".")[0] for module in tapped_modules()} - {"scipy"})
    return [
        ("with kc.watch() as monitor:", f"this thread's solvers of scipy.sparse.linalg, {', '.join(libraries)}"),
        ("kc.watch(petsc=True)", "also every KSP and EPS"),
        ("krylovcond run script.py", "all of those, in every thread and worker"),
        ("monitor.wrap(f)", "a Lanczos, Arnoldi or Gram-Schmidt function"),
        ("monitor.observe(V, w)", "your own loop, before w is projected on V"),
        ("monitor.observe_lanczos(a, b)", "your own loop, from its coefficients"),
        ("monitor.operator(A)", "a loop that you cannot edit, in place of A"),
    ]
