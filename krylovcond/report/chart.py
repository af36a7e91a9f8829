"""The condition and the loss, side by side in ASCII."""

import numpy as np

from ..records import Record
from .scale import power_of_ten, scaled
from .summary import Signal, signals

_ROWS, _COLUMNS, _MARGIN = 5, 32, 5


def text_chart(record: Record) -> list[str]:
    panels = [_panel(signal) for signal in signals(record) if not np.isnan(signal.values).all()]
    width = _MARGIN + 1 + _COLUMNS
    return ["  ".join(part.ljust(width) for part in parts).rstrip() for parts in zip(*panels, strict=True)]


def _panel(signal: Signal) -> list[str]:
    heights, limit, low, high = scaled(signal, _COLUMNS)
    grid = [[" "] * _COLUMNS for _ in range(_ROWS)]
    grid[round(limit * (_ROWS - 1))] = ["-"] * _COLUMNS
    for column in range(_COLUMNS):
        height = heights[column * len(heights) // _COLUMNS]
        if not np.isnan(height):
            # The rows are too coarse to show on which side of the limit a value lies.
            grid[round(height * (_ROWS - 1))][column] = "#" if height > limit else "*"
    labels = {0: power_of_ten(low), _ROWS - 1: "inf" if np.isposinf(signal.values).any() else power_of_ten(high)}
    return [
        f"{'':{_MARGIN}} {signal.name.split()[0]} (--- limit {signal.threshold:.2g})",
        *(f"{labels.get(row, ''):>{_MARGIN}}|{''.join(grid[row])}" for row in reversed(range(_ROWS))),
        f"{'step':>{_MARGIN}} 1{len(signal.values):>{_COLUMNS - 1}}",
    ]
