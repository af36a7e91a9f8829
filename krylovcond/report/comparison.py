"""Two jobs side by side: which call sites belong together, and what changed at each."""

import math
import posixpath
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from ..conditioning.arrays import Array
from ..diagnosis import diagnose, thresholds
from ..diagnosis.answer import tolerance
from ..recording.scope import UNKNOWN_FUNCTION
from ..records import Finding, Record
from ..storage.baseline import Key
from .gate import GAVE_UP, faults_of, key_of
from .ritz import wanted_history
from .scale import outline
from .signals import signals
from .sites import SiteSummary
from .words import counted, figure

_RESIDUALS = {"linear": "residual", "eigen": "pair residual", "basis": "loss"}
_NAMELESS = (UNKNOWN_FUNCTION, "<module>")
_PIECES = 160  # of a curve, each drawn by its extremes


class Job(NamedTuple):
    name: str
    sites: Sequence[SiteSummary]
    unfinished: bool


class Curve(NamedTuple):
    across: Array
    up: Array


class Change(NamedTuple):
    word: str  # "gained" or "lost"
    severity: str
    code: str
    example: Finding | None  # from the worst run that gained it


@dataclass
class Pair:
    """A call site in the old job and in the new. One of the two may be missing."""

    old: SiteSummary | None
    new: SiteSummary | None

    @property
    def sides(self) -> dict[str, SiteSummary]:
        return {word: site for word, site in (("old", self.old), ("new", self.new)) if site is not None}

    @property
    def title(self) -> str:
        *_, name = names = [_name(site) for site in self.sides.values()]
        (solver, _, place), (_, _, new_place) = names[0].partition(" at "), name.partition(" at ")
        return name + f" (was {solver if place == new_place else names[0]})" * (names[0] != name)

    @cached_property
    def changes(self) -> list[Change]:
        """The faults of a site that no longer runs are not lost, since nothing shows that they were cured."""
        if self.new is None:
            return []
        old, new = _codes(self.old) if self.old else {}, _codes(self.new)
        changes = [Change("gained", *kind, _example(self.new, *kind)) for kind in new if kind not in old]
        changes += [Change("lost", *kind, None) for kind in old if kind not in new]
        return sorted(changes, key=lambda change: (change.word, change.severity == "info", change.severity))

    @cached_property
    def news(self) -> list[str]:
        """In words that a headline can count. Empty if nothing changed by more than noise."""
        words = [f"{'notes' if each.severity == 'info' else 'faults'} {each.word}" for each in self.changes]
        if self.old is None or self.new is None:
            return [f"only in the {'new' if self.new else 'old'} trace", *dict.fromkeys(words)]
        old, new = self.old.series, self.new.series
        if abs(new.usual_steps - old.usual_steps) > max(thresholds.SAME_STEPS * old.usual_steps, 1):
            words.append("more steps" if new.usual_steps > old.usual_steps else "fewer steps")
        before, after = (series.whole.largest_residual for series in (old, new))
        if max(before, after) > thresholds.SAME_RESIDUAL * max(min(before, after), thresholds.ROUNDING_RESIDUAL):
            words.append(f"a {'larger' if after > before else 'smaller'} {_RESIDUALS[new.purpose]}")
        shares = [_share_of_bad_runs(site) for site in (self.old, self.new)]
        if min(shares) > 0 and abs(shares[1] - shares[0]) > thresholds.SAME_STEPS * shares[0]:
            words.append(f"bad runs {'more' if shares[1] > shares[0] else 'less'} often")
        return list(dict.fromkeys(words))

    def rows(self) -> list[list[str]]:
        """A name, and a cell for each side."""
        columns = [_figures(site) for site in self.sides.values()]
        names = dict.fromkeys(name for column in columns for name in column)
        rows = [[name, *(column.get(name, "-") for column in columns)] for name in names]
        return [row for row in rows if set(row[1:]) != {"-"}]

    def shown_runs(self) -> dict[str, Record]:
        return {word: _shown_run(site) for word, site in self.sides.items() if site.runs}

    def step_curves(self) -> dict[str, dict[str, Curve]]:
        """By signal and then by side: the residual, and the others if there is none or they pass their limits."""
        curves: dict[str, dict[str, Curve]] = defaultdict(dict)
        telling = set()
        for word, record in self.shown_runs().items():
            for signal in (drawn := signals(record, wanted_history(record))):
                known = outline(signal.values, _PIECES)
                curves[signal.name][word] = Curve(known + 1, signal.values[known])
                if signal is drawn[0] or record.purpose == "basis" or not signal.is_dull:
                    telling.add(signal.name)
        return {name: sides for name, sides in curves.items() if name in telling}

    def solve_curves(self) -> dict[str, dict[str, Curve]]:
        """Against the number of the solve, if a side has several."""
        curves: dict[str, dict[str, Curve]] = defaultdict(dict)
        for word, site in self.sides.items() if any(each.series.last > 1 for each in self.sides.values()) else ():
            series = site.series
            for name, column in (("steps", "mean_steps"), (f"final {_RESIDUALS[series.purpose]}", "largest_residual")):
                if (known := (values := series.column(column)) >= 0).any():
                    curves[name][word] = Curve(series.numbers[known], values[known])
        return curves


def _shown_run(site: SiteSummary) -> Record:
    """The worst run of a site that needs attention, and otherwise a usual one."""
    runs = [run for run in site.runs if run.record.steps and run.status is site.status] or site.runs
    runs = runs[:1] if site.status.is_pressing else runs
    return min((run.record for run in runs), key=lambda record: abs(record.steps - site.series.usual_steps))


def _name(site: SiteSummary) -> str:
    key = key_of(site)
    return f"{key.solver} at {key.path}:{_line(site)}" + f" in {key.function}" * (key.function not in _NAMELESS)


def _line(site: SiteSummary) -> int:
    number = (site.place or "").rpartition(":")[2]
    return int(number) if number.isdecimal() and len(number) < 10 else 0


def _codes(site: SiteSummary) -> dict[tuple[str, str], int]:
    """The number of runs with each severity and code, or 0 for a gap or a finding of the whole site."""
    counts: dict[tuple[str, str], int] = {(severity, code): 0 for code, severity in faults_of(site).items()}
    counts.update(site.tally(lambda kind: [*kind.codes, *[("warning", GAVE_UP)] * kind.gave_up]))
    return counts | {(finding.severity, finding.code): 0 for finding in site.findings}


def _example(site: SiteSummary, severity: str, code: str) -> Finding | None:
    runs = (run for run in site.runs if any((each.severity, each.code) == (severity, code) for each in run.found))
    return next((each for run in runs for each in diagnose(run.record) if each.code == code), None)


def _share_of_bad_runs(site: SiteSummary) -> float:
    return site.series.whole.bad / max(site.count, 1)


def _figures(site: SiteSummary) -> dict[str, str]:
    """The size and the tolerance are there because a smaller or looser problem also takes fewer steps."""
    series, whole, records = site.series, site.series.whole, [run.record for run in site.runs]
    residual = _RESIDUALS[series.purpose]
    figures = {
        "status": site.status_words,
        "runs": str(site.count),
        "watched in full": str(site.watched) if site.watched < site.count else "-",
        "size": _span([record.size for record in records if record.size is not None], "d"),
        "tolerance": _span([asked for record in records if (asked := tolerance(record)) >= 0], ".2g"),
    }
    own = " (own)" * bool(series.estimated)
    figures["usual steps"] = "-" if math.isnan(series.usual_steps) else f"{series.usual_steps:.0f}"
    figures["most steps"] = f"{whole.most_steps:.0f}" if site.count > 1 and whole.most_steps >= 0 else "-"
    figures[f"usual {residual}"] = figure(series.usual_residual) + own
    figures[f"largest {residual}"] = figure(whole.largest_residual) + own if site.count > 1 else "-"
    for (severity, code), count in _codes(site).items():
        figures[f"{code} ({severity})"] = counted(count, "run") if count else "yes"
    return figures


def _span(numbers: Sequence[float], form: str) -> str:
    return " to ".join(dict.fromkeys(format(end(numbers), form) for end in (min, max))) if numbers else "-"


def paired(old: Sequence[SiteSummary], new: Sequence[SiteSummary]) -> list[Pair]:
    """Match the sites by ever less of their names, since the change may be of the line, the solver or the file."""
    likenesses: list[Callable[[Key, SiteSummary], Hashable]] = [
        lambda key, site: key,
        lambda key, site: (key, frozenset(run.record.size for run in site.runs)),
        lambda key, site: (key, _line(site)),
        lambda key, site: (key.path, key.function, site.series.purpose),
        lambda key, site: (posixpath.basename(key.path), key.solver),
        lambda key, site: (key.function, key.solver),
    ]
    if len(old) == len(new) == 1:
        likenesses.append(lambda key, site: None)
    left = [sorted(sites, key=lambda site: (key_of(site).path, _line(site))) for sites in (old, new)]
    pairs: list[Pair] = []
    for likeness in likenesses:
        groups: dict[Hashable, tuple[list[SiteSummary], list[SiteSummary]]] = defaultdict(lambda: ([], []))
        for side, sites in enumerate(left):
            for site in sites:
                groups[likeness(key_of(site), site)][side].append(site)
        # The order of the lines tells which is which only if none was added or removed.
        pairs += [pair for olds, news in groups.values() if len(olds) == len(news) for pair in map(Pair, olds, news)]
        taken = {id(site) for pair in pairs for site in pair.sides.values()}
        left = [[site for site in sites if id(site) not in taken] for sites in left]
    pairs += [*(Pair(site, None) for site in left[0]), *(Pair(None, site) for site in left[1])]
    return sorted(
        pairs, key=lambda pair: ("faults gained" not in pair.news, not pair.news, -len(pair.sides), pair.title)
    )


def overview(old: Job, new: Job, pairs: Sequence[Pair]) -> list[str]:
    """Paragraphs, of which the first is the verdict."""
    tally = Counter(words for pair in pairs for words in pair.news)
    order = sorted(tally, key=lambda words: (not words.startswith("faults"), words.startswith("only"), words))
    said = [f"{words} ({tally[words]})" for words in order if not words.startswith("notes")] or order
    changed = f"{sum(bool(pair.news) for pair in pairs)} of {counted(len(pairs), 'call site')} changed"
    same = f"No change in the findings, steps or residuals of {counted(len(pairs), 'call site')}."
    lines = [f"{changed}: {', '.join(said)}." if said else same if pairs else "Neither trace holds a run."]
    for word, job in (("Old", old), ("New", new)):
        cut = job.unfinished or any(run.record.cut_off for site in job.sites for run in site.runs)
        runs = counted(sum(site.count for site in job.sites), "run")
        lines.append(f"{word}: {job.name}, {runs}{'. It is UNFINISHED, so runs and faults may be missing' * cut}.")
    if any(site.series.estimated for job in (old, new) for site in job.sites):
        lines.append("A residual marked (own) is in some runs the solver's own, which may include the preconditioner.")
    return lines
