"""Show a healthy run, a small angle, a loss of orthogonality with no small angle, and a slip in a loop."""

import argparse
import textwrap
from typing import Any

import numpy as np

from ..conditioning.arrays import Array
from ..methods import gallery, gram_schmidt, lanczos
from ..monitor import Monitor
from .quiet import quiet


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The demo has no arguments."""


def _lanczos_with_a_slip(A: Any, start: Array, steps: int) -> list[Array]:
    basis, previous, beta = [start / np.linalg.norm(start)], 0 * start, 0.0
    for _ in range(steps):
        w = A @ basis[-1]
        w -= (basis[-1] @ w) * basis[-1]
        w += beta * previous  # the slip
        previous, beta = basis[-1], float(np.linalg.norm(w))
        basis.append(w / beta)
    return basis


def execute(options: argparse.Namespace) -> int:
    monitor = quiet(Monitor())
    lanczos(gallery.laplacian(30, 30), np.random.default_rng(0).standard_normal(900), 40, monitor=monitor)
    gram_schmidt(gallery.lauchli(), variant="classical", monitor=monitor)
    lanczos(gallery.strakos(), np.ones(48), 30, monitor=monitor)
    A = gallery.laplacian(30)
    monitor.audit(_lanczos_with_a_slip(A, np.random.default_rng(0).standard_normal(30), 10), A=A)
    titles = (
        "1. Healthy: Lanczos on a 2-D Laplacian",
        "2. A small angle: classical Gram-Schmidt on Lauchli's matrix",
        "3. A loss of orthogonality with no small angle: Lanczos on the Strakos matrix",
        "4. A slip in the code: a Lanczos loop with w += beta * previous",
    )
    sections = []
    for title, trace in zip(titles, monitor.traces, strict=True):
        text = (
            f"No fault seen in {len(trace)} steps: largest condition {trace.condition.max():.3g}, "
            f"largest loss {np.nanmax(trace.orthogonality_loss):.2g}."
        )
        for finding in trace.findings[:1]:
            likeliest = finding.remedy.removesuffix(".").partition(". ")[0]  # the rest would not fit one screen
            text = f"{finding.severity} {finding.code}: {finding.message} Remedy: {likeliest}."
        sections.append(f"{title}\n{textwrap.fill(text, 79, initial_indent='  ', subsequent_indent='  ')}")
    print("\n\n".join(sections))
    print("\nNext: krylovcond check MATRIX.mtx, or krylovcond run your_script.py")
    return 0
