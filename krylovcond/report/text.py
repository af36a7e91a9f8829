"""Reports as plain ASCII that fits a terminal screen."""

import textwrap
from collections.abc import Mapping, Sequence

from ..diagnosis import diagnose
from ..recording.history import Site
from ..records import Finding, Record
from .chart import text_chart
from .sites import SiteSummary, by_site, overall_headline
from .summary import STEP_HEADINGS, facts, headline, whereabouts, worst_steps
from .words import clip, counted, inert

WIDTH = 79
_FINDING_LINES = 16
_SITE_LINES = 26
_BRIEF_SITES = 6


def report_run(record: Record) -> str:
    findings = diagnose(record)
    heading = [*_wrap(headline(record, findings).text, most=2), *_wrap(facts(record), most=3)]
    heading += [_line(f"{key} ", text) for key, text in whereabouts(record)]
    return _join([heading, _findings(findings), _worst_steps(record), text_chart(record)])


def report_runs(records: Sequence[Record], dropped: Mapping[Site, int]) -> str:
    """``dropped`` counts the runs of each call site that the memory bound let go."""
    if len(records) == 1 and not dropped:
        return report_run(records[0])
    sites = by_site(records, dropped)
    entries: list[list[str]] = []
    for site in sites:
        entry = _site(site)
        if entries and sum(len(lines) + 1 for lines in entries) + len(entry) > _SITE_LINES:
            break
        entries.append(entry)
    rest = sites[len(entries) :]
    brief = [_site_line(site, with_code=True) for site in rest[:_BRIEF_SITES]]
    if unlisted := rest[_BRIEF_SITES:]:
        runs, faulty = sum(site.count for site in unlisted), sum(site.severity is not None for site in unlisted)
        brief.append(f"and {counted(len(unlisted), 'more call site')} ({counted(runs, 'run')}), {faulty} with faults")
    return _join([_wrap(overall_headline(sites).text), *entries, brief])


def _join(sections: Sequence[Sequence[str]]) -> str:
    return "\n\n".join("\n".join(lines) for lines in sections if lines)


def _wrap(text: str, indent: int = 0, most: int = 6) -> list[str]:
    return textwrap.wrap(
        inert(text[: most * WIDTH + 1], ascii_only=True),
        WIDTH,
        initial_indent=" " * indent,
        subsequent_indent="  ",
        break_on_hyphens=False,
        max_lines=most,
        placeholder=" ...",
    )


def _line(lead: str, path: str) -> str:
    """A path's end says the most, so a long one loses its start."""
    return lead + clip(inert(path, ascii_only=True), WIDTH - len(lead), keep_end=True)


def _explanation(finding: Finding) -> list[str]:
    return [*_wrap(finding.message, 2), *_wrap(f"Remedy: {finding.remedy}", 2)]


def _findings(findings: Sequence[Finding]) -> list[str]:
    """The first finding of each kind in full while there is room, and the others by name."""
    kinds: dict[tuple[str, str], list[Finding]] = {}
    for finding in findings:
        kinds.setdefault((finding.severity, finding.code), []).append(finding)
    lines: list[str] = []
    named: list[str] = []
    for (severity, code), (first, *others) in kinds.items():
        again = f" (also at {'step' + 's' * (len(others) > 1)} {', '.join(str(f.step) for f in others)})"
        entry = [*_wrap(f"{severity} {code}{again if others else ''}", most=1), *_explanation(first)]
        if named or (lines and len(lines) + len(entry) > _FINDING_LINES):
            named.append(f"{severity} {code} at step {first.step}")
        else:
            lines += entry
    return lines + (_wrap(f"Also, in trace.findings: {', '.join(named)}", most=3) if named else [])


def _worst_steps(record: Record) -> list[str]:
    if not (rows := worst_steps(record)):
        return []
    rows.insert(0, (*STEP_HEADINGS, "worst steps"))
    widths = [max(len(row[column]) for row in rows) for column in range(len(STEP_HEADINGS))]
    return [clip("  ".join([*map(str.rjust, row, widths), row[-1]]), WIDTH) for row in rows]


def _site_line(site: SiteSummary, *, with_code: bool = False) -> str:
    status = f"{site.status} {site.runs[0].found[0].code}" if with_code and site.severity else site.status
    lead = clip(inert(f"{status}: {site.name}, {counted(site.count, 'run')}", ascii_only=True), WIDTH - 20)
    place = site.origin or site.call_site
    return _line(f"{lead} {'from' if site.origin else 'at'} ", place) if place else lead


def _site(site: SiteSummary) -> list[str]:
    lines = [_site_line(site)]
    if site.origin and site.call_site:
        lines.append(_line("  at ", site.call_site))
    lines += [*_wrap(site.facts(), 2, most=3), *_wrap(site.codes(), 2, most=2)]
    if not site.runs:
        return lines
    worst = site.runs[0].record
    if worst.label:
        lines.append(_line("  label " if site.count == 1 else "  worst run: ", worst.label))
    if site.severity is not None:
        lines += _explanation(diagnose(worst)[0])
    elif reason := worst.unmonitored or (worst.outcome == "raised" and worst.detail):
        lines += _wrap(reason, 2, most=2)
    return lines
