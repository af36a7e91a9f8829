"""Reports as plain ASCII that fits a terminal's width. No message or remedy is ever cut short."""

import re
import textwrap
from collections.abc import Mapping, Sequence

from ..conditioning.quiet import quiet
from ..diagnosis import diagnose
from ..diagnosis.checked import placed
from ..recording.history import Site
from ..recording.sites import Sites
from ..records import Finding, Record
from ..records.text import inert
from .cases import case_remarks
from .chart import series_chart, text_chart
from .headline import Headline, headline, merged, overall_headline
from .nothing import NO_RUNS, OUT_OF_SIGHT, hooks_to_try
from .ritz import Wanted, operator_words, spectrum_of, wanted_history
from .series import courses, first_bad
from .signals import signals
from .sites import Judged, SiteSummary, by_site, spans_processes
from .status import Cause, causes, leading
from .summary import STEP_HEADINGS, facts, process_of, whereabouts, worst_steps
from .words import clip, counted, listed, number

WIDTH = 79
_FINDING_LINES, _LEADING_FINDINGS = 16, 6
_SITE_LINES, _FULL_SITES, _COMPARED_SITES, _BRIEF_SITES = 24, 12, 40, 6
_CHARTED_SITES = 3
_WANTED_ROWS, _WANTED_COLUMNS = 6, 3


@quiet
def report_run(record: Record, *, unfinished: bool = False, brief: bool = False) -> str:
    """``brief`` leaves out the dull charts of a healthy run."""
    findings, wanted = diagnose(record), wanted_history(record)
    verdict = headline(record, findings, unfinished=unfinished)
    heading = [*_verdict(verdict), *wrap(facts(record), most=3), *wrap(placed(record))]
    heading += [_path_line(f"{key} ", text) for key, text in whereabouts(record)]
    brief = brief and not verdict.status.is_pressing
    chart = text_chart([signal for signal in signals(record, wanted) if not (brief and signal.is_dull)])
    if record.purpose == "linear" and (spectrum := spectrum_of(record, wanted)) is not None:
        chart += wrap(spectrum.describe())
    explained = _findings(record, findings, verdict.text + verdict.unseen)
    return _join([heading, explained, _wanted(record, wanted), _worst_steps(record), chart, _cases([record])])


@quiet
def report_runs(
    records: Sequence[Record],
    dropped: Mapping[Site, int],
    known: Sites | None = None,
    *,
    unfinished: bool = False,
    brief: bool = False,
) -> str:
    """``dropped`` counts the runs of each call site that the memory bound let go."""
    if len(records) == 1 and not dropped:
        return report_run(records[0], unfinished=unfinished, brief=brief)
    if not (sites := by_site(records, dropped, known)):
        return _join([_verdict(overall_headline([], unfinished=True))]) if unfinished else _no_runs()
    entries: list[list[str]] = []
    several, rest, room, remedies = spans_processes(records), [], _SITE_LINES, set[str]()
    for place, site in enumerate(sites):
        if (
            len(entries) < _FULL_SITES
            and place < _COMPARED_SITES
            and (room > 0 or site.status.is_pressing or site.findings)
        ):
            entry = _site(site, with_checks=len(sites) > 1, with_processes=several)
            own = {cause.finding.remedy for _, quoted in site.quoted() for cause in quoted}
            own |= {finding.remedy for finding in site.findings}
            room -= len(entry) + 1
            # Once the screen is full, only a remedy that has not been given yet earns a whole entry.
            if room >= 0 or not entries or own - remedies:
                chart = series_chart(site.series, courses(site)) if len(entries) < _CHARTED_SITES else []
                entries.append([*entry, *chart])
                remedies |= own
                continue
        rest.append(site)
    short = [_site_line(site, with_code=True) for site in rest[:_BRIEF_SITES]]
    if unlisted := rest[_BRIEF_SITES:]:
        runs, faulty = sum(site.count for site in unlisted), sum(site.status.is_fault for site in unlisted)
        short.append(f"and {counted(len(unlisted), 'more call site')} ({counted(runs, 'run')}), {faulty} with faults")
    return _join([_verdict(overall_headline(sites, unfinished=unfinished)), *entries, short, _cases(records)])


def _cases(records: Sequence[Record]) -> list[str]:
    """A command stays on one line, however long, so that it can be copied."""
    lines: list[str] = []
    for text, command in case_remarks(records):
        lines += [*wrap(text), *([f"  {inert(command)}"] if command else [])]
    return lines


_OPTION = re.compile(r'(?<!\S)-\w*(ksp|pc|eps|st|bv)_\w+ (?!-[a-z])|"\w+": ')  # PETSc's, or in a dictionary


def wrap(text: str, indent: int = 0, most: int | None = None, hanging: int = 2) -> list[str]:
    """An option stays on one line with its value, even if that line is then too long."""
    safe = inert(text if most is None else text[: most * WIDTH + 1], ascii_only=True)
    glued = _OPTION.sub(lambda match: match[0].replace(" ", "\0"), safe)
    lines = textwrap.wrap(
        glued,
        WIDTH,
        initial_indent=" " * indent,
        subsequent_indent=" " * hanging,
        break_long_words=glued == safe,
        break_on_hyphens=False,
        max_lines=most,
        placeholder=" ...",
    )
    return [line.replace("\0", " ") for line in lines]


def _path_line(lead: str, path: str) -> str:
    """One line for a path. A long one loses its start, since its end says the most."""
    return lead + clip(inert(path, ascii_only=True), WIDTH - len(lead), keep_end=True)


def check_lines(phrases: Sequence[str], indent: int = 0) -> list[str]:
    """Wrap the list of checks, breaking lines between two phrases where possible."""
    lines: list[str] = []
    for place, phrase in enumerate(phrases):
        text = inert(phrase, ascii_only=True) + ";" * (place < len(phrases) - 1)
        if lines and len(lines[-1]) + len(text) < WIDTH:
            lines[-1] += f" {text}"
        else:
            lines += wrap(text if lines else f"Checks: {text}", indent + 2 * bool(lines), hanging=indent + 2)
    return lines


def quotation(cause: Cause, *, named: bool) -> list[str]:
    finding = cause.in_brief().finding
    return [*wrap(f"{finding.code}: " * named + finding.message, 2), *wrap(f"Remedy: {finding.remedy}", 2)]


def _explanation(cause: Cause, said: str) -> list[str]:
    """A finding's message, remedy and consequences. The message is left out if the verdict has ``said`` it."""
    finding = cause.finding
    lines = [*wrap(finding.message, 2) * (finding.message not in said), *wrap(f"Remedy: {finding.remedy}", 2)]
    for consequence in cause.consequences:
        lines += wrap(f"- It leads to {consequence.code}. {consequence.message}", 2, hanging=4)
    return lines


def _join(sections: Sequence[Sequence[str]]) -> str:
    return "\n\n".join("\n".join(lines) for lines in sections if lines)


def _verdict(verdict: Headline) -> list[str]:
    return [*wrap(verdict.text), *wrap(verdict.unseen), *check_lines(verdict.checks)]


def _no_runs() -> str:
    hooks = hooks_to_try()
    width = max(len(hook) for hook, _ in hooks) + 2
    table = [line for hook, sees in hooks for line in wrap(hook.ljust(width) + sees, 2, hanging=width + 2)]
    return _join([wrap(NO_RUNS), table, wrap(OUT_OF_SIGHT, hanging=0)])


def _findings(record: Record, findings: Sequence[Finding], said: str) -> list[str]:
    """The first finding of each kind: in full if it leads the report or there is room, and otherwise by name."""
    kinds: dict[tuple[str, str], list[Cause]] = {}
    for cause in causes(record, findings):
        kinds.setdefault((cause.finding.severity, cause.finding.code), []).append(cause)
    assured = min(len({(each.severity, each.code) for each in leading(record, findings)}), _LEADING_FINDINGS)
    lines: list[str] = []
    named: list[str] = []
    for place, ((severity, code), (first, *others)) in enumerate(kinds.items()):
        again = f" (also at {'step' + 's' * (len(others) > 1)} {', '.join(str(c.finding.step) for c in others)})"
        entry = [*wrap(f"{severity} {code}{again if others else ''}", most=1), *_explanation(first, said)]
        if place >= assured and (named or (lines and len(lines) + len(entry) > _FINDING_LINES)):
            named.append(f"{severity} {code} at step {first.finding.step}")
        else:
            lines += entry
    return lines + (wrap(f"Also, in trace.findings: {', '.join(named)}", most=3) if named else [])


def _table(rows: Sequence[Sequence[str]], ragged: int = 0) -> list[str]:
    """Lay out a table, with all but the last ``ragged`` columns aligned to the right."""
    widths = [max(len(row[column]) for row in rows) for column in range(len(rows[0]) - ragged)]
    return ["  ".join([*map(str.rjust, row, widths), *row[len(widths) :]]) for row in rows]


def _worst_steps(record: Record) -> list[str]:
    rows = worst_steps(record)
    return [clip(line, WIDTH) for line in _table([(*STEP_HEADINGS, "worst steps"), *rows], 1)] if rows else []


def _wanted(record: Record, wanted: Wanted | None) -> list[str]:
    if wanted is None:
        return []
    last, count = len(wanted.steps) - 1, wanted.values.shape[1]
    # The least wanted are the slowest to converge, so a long list keeps both of its ends.
    half = _WANTED_ROWS // 2
    shown = range(count) if count <= _WANTED_ROWS else [*range(half), *range(count - half, count)]
    for columns in range(_WANTED_COLUMNS, 0, -1):
        samples = sorted({last - last * n // max(columns - 1, 1) for n in range(columns)})
        steps = [int(wanted.steps[sample]) for sample in samples]
        rows = [["", *(f"cycle {record.value(step - 1, 'cycle'):.0f}, step {step}" for step in steps)]]
        rows += [
            [str(i + 1), *(f"{number(wanted.values[s, i])} ({wanted.estimates[s, i]:.0e})" for s in samples)]
            for i in shown
        ]
        if len((lines := _table(rows))[0]) <= WIDTH:
            break
    return [*wrap(f"Wanted Ritz values of {operator_words(record)} (relative residual estimates)"), *lines]


def _site_line(site: SiteSummary, *, with_code: bool = False) -> str:
    status = " ".join([site.status_words, *list(site.examples)[:with_code]])
    lead = clip(inert(f"{status}: {site.name}", ascii_only=True), WIDTH - 22 - len(site.share)) + f", {site.share}"
    return _path_line(f"{lead} {'from' if site.library_lines else 'at'} ", site.place) if site.place else lead


def _site(site: SiteSummary, *, with_checks: bool, with_processes: bool) -> list[str]:
    lines = [_site_line(site)]
    if site.library_lines:
        lines.append(_path_line("  at ", listed(list(site.library_lines), 1)))
    lines += wrap(site.facts(with_processes=with_processes), 2, most=4)
    lines += check_lines(merged(site.checks, counts=site.count > 1), 2) if with_checks else []
    lines += wrap(site.codes(), 2, most=2)
    lines += wrap(first_bad(site, with_process=with_processes), 2)
    for run, quoted in site.quoted():
        if not quoted or any(cause.finding not in site.findings for cause in quoted):
            lines += _which_run(site, run, with_processes)
        for cause in quoted:
            lines += quotation(cause, named=len(site.examples) > 1)
    lines += [line for cause in site.notes() for line in quotation(cause, named=True)]
    return lines + [line for remark in site.remarks() for line in wrap(remark, 2, most=8)]


def _which_run(site: SiteSummary, run: Judged, with_processes: bool) -> list[str]:
    label = run.record.label
    if site.count == 1:
        return [_path_line("  label ", label)] if label else []
    if not site.status.is_pressing and not label:
        return []
    lead = "worst run" if run is site.runs[0] else "another"
    words = filter(
        None, [f"{lead}: number {run.number}", process_of(run.record, needed=with_processes), run.at_its_site]
    )
    return [_path_line(f"  {', '.join(words)}", f", label {label}" if label else "")]
