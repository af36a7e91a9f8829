"""The residual, the condition and the loss, side by side in ASCII."""

from collections.abc import Sequence

import numpy as np

from ..conditioning.arrays import Array
from ..records.series import Series
from .scale import decades, power_of_ten, scale_of
from .series import Course
from .signals import Signal

_ROWS, _MARGIN = 5, 5
_COLUMNS, _COLUMNS_OF_THREE = 32, 19


def text_chart(signals: Sequence[Signal]) -> list[str]:
    columns = _COLUMNS_OF_THREE if len(signals) > 2 else _COLUMNS
    panels, width = [_panel(signal, columns) for signal in signals], _MARGIN + 1 + columns
    lines = ("  ".join(part.ljust(width) for part in parts).rstrip() for parts in zip(*panels, strict=True))
    return [line for line in lines if line]


def series_chart(series: Series, courses: Sequence[Course]) -> list[str]:
    """A column shows the largest value of its solves, as # if one of them was bad."""
    if not courses:
        return []
    panels, width = [_course_panel(series, course) for course in courses], _MARGIN + 2 + _COLUMNS
    return [f"  {''.join(part.ljust(width) for part in parts)}".rstrip() for parts in zip(*panels, strict=True)]


def _course_panel(series: Series, course: Course) -> list[str]:
    places = np.round((series.numbers - 1) / (series.last - 1) * (_COLUMNS - 1)).astype(int)
    values, bad = np.full(_COLUMNS, np.nan), np.zeros(_COLUMNS)
    np.fmax.at(values, places, course.largest)
    np.add.at(bad, places, series.column("bad"))
    if course.logarithmic:
        scale = decades(values)
        heights, ends = scale.height(values), [power_of_ten(scale.low), power_of_ten(scale.high)]
        ends[1] = "inf" if np.isposinf(values).any() else ends[1]
    else:
        most = max(np.nanmax(values), 1)
        heights, ends = values / most, ["0", f"{most:.0f}" if most < 10**_MARGIN else f"{most:.0e}"]
    grid = [[" "] * _COLUMNS for _ in range(_ROWS)]
    for column in np.flatnonzero(~np.isnan(heights)):
        grid[round(heights[column] * (_ROWS - 1))][column] = "#" if bad[column] else "*"
    labels = {0: ends[0], _ROWS - 1: ends[1]}
    return [
        " " * (_MARGIN + 1) + course.name + " (# bad)" * bool(series.first_bad and not course.logarithmic),
        *(f"{labels.get(row, ''):>{_MARGIN}}|{''.join(grid[row])}" for row in reversed(range(_ROWS))),
        f"{'solve':>{_MARGIN}} 1{series.last:>{_COLUMNS - 1}}",
    ]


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
