"""Watch the conditioning and orthogonality of Krylov solvers.

The names in ``__all__`` are public, with ``krylovcond.methods`` and ``krylovcond.testing``.
Every other module is private.

PYTEST_DONT_REWRITE: `krylovcond run -m pytest` imports this package before pytest can.
"""

TYPE_CHECKING = False  # importing typing would slow the start of every process under `krylovcond run`
if TYPE_CHECKING:
    from .conditioning.condition import Condition, condition
    from .cure.search import cure
    from .matrices.reader import read_matrix
    from .monitor import Monitor
    from .records import Finding, Step, Stop
    from .trace import Trace, load
    from .watching import watch

__version__ = "0.1.0"
__all__ = [
    "Condition",
    "Finding",
    "Monitor",
    "Step",
    "Stop",
    "Trace",
    "condition",
    "cure",
    "load",
    "read_matrix",
    "watch",
]

# Names load on first use, because pytest imports this package for its plugin in every project.
_HOMES = {
    "Condition": ".conditioning.condition",
    "condition": ".conditioning.condition",
    "cure": ".cure.search",
    "read_matrix": ".matrices.reader",
    "Monitor": ".monitor",
    "watch": ".watching",
    "Finding": ".records",
    "Step": ".records",
    "Stop": ".records",
    "Trace": ".trace",
    "load": ".trace",
}

if not TYPE_CHECKING:
    # The first import of the package cure/ binds its name here, where it would hide the function.
    __import__(f"{__name__}.cure")
    globals().pop("cure", None)

    def __getattr__(name: str) -> object:
        from importlib import import_module

        if name in ("methods", "testing"):
            return import_module(f".{name}", __name__)
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(import_module(_HOMES[name], __name__), name)
        return globals()[name]


def load_ipython_extension(shell: object) -> None:
    """IPython calls this at ``%load_ext krylovcond``."""
    from .cli.magic import register

    register(shell)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
