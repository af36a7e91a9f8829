"""What a summary shows of a call site's solves against their number, whatever its medium."""

from typing import NamedTuple

import numpy as np

from ..conditioning.arrays import Array
from ..records.series import Series
from .sites import SiteSummary

_FEWEST_SOLVES = 5
_FLAT_STEPS, _FLAT_RESIDUAL = 1.25, 100.0  # the largest over the least; a residual scatters below its tolerance


class Course(NamedTuple):
    """One quantity, with a value for each of the series' `numbers`."""

    name: str
    values: Array
    least: Array
    largest: Array
    logarithmic: bool

    @property
    def is_flat(self) -> bool:
        low, high = np.nanmin(self.least), np.nanmax(self.largest)
        return bool(high <= _FLAT_RESIDUAL * low if self.logarithmic else high <= _FLAT_STEPS * low + 1)


def courses(site: SiteSummary) -> list[Course]:
    """The steps and the residual, unless the solves are few, or are healthy and all alike."""
    series = site.series
    if series.last < _FEWEST_SOLVES:
        return []
    worst = series.column("largest_residual")
    mean, fewest, most = (series.column(f"{which}_steps") for which in ("mean", "fewest", "most"))
    both = (
        Course("steps", mean, fewest, most, logarithmic=False),
        Course(_residual_name(series), worst, series.column("least_residual"), worst, logarithmic=True),
    )
    known = [each for each in both if not (np.isnan(each.values) | np.isnan(each.least) | np.isnan(each.largest)).all()]
    return known if series.first_bad > 1 or not all(each.is_flat for each in known) else []


def _residual_name(series: Series) -> str:
    if series.purpose != "linear":
        return "loss of orthogonality" if series.purpose == "basis" else "residual of the worst pair"
    if not series.estimated:
        return "true residual"
    return "solver's own residual" if series.estimated == series.watched else "true or solver's residual"


def first_bad(site: SiteSummary, *, with_process: bool) -> str:
    series = site.series
    if not series.first_bad or series.last == 1:
        return ""
    words = f"first bad solve: number {series.first_bad} at this call site"
    words += f", in process {series.first_bad_process}" * (with_process and series.first_bad_process is not None)
    return words + ", of those that sampling saw" * bool(series.unwatched)
