"""Show a healthy run, a small angle, and a loss of orthogonality with no small angle."""

import argparse
import textwrap

import numpy as np

from ..methods import gallery, gram_schmidt, lanczos
from ..monitor import Monitor
from .quiet import quiet


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The demo has no arguments."""


def execute(options: argparse.Namespace) -> int:
    monitor = quiet(Monitor())
    lanczos(gallery.laplacian(30, 30), np.random.default_rng(0).standard_normal(900), 40, monitor=monitor)
    gram_schmidt(gallery.lauchli(), variant="classical", monitor=monitor)
    lanczos(gallery.strakos(), np.ones(48), 30, monitor=monitor)
    titles = (
        "1. Healthy: Lanczos on a 2-D Laplacian",
        "2. A small angle: classical Gram-Schmidt on Lauchli's matrix",
        "3. A loss of orthogonality with no small angle: Lanczos on the Strakos matrix",
    )
    sections = []
    for title, trace in zip(titles, monitor.traces, strict=True):
        lines = [
            f"{len(trace)} steps, largest condition {trace.condition.max():.3g}, "
            f"largest loss of orthogonality {np.nanmax(trace.orthogonality_loss):.2g}"
        ]
        for finding in trace.findings[:1]:
            lines += [f"{finding.severity} {finding.code}: {finding.message}", f"Remedy: {finding.remedy}"]
        if not trace.findings:
            lines.append("No fault seen.")
        wrapped = (textwrap.fill(line, 79, initial_indent="   ", subsequent_indent="     ") for line in lines)
        sections.append("\n".join([title, *wrapped]))
    print("\n\n".join(sections))
    print("\nNext: krylovcond check MATRIX.mtx, or krylovcond run your_script.py")
    return 0
