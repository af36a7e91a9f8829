"""Reports as HTML: fragments for notebooks, and a page that loads nothing else."""

from collections.abc import Container, Iterable, Mapping, Sequence
from html import escape

from ..conditioning.quiet import quiet
from ..diagnosis import diagnose
from ..diagnosis.checked import placed
from ..recording.history import Site
from ..recording.sites import Sites
from ..records import Finding, Record
from ..records.text import inert
from .cases import case_remarks
from .headline import Headline, headline, merged, overall_headline
from .nothing import NO_RUNS, OUT_OF_SIGHT, hooks_to_try
from .series import courses, first_bad
from .sites import Judged, SiteSummary, by_site, notable_runs, spans_processes
from .status import Cause, Status, causes, named_step
from .summary import STEP_HEADINGS, facts, name_of, process_of, whereabouts, worst_steps
from .svg import course_chart, svg_charts
from .words import counted, listed

# Colours are translucent or inherited, so that they suit a light or a dark notebook.
_STYLE = """
.krylovcond{font:14px/1.45 system-ui,sans-serif;max-width:860px;overflow-wrap:anywhere}
.krylovcond p{margin:.3em 0}
.krylovcond .kc-error{--kc:#e5392d}
.krylovcond .kc-warning{--kc:#c96a04}
.krylovcond .kc-info{--kc:#808080}
.krylovcond .kc-verdict{padding:.25em .7em;background:#8882}
.krylovcond .kc-verdict>:first-child{font-size:1.15em;font-weight:600}
.krylovcond .kc-verdict,.krylovcond .kc-finding{border-left:4px solid var(--kc,#888)}
.krylovcond .kc-finding{margin:.7em 0;padding-left:.7em}
.krylovcond .kc-finding .kc-finding{margin:.3em 0 .3em 1em;border-left-width:2px}
.krylovcond .kc-status{color:var(--kc,inherit);font-weight:600;white-space:nowrap}
.krylovcond .kc-onset{font-weight:600}
.krylovcond .kc-number{background:var(--kc);color:#fff;border-radius:1em;padding:0 .45em;font-size:.85em}
.krylovcond .kc-aside,.krylovcond figcaption{opacity:.75}
.krylovcond table{border-collapse:collapse;margin:.7em 0;table-layout:auto}
.krylovcond td,.krylovcond th{padding:.2em .6em;text-align:left;vertical-align:top;border-bottom:1px solid #8884}
.krylovcond th,.krylovcond .kc-steps td{overflow-wrap:normal}
.krylovcond .kc-steps{display:block;overflow-x:auto}
.krylovcond .kc-steps :is(td,th):not(:last-child){text-align:right}
.krylovcond .kc-site{padding:.4em 0;border-bottom:1px solid #8884}
.krylovcond .kc-site a{white-space:nowrap;margin:0 .2em}
.krylovcond details{margin:1.2em 0}
.krylovcond summary{cursor:pointer;font-weight:600;display:list-item;margin-bottom:.4em}
.krylovcond .kc-charts{display:grid;grid-template-columns:repeat(auto-fill,minmax(min(340px,100%),1fr));gap:1em}
.krylovcond figure{margin:0;max-width:440px}
.krylovcond figcaption{font-size:.92em;padding:0 .5em}
.krylovcond svg{width:100%;fill:none;stroke:none;stroke-linecap:round;stroke-linejoin:round}
.krylovcond text{fill:currentColor;font-size:12px}
.krylovcond .kc-title{font-weight:600}
.krylovcond .kc-frame{stroke:#888}
.krylovcond .kc-grid{stroke:#8883}
.krylovcond .kc-restart{stroke:#8889;stroke-dasharray:1 3}
.krylovcond .kc-limit{stroke:currentColor;stroke-dasharray:5 4}
.krylovcond .kc-mark{stroke:var(--kc);stroke-width:1.5;opacity:.7}
.krylovcond .kc-badge circle{fill:var(--kc)}
.krylovcond .kc-badge text{fill:#fff;font-size:11px}
.krylovcond .kc-curve{stroke:#2b7fd4;stroke-width:2}
.krylovcond .kc-thin{stroke:#2b7fd4;opacity:.6}
.krylovcond .kc-dots{stroke:#2b7fd4;stroke-width:4}
.krylovcond .kc-bad{stroke:#e5392d}
.krylovcond .kc-wanted{stroke:#e8a33d;stroke-width:10}
.krylovcond .kc-true{stroke:currentColor;stroke-width:1.5}
"""
_NOTEBOOK_SITES, _NOTEBOOK_RUNS = 10, 5
_PAGE_SITES, _PAGE_RUNS = 1000, 50
_QUOTING_SITES = 50  # a finding's words can be costly to work out


@quiet
def html_run(record: Record) -> str:
    return fragment(_run(record))


@quiet
def html_runs(
    records: Sequence[Record],
    dropped: Mapping[Site, int],
    known: Sites | None = None,
    *,
    whole_page: bool = False,
    unfinished: bool = False,
) -> str:
    """The report on many runs. Only a whole page has links, since in a notebook they would clash between cells."""
    if len(records) == 1 and not dropped:
        return fragment(_run(records[0], unfinished=unfinished))
    if not (summaries := by_site(records, dropped, known)) and not unfinished:
        return fragment(_no_runs())
    sites, runs = (_PAGE_SITES, _PAGE_RUNS) if whole_page else (_NOTEBOOK_SITES, _NOTEBOOK_RUNS)
    shown, several = notable_runs(summaries, runs), spans_processes(records)
    linked = {run.number for run in shown if whole_page}
    parts = [_verdict(overall_headline(summaries, unfinished=unfinished))]
    parts += [_site(site, linked, several, place < _QUOTING_SITES) for place, site in enumerate(summaries[:sites])]
    if len(summaries) > sites:
        parts.append(f"<p>And {counted(len(summaries) - sites, 'more call site')}.</p>")
    if len(shown) < len(records):
        parts.append(
            f"<p>Of {counted(sum(site.count for site in summaries), 'run')}, the worst of each call site follow.</p>"
        )
    for place, run in enumerate(shown):
        record, healthy = run.record, not run.status.is_pressing
        title = ", ".join(
            filter(None, [f"Run {run.number}: {name_of(record)}", process_of(record, needed=several), run.at_its_site])
        )
        anchor = f' id="run-{run.number}"' * whole_page
        back = '<p><a href="#top">Back to the summary</a></p>' * whole_page
        parts.append(
            f"<details{anchor}{' open' * (not healthy and (whole_page or not place))}>"
            f"<summary>{escaped(title)}, {_status(run.status)}</summary>{_run(record, brief=healthy)}{back}</details>"
        )
    return fragment("\n".join(parts))


def html_page(
    records: Sequence[Record],
    dropped: Mapping[Site, int],
    title: str,
    *,
    known: Sites | None = None,
    unfinished: bool = False,
) -> str:
    return document(title, html_runs(records, dropped, known, whole_page=True, unfinished=unfinished))


def document(title: str, body: str) -> str:
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark">
<title>krylovcond: {escaped(title)}</title>
<style>body{{font-family:system-ui,sans-serif;max-width:860px;margin:1.5em auto;padding:0 1em}}
h1{{font-size:1.3em;overflow-wrap:anywhere}}</style>
</head>
<body>
<h1 id="top">krylovcond: {escaped(title)}</h1>
{body}
</body>
</html>
"""


def escaped(text: str) -> str:
    return escape(inert(text))


def fragment(body: str) -> str:
    # Notebooks would otherwise typeset whatever stands between two dollar signs.
    return f'<div class="krylovcond tex2jax_ignore mathjax_ignore"><style>{_STYLE}</style>\n{body}\n</div>'


def _status(status: Status, words: str | None = None) -> str:
    return f'<span class="kc-status kc-{status.tone}">{words or status.value}</span>'


def paragraphs(texts: Iterable[str], style: str = "") -> str:
    opening = f'<p class="{style}">' if style else "<p>"
    return "".join(f"{opening}{escaped(text)}</p>" for text in texts if text)


def _checks(checks: Sequence[str]) -> str:
    return f"Checks: {'; '.join(checks)}" if checks else ""


def _verdict(verdict: Headline) -> str:
    lines = paragraphs([verdict.text, verdict.unseen, _checks(verdict.checks)])
    return f'<div class="kc-verdict kc-{verdict.status.tone}">{lines}</div>'


def html_table(headings: Sequence[str], rows: Iterable[Sequence[str]], style: str) -> str:
    """An HTML table of cells that are already HTML."""
    head = "".join(f"<th>{heading}</th>" for heading in headings)
    body = "\n".join(f"<tr>{''.join(f'<td>{cell}</td>' for cell in row)}</tr>" for row in rows)
    return f'<table class="{style}"><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>'


def _no_runs() -> str:
    rows = [(f"<code>{escaped(hook)}</code>", escaped(sees)) for hook, sees in hooks_to_try()]
    table = html_table(("hook", "what it sees"), rows, "kc-hooks")
    return _verdict(Headline(Status.NO_STEPS, NO_RUNS)) + table + paragraphs([OUT_OF_SIGHT])


def _link(run: Judged) -> str:
    colour = f' class="kc-status kc-{run.status.tone}"' * run.status.is_pressing
    return f'<a href="#run-{run.number}"{colour} title="{run.status.value}">run {run.number}</a>'


def _site(site: SiteSummary, linked: Container[int], with_processes: bool, quoting: bool) -> str:
    places = [("at", site.place)]
    if site.library_lines:
        places = [("from", site.place), ("at", listed(list(site.library_lines), 3))]
    where = "".join(f" {key} <code>{escaped(place)}</code>" for key, place in places if place)
    links = [_link(run) for run in site.runs if run.number in linked]
    where += f" {links[0]}" if len(links) == 1 else ""
    parts = [f"<p>{_status(site.status, site.status_words)} <b>{escaped(site.name)}</b>, {site.share}{where}</p>"]
    checks = _checks(merged(site.checks, counts=site.count > 1))
    details = filter(None, [site.facts(with_processes=with_processes), checks, site.codes()])
    parts.append(f'<p class="kc-aside">{"<br>".join(map(escaped, details))}</p>')
    parts.append(paragraphs([first_bad(site, with_process=with_processes)], "kc-onset"))
    if quoting and (charts := "".join(course_chart(site.series, course) for course in courses(site))):
        parts.append(f'<div class="kc-charts">{charts}</div>')
    for run, quoted in site.quoted() if quoting else ():
        whose = ", ".join(
            filter(None, [f"in run {run.number}", process_of(run.record, needed=with_processes), run.at_its_site])
        )
        whose += " (the worst)" * (run is site.runs[0])
        parts += [
            _finding(cause.in_brief(), aside=whose * (site.count > 1 and cause.finding not in site.findings))
            for cause in quoted
        ]
    parts += [_finding(cause) for cause in site.notes()]
    parts += [paragraphs(site.remarks()), _cases([run.record for run in site.runs])]
    if len(links) > 1:
        parts.append(f"<p>Worst first: {' '.join(links)}</p>")
    return f'<div class="kc-site">{"".join(parts)}</div>'


def _finding(cause: Cause, markers: Mapping[int, str] | None = None, aside: str = "") -> str:
    """A finding and its consequences. ``markers`` has the number that marks each in the charts, by its id."""

    def block(finding: Finding, lead: str, aside: str, rest: str = "") -> str:
        marker = markers.get(id(finding), "") if markers else ""
        return (
            f'<div class="kc-finding kc-{finding.severity}"><p>{lead} <code>{escaped(finding.code)}</code> '
            f"{escaped(aside)}{marker}</p>{paragraphs([finding.message])}{rest}</div>"
        )

    finding = cause.finding
    rest = f"<p><b>Remedy:</b> {escaped(finding.remedy)}</p>"
    rest += "".join(block(consequence, "It leads to", "") for consequence in cause.consequences)
    return block(finding, f'<span class="kc-status">{finding.severity}</span>', aside, rest)


def _run(record: Record, *, unfinished: bool = False, brief: bool = False) -> str:
    findings = diagnose(record)
    ordered = causes(record, findings)
    listing = [each for cause in ordered for each in (cause.finding, *cause.consequences)]
    charts, marked = svg_charts(record, listing, brief=brief)
    markers = {
        id(each): f'<span class="kc-number">{n}</span> <span class="kc-aside">at step {named_step(each)}</span>'
        for n, each in marked
    }
    parts = [
        _verdict(headline(record, findings, unfinished=unfinished)),
        paragraphs([facts(record), placed(record)], "kc-aside"),
    ]
    parts += [f'<p class="kc-aside">{key} <code>{escaped(text)}</code></p>' for key, text in whereabouts(record)]
    parts += [_finding(cause, markers) for cause in ordered]
    parts += [_cases([record]), f'<div class="kc-charts">{charts}</div>']
    if rows := worst_steps(record):
        parts.append(html_table((*STEP_HEADINGS, "worst steps"), rows, "kc-steps"))
    return "\n".join(parts)


def _cases(records: Sequence[Record]) -> str:
    remarks = case_remarks(records)
    return "".join(
        f"<p>{escaped(text)}{f' <code>{escaped(code)}</code>' if code else ''}</p>" for text, code in remarks
    )
