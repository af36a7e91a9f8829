"""Matplotlib pictures of a run. Importing this module imports Matplotlib."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..conditioning.arrays import Array
from ..conditioning.quiet import quiet
from ..diagnosis import diagnose
from ..records import Finding, Record
from ..records.text import inert
from .damage import unless_damaged
from .ritz import LARGEST_DRAWN, kind_of_value, operator_words, ritz_history, spectrum_of, wanted_history
from .scale import WIDEST, breaks, outline
from .signals import Signal, signal_for, signals
from .status import named_step
from .summary import name_of, restart_steps
from .words import clip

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
_OWN_AXES = "krylovcond"  # the id of axes that we made, which have room for the legend at their side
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
    "singular_system": "H",
}
_LINES: dict[str, dict[str, Any]] = {
    "residual": {"linestyle": "-", "linewidth": 3.0, "alpha": 0.55},
    "condition": {"linestyle": "-"},
    "loss": {"linestyle": "--"},
}
_FEW_STEPS, _FEW_RESTARTS, _MOST_CURVES = 60, 40, 20
_MOST_RESTARTS = 2000  # with more than this, their ticks would merge anyway
_PIECES = 5000  # a long curve is cut into this many pieces, each drawn by its extremes


@quiet
def plot_steps(record: Record, ax: Axes | None, label: str | None) -> Axes:
    """One log axis serves all signals: a condition is at least 1, and the others are about 1 at most."""
    ax = _axes(ax)
    ax.set_yscale("log")
    name, colour, wanted = _plain(label or name_of(record)), None, wanted_history(record)
    drawn = signals(record, wanted)
    for signal in drawn:
        # The name comes last, since a legend leaves out what starts with an underscore.
        colour = _draw_signal(ax, signal, f"{signal.short_name}: {name}", colour)
        _draw_threshold(ax, signal)
        if _on_scale(np.array(signal.checked)):
            ring: dict[str, Any] = {"markersize": 13, "markerfacecolor": "none", "color": colour}
            ax.plot(record.steps, signal.checked, "o", label=_unless_listed(ax, "true residual"), **ring)
    if wanted is not None:
        estimates = wanted.estimates[:, -_MOST_CURVES:].clip(max=10.0**WIDEST)
        ax.plot(wanted.steps, estimates, color=colour, linewidth=0.7, alpha=0.55)
    _draw_restarts(ax, record)
    for place, finding in enumerate(diagnose(record)):
        if 1 <= named_step(finding) <= record.steps:
            _draw_finding(ax, finding, signal_for(finding, drawn), on_top=not place)
    words = ", ".join(signal.word for signal in drawn)
    return _finish(ax, max(words, ax.get_ylabel(), key=len))


@quiet
def plot_spectrum(record: Record, ax: Axes | None, label: str | None) -> Axes:
    if (spectrum := spectrum_of(record, wanted_history(record))) is None:
        raise _no_ritz_values(record)
    ax, values, sought = _axes(ax), spectrum.values, spectrum.wanted
    # An overlay keeps the form of the picture that is there.
    first = not ax.has_data()
    in_plane = spectrum.is_complex if first else ax.get_xlabel() == "real part"
    if in_plane:
        points, rings = (values.real, values.imag), (sought.real, sought.imag)
    else:
        points, rings = (np.arange(1, len(values) + 1), values.real), (spectrum.wanted_places(), sought.real)
        if first and spectrum.is_wide:
            ax.set_yscale("log")
        elif values.real.min() <= 0:
            ax.set_yscale("linear")
    ax.plot(*points, ".", markersize=5, label=f"{spectrum.what}s: {_plain(label or name_of(record))}")
    if len(sought):
        ax.plot(*rings, "o", markersize=9, markerfacecolor="none", color="C3", label=_unless_listed(ax, "wanted"))
    if record.purpose == "linear" and ax.get_yscale() == "linear":  # its speed depends on the distance from zero
        (ax.axvline if in_plane else ax.axhline)(0, color="0.4", linestyle=":", linewidth=1)
    ax.set_title(spectrum.describe().replace(". ", ".\n") if first else "", fontsize="medium", usetex=False)
    if in_plane:
        return _finish(ax, "imaginary part", "real part")
    return _finish(ax, f"{spectrum.what} of {operator_words(record)}", "in increasing order")


def _no_ritz_values(record: Record) -> ValueError:
    name = inert(record.solver or record.method)
    return ValueError(f"this {name} run has no Ritz values: it showed no projected matrix")


@quiet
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


@quiet
def plot_ritz(record: Record, ax: Axes | None, label: str | None) -> Axes:
    if not (history := unless_damaged(ritz_history, record)):
        raise _no_ritz_values(record)
    steps = np.concatenate([np.full(len(entry.values), entry.step) for entry in history])
    values = np.concatenate([entry.values for entry in history])
    ghostly = np.concatenate([entry.ghostly for entry in history])
    heights = np.where(np.abs(values.real) < LARGEST_DRAWN, values.real, np.nan)
    what = kind_of_value(record)
    ax, crowded = _axes(ax), len(values) > 10_000
    dots: dict[str, Any] = {"linestyle": "none", "rasterized": crowded}
    name = f"{what}s: {_plain(label or name_of(record))}"
    ax.plot(steps, heights, marker=".", markersize=1 if crowded else 3, label=name, **dots)
    if ghostly.any():
        dots.update(marker="o", markersize=3 if crowded else 5, markerfacecolor="none", color=_COLOURS["error"])
        ax.plot(steps[ghostly], heights[ghostly], label=_unless_listed(ax, "with ghost copies"), **dots)
    if (wanted := wanted_history(record)) is not None and (np.abs(wanted.values) < LARGEST_DRAWN).all():
        curves = ax.plot(wanted.steps, wanted.values.real[:, -_MOST_CURVES:], color="C1", linewidth=1.2)
        curves[0].set_label(_unless_listed(ax, "wanted"))
    _draw_restarts(ax, record)
    _finish(ax, f"{what} (real part)" if values.imag.any() else what)
    if history[-1].step < record.steps:
        ax.set_xlabel(f"step (drawn up to {history[-1].step} of {record.steps})")
    return ax


@quiet
def save_overlay(records: Sequence[Record], path: str, image_format: str) -> None:
    """Draw several runs in one image file. This avoids pyplot, so no window opens and no display is needed."""
    figure = Figure((_SIZE[0], max(_SIZE[1], 1.2 * len(records))), layout="constrained")
    ax = figure.add_subplot(gid=_OWN_AXES)
    names = [name_of(record) for record in records]
    for number, (record, name) in enumerate(zip(records, names, strict=True), start=1):
        plot_steps(record, ax, f"{name} ({number})" if names.count(name) > 1 else name)
    lengths = [record.steps for record in records]
    if max(lengths) > 10 * min(lengths):  # or the short runs would be squeezed against the axis
        ax.set_xscale("log")
        ax.set_xlim(0.8, 1.2 * max(lengths))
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


def _draw_signal(ax: Axes, signal: Signal, label: str, colour: Any) -> Any:
    indices = outline(signal.values, _PIECES)
    gaps = np.flatnonzero(breaks(signal, indices))
    steps, values = np.insert(indices + 1, gaps, indices[gaps]), np.insert(signal.values[indices], gaps, np.nan)
    shown = _on_scale(values)
    padded = np.pad(shown, 1)
    # A line does not show isolated points.
    dotted = shown if len(steps) <= _FEW_STEPS else shown & ~padded[:-2] & ~padded[2:]
    (line,) = ax.plot(
        steps,
        np.where(shown, values, np.nan),
        color=colour,
        marker="." if dotted.any() else "",
        markersize=4,
        markevery=dotted.tolist(),
        label=label,
        **_LINES[signal.word],
    )
    # A log axis has no place for zero or infinity, so they sit on its edges.
    for edge, marker, beyond in ((1, "^", ~shown & (values > 1)), (0, "v", ~shown & (values < 1))):
        if beyond.any():
            placing: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "clip_on": False}
            ax.plot(steps[beyond], np.full(beyond.sum(), edge), marker, markersize=4, color=line.get_color(), **placing)
    ax.update_datalim([(1, 1), (len(signal.values), 1)])
    return line.get_color()


def _draw_finding(ax: Axes, finding: Finding, signal: Signal | None, *, on_top: bool) -> None:
    step, value = named_step(finding), np.float64(np.nan)
    if signal is not None:  # if the step has no value, interpolate between its neighbours
        read = np.flatnonzero(~np.isnan(signal.values))
        if np.isnan(value := signal.values[step - 1]) and signal.bridges_gaps:
            value = np.exp(np.interp(step - 1, read, np.log(signal.values[read].clip(10.0**-WIDEST, 10.0**WIDEST))))
    ax.plot(
        step,
        1.0 if np.isnan(value) else value if _on_scale(np.array(value)) else float(value > 1),
        transform=ax.transData if np.isnan(value) or _on_scale(np.array(value)) else ax.get_xaxis_transform(),
        linestyle="none",
        marker=_MARKERS.get(finding.code, "d"),
        markersize=8,
        color=_COLOURS[finding.severity],
        markeredgecolor="black",
        clip_on=False,
        zorder=3 + on_top,
        label=_unless_listed(ax, f"{finding.severity}: {_plain(finding.code)}"),
    )


def _draw_threshold(ax: Axes, signal: Signal) -> None:
    # The tolerance is often near the loss's limit, so their words go to opposite sides.
    is_tolerance = signal.word == "residual"
    text, side = (signal.limit, 0) if is_tolerance else (f"{signal.word} {signal.limit}", 1)
    if _on_scale(np.array(signal.threshold)) and all(drawn.get_text() != text for drawn in ax.texts):
        ax.axhline(signal.threshold, color="0.4", linestyle="-." if is_tolerance else ":", linewidth=1)
        style: dict[str, Any] = {"color": "0.4", "size": "small", "ha": "right" if side else "left", "va": "top"}
        offset = -4 if side else 4, -3
        ax.annotate(text, (side, signal.threshold), offset, ax.get_yaxis_transform(), "offset points", **style)


def _draw_restarts(ax: Axes, record: Record) -> None:
    if len(steps := restart_steps(record)):
        height = 1.0 if len(steps) <= _FEW_RESTARTS else 0.02
        steps = steps[:: -(-len(steps) // _MOST_RESTARTS)]
        style: dict[str, Any] = {"color": "0.8", "linewidth": 0.8, "zorder": 0, "label": _unless_listed(ax, "restart")}
        ax.vlines(steps - 0.5, 0, height, transform=ax.get_xaxis_transform(), **style)


def _finish(ax: Axes, y_label: str, x_label: str = "step") -> Axes:
    ax.set(xlabel=x_label, ylabel=y_label)
    if x_label != "real part":
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    if ax.get_legend_handles_labels()[1]:
        beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "frameon": False}
        legend = ax.legend(fontsize="small", **(beside if ax.get_gid() == _OWN_AXES else {"loc": "best"}))
        for text in legend.get_texts():
            text.set_usetex(False)  # a name must never reach LaTeX
    return ax
