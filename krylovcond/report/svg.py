"""Charts as inline SVG, which needs no Matplotlib. Each has a caption that says what it means."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from html import escape
from typing import NamedTuple

import numpy as np

from ..conditioning.arrays import Array
from ..records import Finding, Record
from ..records.series import Series
from ..records.text import inert
from .ritz import LARGEST_DRAWN, Spectrum, Wanted, operator_words, spectrum_of, wanted_history
from .scale import Decades, breaks, decades, outline, power_of_ten, round_ticks, scale_of
from .series import Course
from .signals import Signal, signal_for, signals
from .status import named_step
from .summary import restart_steps

_LEFT, _TOP, _WIDTH, _HEIGHT = 62, 26, 320, 160
_RIGHT, _BOTTOM = _LEFT + _WIDTH, _TOP + _HEIGHT
_MOST_RESTARTS, _MOST_MARKS, _MOST_CURVES, _MOST_DOTS = 40, 8, 20, 400  # more would fill the chart
_BADGE = 8  # the radius of a finding's numbered marker


class _Axis(NamedTuple):
    place: Callable[[Array], Array]  # from values to the range 0 to 1
    ticks: list[tuple[float, str]]
    label: str = ""


def svg_charts(
    record: Record, findings: Sequence[Finding], *, brief: bool = False
) -> tuple[str, list[tuple[int, Finding]]]:
    """The charts, and the findings that they mark, each with its marker's number. ``brief`` leaves out dull ones."""
    wanted = wanted_history(record)
    drawn, restarts, charts = signals(record, wanted), restart_steps(record), []
    drawn = [signal for signal in drawn if not (brief and signal.is_dull)]
    within = [finding for finding in findings if drawn and 1 <= named_step(finding) <= record.steps]
    marked = list(enumerate(within[:_MOST_MARKS], start=1))
    for signal in drawn:
        marks = [(n, finding) for n, finding in marked if signal_for(finding, drawn) is signal]
        is_estimate = wanted is not None and signal.word == "residual"
        charts.append(_signal_chart(signal, restarts, marks, wanted if is_estimate else None))
        if wanted is not None and is_estimate and (np.abs(wanted.values) < LARGEST_DRAWN).all():
            charts.append(_wanted_chart(record, wanted, restarts))
    if (spectrum := spectrum_of(record, wanted)) is not None:
        charts.append(_spectrum_chart(record, spectrum))
    return "".join(charts), marked


def _linear_axis(values: Array, label: str = "") -> _Axis:
    low, high = float(values.min()), float(values.max())
    margin = max(0.06 * (high - low), 1e-4 * max(abs(low), abs(high)))
    low, high = (low - margin, high + margin) if margin > 1e-290 else (-1.0, 1.0)
    ticks = [(tick, f"{tick:.6g}".replace("e-0", "e-").replace("e+0", "e")) for tick in round_ticks(low, high)]
    return _Axis(lambda at: (at - low) / (high - low), ticks, label)


def _log_axis(scale: Decades) -> _Axis:
    return _Axis(scale.height, [(10.0**exponent, power_of_ten(exponent)) for exponent in scale.ticks()])


def _counting_axis(count: int, label: str = "step") -> _Axis:
    ticks = round_ticks(1, count, whole=True)
    ticks = [1.0] * (not ticks or ticks[0] > 2) + ticks
    return _Axis(lambda at: (at - 0.5) / count, [(tick, f"{tick:,.0f}") for tick in ticks], label)


class _Canvas:
    def __init__(self, across: _Axis, up: _Axis) -> None:
        self._across, self._up = across, up
        self.parts = [_text(_LEFT + _WIDTH / 2, _BOTTOM + 32, across.label, "middle")]
        for tick, text in up.ticks:
            self.level(tick, "kc-grid")
            self.parts.append(_text(_LEFT - 5, self.y(tick) + 4, text))
        for tick, text in across.ticks:
            self.parts.append(f'<path class="kc-frame" d="M{self.x(tick):.1f} {_BOTTOM}v4"/>')
            self.parts.append(_text(self.x(tick), _BOTTOM + 17, text, "middle"))
        self.parts.append(f'<rect class="kc-frame" x="{_LEFT}" y="{_TOP}" width="{_WIDTH}" height="{_HEIGHT}"/>')

    def x(self, value: float) -> float:
        return float(_LEFT + _WIDTH * self._across.place(np.array(value)))

    def y(self, value: float) -> float:
        return float(_BOTTOM - _HEIGHT * self._up.place(np.array(value)))

    def level(self, value: float, style: str) -> None:
        self.parts.append(f'<path class="{style}" d="M{_LEFT} {self.y(value):.1f}h{_WIDTH}"/>')

    def upright(self, value: float, style: str) -> None:
        self.parts.append(f'<path class="{style}" d="M{self.x(value):.1f} {_TOP}v{_HEIGHT}"/>')

    def restarts(self, steps: Array) -> None:
        for step in steps if len(steps) <= _MOST_RESTARTS else ():
            self.upright(step - 0.5, "kc-restart")

    def curve(self, across: Array, up: Array, style: str, gaps: Iterable[bool] | None = None) -> None:
        """Draw a line through the points. ``gaps`` is true for each point before which it breaks."""
        xs, ys = _LEFT + _WIDTH * self._across.place(across), _BOTTOM - _HEIGHT * self._up.place(up)
        path: list[str] = []
        for x, y, gap in zip(xs.tolist(), ys.tolist(), [False] * len(xs) if gaps is None else gaps, strict=True):
            if not math.isnan(y):  # an isolated point shows only if it has a length
                path.append(f"L{x:.1f} {y:.1f}" if path and not gap else f"M{x:.1f} {y:.1f}h0.1")
        self.parts.append(f'<path class="{style}" d="{"".join(path)}"/>')

    def dots(self, across: Array, up: Array, style: str) -> None:
        chosen = np.linspace(0, len(up) - 1, min(len(up), _MOST_DOTS)).round().astype(int)
        self.curve(across[chosen], up[chosen], style, [True] * len(chosen))

    def marks(self, marks: Sequence[tuple[int, Finding]], steps: Array, values: Array) -> None:
        """Each badge goes to the edge that is further from the curve through ``steps`` and ``values``."""
        placed = [(n, finding, named_step(finding)) for n, finding in marks]
        for _, finding, step in placed:
            self.upright(step, f"kc-mark kc-{finding.severity}")
        for row, (n, finding, step) in enumerate(placed):
            crowded = any(abs(self.x(step) - self.x(other)) < 2 * _BADGE for _, _, other in placed[:row])
            inset, x = _BADGE + 2 + (2 * _BADGE + 2) * row * crowded, self.x(step)
            y = _BOTTOM - inset if np.interp(step, steps, self._up.place(values)) > 0.5 else _TOP + inset
            self.parts.append(
                f'<g class="kc-badge kc-{finding.severity}"><title>{_safe(finding.code)} at step {step}</title>'
                f'<circle cx="{x:.1f}" cy="{y}" r="{_BADGE}"/>{_text(x, y + 4, str(n), "middle")}</g>'
            )

    def figure(self, title: str, key: str, meaning: str) -> str:
        heading = f'<text class="kc-title" x="{_LEFT}" y="15">{title}</text>{_text(_RIGHT, 15, key)}'
        return (
            f'<figure><svg viewBox="0 0 {_RIGHT + 26} {_BOTTOM + 38}" role="img" aria-label="{title}">'
            f"{heading}{''.join(self.parts)}</svg><figcaption>{_safe(meaning)}</figcaption></figure>"
        )


def _signal_chart(signal: Signal, restarts: Array, marks: Sequence[tuple[int, Finding]], wanted: Wanted | None) -> str:
    steps, indices = len(signal.values), outline(signal.values, _WIDTH // 2)
    values, meaning = signal.values[indices], signal.meaning
    scale = scale_of(signal, values if wanted is None else wanted.estimates.ravel())
    canvas = _Canvas(_counting_axis(steps), _log_axis(scale))
    canvas.restarts(restarts)
    if signal.limit:
        canvas.level(signal.threshold, "kc-limit")
    if wanted is not None:
        for estimates in wanted.estimates.T[-_MOST_CURVES:]:
            canvas.curve(wanted.steps, estimates, "kc-thin")
    canvas.curve(indices + 1, values, "kc-curve", breaks(signal, indices))
    canvas.marks(marks, indices + 1, values)
    if signal.checked >= 0:
        x, y = canvas.x(steps), canvas.y(signal.checked)
        canvas.parts.append(f'<circle class="kc-true" cx="{x:.1f}" cy="{y:.1f}" r="5"/>')
        meaning += f" The ring is the true residual, {signal.checked:.2g}."
    meaning += " An infinite value is drawn at the top." * bool(np.isposinf(values).any())
    meaning += " Dotted lines are restarts." * (signal.word == "residual" and 0 < len(restarts) <= _MOST_RESTARTS)
    return canvas.figure(signal.name, signal.limit and f"- - {signal.limit}", meaning)


def course_chart(series: Series, course: Course) -> str:
    known = ~np.isnan(course.values)
    numbers, values, bad = series.numbers[known], course.values[known], series.column("bad")[known] > 0
    ends = np.concatenate([course.least, course.largest])
    up = _log_axis(decades(ends)) if course.logarithmic else _step_axis(float(np.nanmax(ends)))
    canvas = _Canvas(_counting_axis(series.last, "solve"), up)
    meaning = "The solves of this call site, in their order."
    if (course.least < course.largest).any():
        for extreme in (course.least, course.largest):
            canvas.curve(numbers, extreme[known], "kc-thin")
        meaning += f" The thick line is the {'largest' if course.logarithmic else 'mean'} of neighbouring solves,"
        meaning += " and the thin one the least." if course.logarithmic else " and the thin ones their extremes."
    canvas.curve(numbers, values, "kc-curve")
    if len(numbers) <= _MOST_RESTARTS or series.unwatched:
        canvas.dots(numbers, values, "kc-dots")
        meaning += " Sampling watched those at the dots." * bool(series.unwatched)
    if series.first_bad:
        canvas.upright(series.first_bad, "kc-mark kc-error")
        canvas.dots(numbers[bad], values[bad], "kc-dots kc-bad")
        meaning += " Red marks the bad ones."
    return canvas.figure(
        course.name, f"first bad: {series.first_bad:,}" * bool(series.first_bad and not course.logarithmic), meaning
    )


def overlay_chart(title: str, curves: Mapping[str, tuple[Array, Array]], unit: str, meaning: str) -> str:
    """An "old" curve and a "new" one, either of which may be missing."""
    across, values = (np.concatenate(parts) for parts in zip(*curves.values(), strict=True))
    up = _step_axis(float(values.max())) if title == "steps" else _log_axis(decades(values))
    canvas = _Canvas(_counting_axis(math.ceil(across.max()), unit), up)
    for word in sorted(curves):  # the old one's dashes go on top, so that both show where they agree
        canvas.curve(*curves[word], "kc-old" if word == "old" else "kc-curve")
    return canvas.figure(
        title, ", ".join(f"{word} {'dashed' if word == 'old' else 'solid'}" for word in curves), meaning
    )


def _step_axis(most: float) -> _Axis:
    top = 1.06 * max(most, 1.0)
    return _Axis(lambda at: at / top, [(tick, f"{tick:,.0f}") for tick in round_ticks(0, top, whole=True)])


def _wanted_chart(record: Record, wanted: Wanted, restarts: Array) -> str:
    values = wanted.values.real[:, -_MOST_CURVES:]
    wide = 1e-30 < values.min() < values.max() / 30 < 1e28
    canvas = _Canvas(_counting_axis(record.steps), _log_axis(decades(values.ravel())) if wide else _linear_axis(values))
    canvas.restarts(restarts)
    for curve in values.T:
        canvas.curve(wanted.steps, curve, "kc-curve")
    meaning = f"The wanted Ritz values of {operator_words(record)} over the cycles. Each levels off as it converges."
    return canvas.figure("wanted Ritz values", "real parts" * bool(wanted.values.imag.any()), meaning)


def _spectrum_chart(record: Record, spectrum: Spectrum) -> str:
    values, sought = spectrum.values, spectrum.wanted
    origin = [0.0] * (record.purpose == "linear")  # a linear solve's speed depends on the spectrum's distance from 0
    if spectrum.is_complex:
        canvas = _Canvas(_linear_axis(np.append(values.real, origin), "real part"), _linear_axis(values.imag))
        for zero in origin:
            canvas.upright(zero, "kc-limit")
        canvas.dots(sought.real, sought.imag, "kc-dots kc-wanted")
        canvas.dots(values.real, values.imag, "kc-dots")
    else:
        values = values.real
        up = _log_axis(decades(values)) if spectrum.is_wide else _linear_axis(np.append(values, origin))
        canvas = _Canvas(_counting_axis(len(values), "in increasing order"), up)
        if values.min() < 0 < values.max():
            canvas.level(0.0, "kc-limit")
        canvas.dots(spectrum.wanted_places(), sought.real, "kc-dots kc-wanted")
        canvas.dots(np.arange(1, len(values) + 1), values, "kc-dots")
    meaning = f"What the solver saw of {operator_words(record)}: {spectrum.describe()}"
    meaning += " The wanted ones are ringed." * bool(len(sought))
    return canvas.figure("spectrum", "imaginary against real part" * spectrum.is_complex, meaning)


def _safe(text: str) -> str:
    return escape(inert(text))


def _text(x: float, y: float, text: str, anchor: str = "end") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{text}</text>'
