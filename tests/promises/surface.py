"""Describe the public surface of whichever krylovcond is imported, and write traces with it.

To record a release, from a checkout of it: python surface.py released-COMMIT
"""

import contextlib
import inspect
import io
import json
import logging
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.io
from scipy.sparse import linalg

import krylovcond as kc
from krylovcond import methods, testing
from krylovcond.cli import main
from krylovcond.methods import gallery

FACTS = ("method", "solver", "label", "call_site", "origin", "size", "dtype", "outcome", "detail", "estimator")
FINDING = ("code", "severity", "step", "message", "remedy")
INVOCATIONS = [
    "--version",
    "demo",
    "nonsense",
    "check sound.mtx --steps 5 --strict",
    "check strakos.mtx",
    "check strakos.mtx --strict",
    "check strakos.mtx --method arnoldi --start ones --seed 1 --dtype float32 --output out.jsonl",
    "check sound.mtx --solver eigsh --mass sound.mtx --sigma 0.5 -o out.jsonl",
    "check missing.mtx",
    "check sound.mtx --steps 0",
    "report out.jsonl --html out.html --plot out.png",
    "report sound.mtx",
    "run exits.py 7",
    "run -o run.jsonl -m exits 0",
    "run --output run.jsonl -- exits.py 3",
    "run interrupted.py",
    "run missing.py",
    "run",
]


def parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def names():
    """Each public name, with its parameters if a user calls it."""
    found = {}
    for module in (kc, methods, gallery, testing):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            built_by_users = inspect.isfunction(value) or name in ("Monitor", "Finding", "Factorization")
            found[path] = parameters(value) if built_by_users else None
            if inspect.isclass(value):
                for member in {*vars(value), *getattr(value, "__annotations__", ())}:
                    if not member.startswith("_") or member in ("__len__", "_repr_html_"):
                        attribute = getattr(value, member, None)
                        found[f"{path}.{member}"] = parameters(attribute) if inspect.isfunction(attribute) else None
    return dict(sorted(found.items()))


def printed(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as output, contextlib.suppress(SystemExit):
        main(list(arguments))
    return output.getvalue()


def flags():
    """Each command's flags, and the values that they list."""
    found = {}
    for command in ("demo", "check", "run", "report"):
        text = printed(command, "--help")
        choices = [choice for listed in re.findall(r"\{([\w,-]+)\}", text) for choice in listed.split(",")]
        found[command] = sorted({*re.findall(r"(?<=[ \[])--?[a-z]+", text), *choices})
    return found


def prepare(folder):
    scipy.io.mmwrite(folder / "sound.mtx", gallery.laplacian(9, 8))
    scipy.io.mmwrite(folder / "strakos.mtx", gallery.strakos())
    (folder / "exits.py").write_text("import sys; sys.exit(int(sys.argv[1]))")
    (folder / "interrupted.py").write_text("raise KeyboardInterrupt")


def statuses(folder):
    """As a shell reports them."""
    found = {}
    for words in INVOCATIONS:
        done = subprocess.run([sys.executable, "-m", "krylovcond", *words.split()], cwd=folder, capture_output=True)
        found[words] = done.returncode if done.returncode >= 0 else 128 - done.returncode
    return found


def keys(value, path=""):
    if isinstance(value, dict):
        return {key for name, item in value.items() for key in keys(item, f"{path}.{name}")}
    items = value if isinstance(value, list) else []
    return {path, *(key for item in items for key in keys(item, f"{path}[]"))}


def json_keys(folder):
    return sorted(keys(json.loads(printed("check", str(folder / "strakos.mtx"), "--json"))))


def contents(trace):
    """All that a trace shows, as text that is exact."""
    matrices = []
    for cycle in range(len(set(trace.cycle))):
        with contextlib.suppress(ValueError):
            matrices.append(repr(trace.projected_matrix(cycle).tolist()))
    return {
        **{name: getattr(trace, name) for name in FACTS},
        **{name: repr(column.tolist()) for name, column in trace.to_dict().items()},
        "reorthogonalize": [step.reorthogonalize for step in trace.steps],
        "projected": matrices,
        "findings": [[getattr(finding, name) for name in FINDING] for finding in trace.findings],
    }


def solve_many(monitor):
    A, b = gallery.laplacian(4, 3), np.arange(1.0, 13)
    for name in ("cg", "minres", "gmres", "lgmres", "gcrotmk", "bicgstab", "lsqr", "lsmr"):
        getattr(linalg, name)(A, b)
    linalg.gmres(np.roll(np.eye(6), 1, axis=0), np.eye(6)[0], restart=2, maxiter=2)
    linalg.cg(gallery.grcar(12).astype(np.float32), b.astype(np.float32), maxiter=4)
    linalg.eigsh(A, 1, ncv=5, v0=b, tol=1e-3)
    linalg.eigs(A.tocsc() + 0j, 1, ncv=4, sigma=1 + 1j, v0=b + 0j, tol=1e-2)
    linalg.svds(A, 1, v0=b, solver="propack", tol=1e-3, rng=0)
    linalg.lobpcg(A, b[:, None].copy(), tol=0.1)
    methods.gram_schmidt(gallery.lauchli(), variant="classical", monitor=monitor)
    with monitor.run("lanczos", label="half", dtype="float16"):
        monitor.observe_lanczos(1.0, 1e-3)


def write_traces(folder):
    with kc.watch(stream=folder / "streamed.jsonl", orthogonality="exact") as monitor:
        solve_many(monitor)
    monitor.save(folder / "saved.jsonl")
    for path in folder.glob("*.jsonl"):  # no call site may hold a path of the machine
        path.write_text(re.sub(r'"[^"]*/(?=[\w.]+\.py:\d+")', '"', path.read_text()))
    return [contents(trace) for trace in kc.load(folder / "saved.jsonl")]


if __name__ == "__main__":
    logging.disable()
    release = Path(sys.argv[1])
    with tempfile.TemporaryDirectory() as scratch:
        prepare(Path(scratch))
        surface = {"statuses": statuses(Path(scratch)), "json": json_keys(Path(scratch))}
    for name, data in (("surface", {"names": names(), "flags": flags(), **surface}), ("traces", write_traces(release))):
        (release / f"{name}.json").write_text(json.dumps(data, indent=1) + "\n")
