"""The condition and the loss as inline SVG, which needs no Matplotlib."""

from collections.abc import Sequence
from html import escape

import numpy as np

from ..records import Finding, Record
from .scale import power_of_ten, scaled
from .summary import Signal, restart_steps, signals
from .words import inert

_LEFT, _TOP, _WIDTH, _HEIGHT = 46, 26, 340, 150
_BOTTOM = _TOP + _HEIGHT
_MOST_RESTARTS = 60  # more would fill the chart


def svg_charts(record: Record, findings: Sequence[Finding]) -> str:
    return "".join(_chart(record, signal, findings) for signal in signals(record) if not np.isnan(signal.values).all())


def _chart(record: Record, signal: Signal, findings: Sequence[Finding]) -> str:
    heights, limit, low, high = scaled(signal, _WIDTH)
    steps = len(signal.values)

    def upright(step: float, style: str, tip: str) -> str:
        x = _LEFT + _WIDTH * (step - 0.5) / steps
        return f'<path class="{style}" d="M{x:.1f} {_TOP}v{_HEIGHT}"><title>{escape(inert(tip))}</title></path>'

    def level(height: float, style: str) -> str:
        return f'<path class="{style}" d="M{_LEFT} {_BOTTOM - _HEIGHT * height:.1f}h{_WIDTH}"/>'

    parts = [_text(_LEFT, 14, signal.name + " (inf at the top)" * bool(np.isposinf(signal.values).any()), "start")]
    parts.append(_text(_LEFT + _WIDTH, 14, f"- - limit {signal.threshold:.2g}", "end"))
    stride = -((low - high) // 5)
    for exponent in range(low + -low % stride, high + 1, stride):
        height = (exponent - low) / (high - low)
        parts += [level(height, "kc-grid"), _text(_LEFT - 5, _BOTTOM - _HEIGHT * height + 4, power_of_ten(exponent))]
    if len(restarts := restart_steps(record)) <= _MOST_RESTARTS:
        parts += [upright(step - 0.5, "kc-restart", f"restart before step {step}") for step in restarts]
    parts.append(level(limit, "kc-limit"))
    parts += [
        upright(finding.step, f"kc-mark kc-{finding.severity}", f"{finding.code} at step {finding.step}")
        for finding in findings
        if 1 <= finding.step <= steps
    ]
    curve, joined = [], False
    for column, height in enumerate(heights):
        if not np.isnan(height):
            point = f"{_LEFT + _WIDTH * (column + 0.5) / len(heights):.1f} {_BOTTOM - _HEIGHT * height:.1f}"
            curve.append(f"L{point}" if joined else f"M{point}h0.1")  # or a lone point would not show
        joined = not np.isnan(height)
    parts += [
        f'<path class="kc-curve" d="{"".join(curve)}"/>',
        f'<rect class="kc-frame" x="{_LEFT}" y="{_TOP}" width="{_WIDTH}" height="{_HEIGHT}"/>',
        _text(_LEFT + _WIDTH * 0.5 / steps, _BOTTOM + 16, "1" * (steps > 1), "start"),
        _text(_LEFT - 5, _BOTTOM + 16, "step"),
        _text(_LEFT + _WIDTH * (1 - 0.5 / steps), _BOTTOM + 16, str(steps)),
    ]
    box = f"0 0 {_LEFT + _WIDTH + 10} {_BOTTOM + 22}"
    return f'<svg viewBox="{box}" role="img" aria-label="{signal.name} against the step">{"".join(parts)}</svg>'


def _text(x: float, y: float, text: str, anchor: str = "end") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{text}</text>'
