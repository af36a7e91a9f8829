"""Reports as HTML: fragments for notebooks, and a page that loads nothing else."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape

from ..diagnosis import diagnose
from ..recording.history import Site
from ..records import Record
from .sites import SiteSummary, by_site, notable_runs, overall_headline
from .summary import STEP_HEADINGS, Headline, facts, headline, name_of, whereabouts, worst_steps
from .svg import svg_charts
from .words import counted, inert

# Colours are translucent or inherited, so that they suit a light or a dark notebook.
_STYLE = """
.krylovcond{font:14px/1.45 system-ui,sans-serif;max-width:820px;overflow-wrap:anywhere}
.krylovcond p{margin:.3em 0}
.krylovcond .kc-error{--kc:#d92d20}
.krylovcond .kc-warning{--kc:#d97706}
.krylovcond .kc-verdict{font-size:1.15em;font-weight:600;padding:.35em .6em;background:#8882}
.krylovcond .kc-verdict,.krylovcond .kc-finding{border-left:4px solid var(--kc,#888)}
.krylovcond .kc-finding{margin:.7em 0;padding-left:.7em}
.krylovcond .kc-status{color:var(--kc,inherit);font-weight:600;white-space:nowrap}
.krylovcond table{border-collapse:collapse;margin:.7em 0;table-layout:auto}
.krylovcond td,.krylovcond th{padding:.2em .6em;text-align:left;vertical-align:top;border-bottom:1px solid #8884}
.krylovcond th,.krylovcond .kc-sites td:not(:last-child),.krylovcond .kc-steps td{overflow-wrap:normal}
.krylovcond .kc-steps :is(td,th):not(:last-child){text-align:right}
.krylovcond details{margin:.8em 0}
.krylovcond summary{cursor:pointer;font-weight:600;display:list-item}
.krylovcond svg{width:400px;max-width:100%;fill:none;stroke:none}
.krylovcond text{fill:currentColor;font-size:12px}
.krylovcond .kc-frame{stroke:#888}
.krylovcond .kc-grid{stroke:#8883}
.krylovcond .kc-restart{stroke:#8889;stroke-dasharray:1 3}
.krylovcond .kc-limit{stroke:currentColor;stroke-dasharray:5 4}
.krylovcond .kc-mark{stroke:var(--kc,#888);stroke-width:2;opacity:.7}
.krylovcond .kc-curve{stroke:#2b7fd4;stroke-width:2;stroke-linecap:round;stroke-linejoin:round}
"""
_NOTEBOOK_SITES, _NOTEBOOK_RUNS = 10, 5
_PAGE_SITES, _PAGE_RUNS = 1000, 50


def html_run(record: Record) -> str:
    return _fragment(_run(record))


def html_runs(
    records: Sequence[Record], dropped: Mapping[Site, int], sites: int = _NOTEBOOK_SITES, runs: int = _NOTEBOOK_RUNS
) -> str:
    """At most ``sites`` call sites are listed, and at most ``runs`` runs are shown in full."""
    if len(records) == 1 and not dropped:
        return html_run(records[0])
    summaries = by_site(records, dropped)
    parts = [_verdict(overall_headline(summaries))]
    if summaries:
        parts.append(_table(("verdict", "runs", "call site and findings"), map(_site_row, summaries[:sites])))
    if len(summaries) > sites:
        parts.append(f"<p>And {counted(len(summaries) - sites, 'more call site')}.</p>")
    shown = notable_runs(summaries, runs)
    if len(shown) < len(records):
        parts.append(f"<p>The worst run of {counted(len(shown), 'call site')}:</p>")
    for place, record in enumerate(shown):
        title = _text(f"{name_of(record)}, {counted(record.steps, 'step')}. {headline(record, diagnose(record)).text}")
        parts.append(f"<details{' open' * (not place)}><summary>{title}</summary>{_run(record)}</details>")
    return _fragment("\n".join(parts))


def html_page(records: Sequence[Record], dropped: Mapping[Site, int], title: str) -> str:
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark">
<title>krylovcond: {_text(title)}</title>
<style>body{{font-family:system-ui,sans-serif;max-width:820px;margin:1.5em auto;padding:0 1em}}
h1{{font-size:1.3em;overflow-wrap:anywhere}}</style>
</head>
<body>
<h1>krylovcond: {_text(title)}</h1>
{html_runs(records, dropped, _PAGE_SITES, _PAGE_RUNS)}
</body>
</html>
"""


def _text(text: str) -> str:
    return escape(inert(text))


def _fragment(body: str) -> str:
    # Notebooks would otherwise typeset whatever stands between two dollar signs.
    return f'<div class="krylovcond tex2jax_ignore mathjax_ignore"><style>{_STYLE}</style>\n{body}\n</div>'


def _verdict(line: Headline) -> str:
    return f'<p class="kc-verdict kc-{line.severity or "plain"}">{_text(line.text)}</p>'


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]], style: str = "kc-sites") -> str:
    """The cells are HTML already."""
    head = "".join(f"<th>{heading}</th>" for heading in headings)
    body = "\n".join(f"<tr>{''.join(f'<td>{cell}</td>' for cell in row)}</tr>" for row in rows)
    return f'<table class="{style}"><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>'


def _site_row(site: SiteSummary) -> tuple[str, str, str]:
    places = [(key, place) for key, place in (("at", site.call_site), ("from", site.origin)) if place]
    where = " ".join([f"<b>{_text(site.name)}</b>", *(f"{key} <code>{_text(place)}</code>" for key, place in places)])
    status = f'<span class="kc-status kc-{site.severity or "plain"}">{site.status}</span>'
    return status, str(site.count), "<br>".join(filter(None, [where, _text(site.facts()), _text(site.codes())]))


def _run(record: Record) -> str:
    findings = diagnose(record)
    parts = [_verdict(headline(record, findings)), f"<p>{_text(facts(record))}</p>"]
    parts += [f"<p>{key} <code>{_text(text)}</code></p>" for key, text in whereabouts(record)]
    parts += [
        f'<div class="kc-finding kc-{finding.severity}">'
        f'<p><span class="kc-status">{finding.severity}</span> <code>{_text(finding.code)}</code></p>'
        f"<p>{_text(finding.message)}</p><p><b>Remedy:</b> {_text(finding.remedy)}</p></div>"
        for finding in findings
    ]
    if rows := worst_steps(record):
        parts.append(_table((*STEP_HEADINGS, "worst steps"), rows, "kc-steps"))
    return "\n".join([*parts, f"<div>{svg_charts(record, findings)}</div>"])
