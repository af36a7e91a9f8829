"""Matplotlib pictures of a run. Importing this module imports Matplotlib."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..conditioning.arrays import Array
from ..diagnosis import diagnose
from ..records import Record
from .ritz import ritz_history
from .scale import WIDEST
from .summary import Signal, name_of, restart_steps, signals
from .words import clip, inert

try:
    from matplotlib.axes import Axes
    from matplotlib.colors import LogNorm
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError(
        'Plots need Matplotlib: run `pip install matplotlib`, or `pip install ".[plot]"` in a clone of krylovcond.',
        name="matplotlib",
    ) from error

_SIZE = 9.0, 4.8
_OWN_AXES = "krylovcond"  # an id: such axes have room for the legend at their side
_COLOURS = {"error": "#d92d20", "warning": "#f59e0b", "info": "white"}
_MARKERS = {
    "small_angle": "h",
    "breakdown": "X",
    "ill_conditioned_basis": "s",
    "orthogonality_lost": "o",
    "ghost_eigenvalues": "D",
    "not_hermitian": "P",
    "not_positive_definite": "p",
    "stagnation": ">",
    "false_convergence": "<",
    "non_finite": "*",
}
_OF_THE_LOSS = ("orthogonality_lost", "ghost_eigenvalues")
_FEW_STEPS, _FEW_RESTARTS = 60, 40
_LARGEST_RITZ_VALUE = 1e300  # Matplotlib's margins overflow past this


def plot_steps(record: Record, ax: Axes | None, label: str | None) -> Axes:
    """One log axis serves both signals: a condition is at least 1, and a loss is about 1 at most."""
    ax = _axes(ax)
    ax.set_yscale("log")
    name, colour = _plain(label or name_of(record)), None
    condition, loss = signals(record)
    for signal, word, style in ((condition, "condition", "-"), (loss, "loss", "--")):
        if not np.isnan(signal.values).all():
            # The name comes last, since a legend leaves out what starts with an underscore.
            colour = _draw_signal(ax, signal, f"{word}: {name}", style, colour)
        _draw_threshold(ax, signal, word)
    _draw_restarts(ax, record)
    for finding in diagnose(record):
        if 1 <= finding.step <= record.steps:
            value = (loss if finding.code in _OF_THE_LOSS else condition).values[finding.step - 1]
            ax.plot(
                finding.step,
                1.0 if np.isnan(value) else value if _on_scale(value) else float(value > 1),
                transform=ax.transData if np.isnan(value) or _on_scale(value) else ax.get_xaxis_transform(),
                linestyle="none",
                marker=_MARKERS.get(finding.code, "d"),
                markersize=8,
                color=_COLOURS[finding.severity],
                markeredgecolor="black",
                clip_on=False,
                zorder=3,
                label=_unless_listed(ax, f"{finding.severity}: {_plain(finding.code)}"),
            )
    return _finish(ax, "loss of orthogonality  |  condition")


def plot_orthogonality(record: Record, ax: Axes | None, label: str | None) -> Axes:
    if not record.cosines:
        raise ValueError(
            'this run kept no inner products to draw. The heat map needs Monitor(orthogonality="exact"), a hook '
            "that sees the vectors, and a last cycle that starts from one vector (a restarted eigsh or eigs, a "
            "block method and Golub-Kahan keep none)"
        )
    order = len(record.cosines) + 1
    upper = np.zeros((order, order))
    for column, cosines in enumerate(record.cosines, start=1):
        upper[:column, column] = cosines
    eps, ax = record.precision.eps, _axes(ax, (6.0, 4.8))
    edges = (0.5, order + 0.5, order + 0.5, 0.5)
    image = ax.imshow((upper + upper.T).clip(eps, 1), norm=LogNorm(eps, 1), cmap="magma", extent=edges)
    bar = ax.figure.colorbar(image, ax=ax, label=r"$|V^H V - I|$")
    bar.ax.axhline(record.precision.lost, color="white", linestyle=":")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
        axis.set_label_text("basis vector")
    ax.set_title(_plain(label or name_of(record)), usetex=False)
    return ax


def plot_ritz(record: Record, ax: Axes | None, label: str | None) -> Axes:
    if not (history := ritz_history(record)):
        raise ValueError(
            f"this {inert(record.solver or record.method)} run has no Ritz values: it showed no projected matrix"
        )
    steps = np.concatenate([np.full(len(entry.values), entry.step) for entry in history])
    values = np.concatenate([entry.values for entry in history])
    ghostly = np.concatenate([entry.ghostly for entry in history])
    heights = np.where(np.abs(values.real) < _LARGEST_RITZ_VALUE, values.real, np.nan)
    what = "singular value" if record.method == "golub-kahan" else "Ritz value"
    ax, crowded = _axes(ax), len(values) > 10_000
    dots: dict[str, Any] = {"linestyle": "none", "rasterized": crowded}
    name = f"{what}s: {_plain(label or name_of(record))}"
    ax.plot(steps, heights, marker=".", markersize=1 if crowded else 3, label=name, **dots)
    if ghostly.any():
        dots.update(marker="o", markersize=3 if crowded else 5, markerfacecolor="none", color=_COLOURS["error"])
        ax.plot(steps[ghostly], heights[ghostly], label=_unless_listed(ax, "with ghost copies"), **dots)
    _draw_restarts(ax, record)
    _finish(ax, f"{what} (real part)" if values.imag.any() else what)
    if history[-1].step < record.steps:
        ax.set_xlabel(f"step (drawn up to {history[-1].step} of {record.steps})")
    return ax


def save_overlay(records: Sequence[Record], path: str, image_format: str) -> None:
    """Without pyplot, so that no window opens and no display is needed."""
    figure = Figure(_SIZE, layout="constrained")
    ax = figure.add_subplot(gid=_OWN_AXES)
    names = [name_of(record) for record in records]
    for number, (record, name) in enumerate(zip(records, names, strict=True), start=1):
        plot_steps(record, ax, f"{name} ({number})" if names.count(name) > 1 else name)
    figure.savefig(path, format=image_format, dpi=130)


def _axes(ax: Axes | None, size: tuple[float, float] = _SIZE) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        return pyplot.figure(figsize=size, layout="constrained").add_subplot(gid=_OWN_AXES)
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one Matplotlib Axes or None, got {type(ax).__name__}")
    return ax


def _plain(text: str) -> str:
    return clip(inert(text), 32, keep_end=True).replace("$", r"\$")


def _unless_listed(ax: Axes, label: str) -> str:
    return "_listed" if label in ax.get_legend_handles_labels()[1] else label


def _on_scale(values: Array) -> Array:
    inside: Array = (values >= 10.0**-WIDEST) & (values <= 10.0**WIDEST)
    return inside


def _draw_signal(ax: Axes, signal: Signal, label: str, style: str, colour: Any) -> Any:
    values, steps = signal.values, np.arange(1, len(signal.values) + 1)
    shown = _on_scale(values)
    padded = np.pad(shown, 1)
    dotted = shown if len(steps) <= _FEW_STEPS else shown & ~padded[:-2] & ~padded[2:]  # a line skips lone points
    (line,) = ax.plot(
        steps,
        np.where(shown, values, np.nan),
        linestyle=style,
        color=colour,
        marker="." if dotted.any() else "",
        markersize=4,
        markevery=dotted.tolist(),
        label=label,
    )
    # A log axis has no place for zero or infinity, so they sit on its edges.
    for edge, marker, beyond in ((1, "^", ~shown & (values > 1)), (0, "v", ~shown & (values < 1))):
        if beyond.any():
            placing: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "clip_on": False}
            ax.plot(steps[beyond], np.full(beyond.sum(), edge), marker, markersize=4, color=line.get_color(), **placing)
    ax.update_datalim([(1, 1), (len(steps), 1)])
    return line.get_color()


def _draw_threshold(ax: Axes, signal: Signal, word: str) -> None:
    limit, text = signal.threshold, f"{word} limit {signal.threshold:.2g}"
    if _on_scale(np.array(limit)) and all(drawn.get_text() != text for drawn in ax.texts):
        ax.axhline(limit, color="0.4", linestyle=":", linewidth=1)
        style: dict[str, Any] = {"color": "0.4", "size": "small", "ha": "right", "va": "top"}
        ax.annotate(text, (1, limit), (-4, -3), ax.get_yaxis_transform(), "offset points", **style)


def _draw_restarts(ax: Axes, record: Record) -> None:
    if len(steps := restart_steps(record)):
        height = 1.0 if len(steps) <= _FEW_RESTARTS else 0.02
        style: dict[str, Any] = {"color": "0.8", "linewidth": 0.8, "zorder": 0, "label": _unless_listed(ax, "restart")}
        ax.vlines(steps - 0.5, 0, height, transform=ax.get_xaxis_transform(), **style)


def _finish(ax: Axes, y_label: str) -> Axes:
    ax.set(xlabel="step", ylabel=y_label)
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    if ax.get_legend_handles_labels()[1]:
        beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "frameon": False}
        legend = ax.legend(fontsize="small", **(beside if ax.get_gid() == _OWN_AXES else {"loc": "best"}))
        for text in legend.get_texts():
            text.set_usetex(False)  # a name must never reach LaTeX
    return ax
