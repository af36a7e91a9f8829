"""The residual, the condition and the loss, side by side in ASCII."""

from collections.abc import Sequence

import numpy as np

from ..conditioning.arrays import Array
from .scale import power_of_ten, scale_of
from .signals import Signal

_ROWS, _MARGIN = 5, 5
_COLUMNS, _COLUMNS_OF_THREE = 32, 19


def text_chart(signals: Sequence[Signal]) -> list[str]:
    columns = _COLUMNS_OF_THREE if len(signals) > 2 else _COLUMNS
    panels, width = [_panel(signal, columns) for signal in signals], _MARGIN + 1 + columns
    lines = ("  ".join(part.ljust(width) for part in parts).rstrip() for parts in zip(*panels, strict=True))
    return [line for line in lines if line]


def _by_column(signal: Signal, columns: int) -> Array:
    """One value for each column of the chart: its steps' largest, so that no spike is lost, or a residual's last."""
    values = signal.values
    starts = np.arange(columns) * len(values) // columns
    if signal.word == "residual":
        latest = np.maximum.reduceat(np.where(np.isnan(values), -1, np.arange(len(values))), starts)
        return np.where(latest < 0, np.nan, values[latest])
    return np.fmax.reduceat(values, starts)


def _panel(signal: Signal, columns: int) -> list[str]:
    values = _by_column(signal, columns)
    scale = scale_of(signal, values)
    heights, limit = scale.height(values), float(scale.height(signal.threshold))
    # The rows are too coarse to show on which side of the limit a value lies.
    is_residual = signal.word == "residual"
    crossed = values <= signal.threshold if is_residual else values > signal.threshold
    read = np.flatnonzero(~np.isnan(heights))
    if signal.bridges_gaps and len(read):
        between = np.arange(read[0], read[-1])
        heights[between] = np.interp(between, read, heights[read])
        crossed[between] = np.interp(between, read, crossed[read].astype(float)) == 1
    grid = [[" "] * columns for _ in range(_ROWS)]
    if signal.limit:
        grid[round(limit * (_ROWS - 1))] = ["-"] * columns
    for column in np.flatnonzero(~np.isnan(heights)):
        grid[round(heights[column] * (_ROWS - 1))][column] = ("o" if is_residual else "#") if crossed[column] else "*"
    labels = {0: power_of_ten(scale.low), _ROWS - 1: "inf" if np.isposinf(values).any() else power_of_ten(scale.high)}
    indent = " " * (_MARGIN + 1)
    return [
        indent + signal.short_name,
        f"{indent}--- {signal.limit}"[-(_MARGIN + 1 + columns) :] if signal.limit else "",
        *(f"{labels.get(row, ''):>{_MARGIN}}|{''.join(grid[row])}" for row in reversed(range(_ROWS))),
        f"{'step':>{_MARGIN}} 1{len(signal.values):>{columns - 1}}",
    ]
