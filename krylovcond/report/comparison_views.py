"""A comparison of two jobs, as text and as a page."""

from collections.abc import Mapping

import numpy as np

from ..conditioning.quiet import quiet
from ..records.text import inert
from . import page
from .comparison import Curve, Job, Pair, overview, paired
from .scale import decades, power_of_ten
from .svg import overlay_chart
from .text import wrap
from .words import clip, counted, listed

_TEXT_SITES, _PAGE_SITES = 12, 50  # in full; the rest get a line each
_ROWS, _COLUMNS = 7, 60
_MARKS = {"old": "o", "new": "n"}
_STYLE = """<style>
.krylovcond .kc-old{stroke:#c96a04;stroke-width:3;stroke-dasharray:3 6}
</style>"""


def _news(pair: Pair) -> str:
    return ", ".join(pair.news) or "no change"


def _of_which_run(pair: Pair) -> str:
    kinds = {
        word: "the worst" if site.status.is_pressing else "a usual"
        for word, site in pair.sides.items()
        if site.count > 1
    }
    if len(kinds) == 2 and len(set(kinds.values())) == 1:
        return f" of {kinds['new']} run"
    return " of " * bool(kinds) + " and ".join(f"{kind} {word} run" for word, kind in kinds.items())


@quiet
def comparison_text(old: Job, new: Job) -> str:
    pairs = paired(old.sites, new.sites)
    changed = [pair for pair in pairs if pair.news or len(pairs) == 1]
    sections = [[line for paragraph in overview(old, new, pairs) for line in wrap(paragraph)]]
    sections += map(_entry, changed[:_TEXT_SITES])
    sections.append([line for pair in changed[_TEXT_SITES:] for line in wrap(f"{pair.title}: {_news(pair)}")])
    if same := [
        f"{pair.title} ({pair.sides['new'].status_words})" for pair in pairs if not pair.news and len(pairs) > 1
    ]:
        sections.append(wrap(f"No change: {listed(same, _TEXT_SITES)}"))
    return "\n\n".join("\n".join(lines) for lines in sections if lines)


def _entry(pair: Pair) -> list[str]:
    lines = wrap(f"{pair.title}: {_news(pair)}", hanging=4)
    for word, severity, code, example in pair.changes:
        why = f": {example.message} Remedy: {example.remedy}" if example else ""
        lines += wrap(f"{word} {severity} {code}{why}", 2, hanging=4)
    rows = [[clip(inert(cell, ascii_only=True), 34) for cell in row] for row in [["", *pair.sides], *pair.rows()]]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines += ["  " + "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]) for name, *cells in rows]
    drawn = list(pair.step_curves().items())[: len(pair.sides) - 1]
    lines += [line for name, curves in drawn for line in _text_overlay(name + _of_which_run(pair), curves)]
    return lines


def _text_overlay(title: str, curves: Mapping[str, Curve]) -> list[str]:
    scale = decades(np.concatenate([curve.up for curve in curves.values()]))
    last = max(int(curve.across[-1]) for curve in curves.values())
    grid = [[" "] * _COLUMNS for _ in range(_ROWS)]
    for word, (across, up) in curves.items():
        places = (across - 1) * (_COLUMNS - 1) / max(last - 1, 1)
        columns = np.arange(round(places[0]), round(places[-1]) + 1)
        for column, height in zip(columns, np.interp(columns, places, scale.height(np.abs(up))), strict=True):
            row = grid[round(height * (_ROWS - 1))]
            row[column] = _MARKS[word] if row[column] == " " else "*"
    labels = {0: power_of_ten(scale.low), _ROWS - 1: power_of_ten(scale.high)}
    return [
        *wrap(f"{title}: o old, n new, * both", 2),
        *(f"{labels.get(row, ''):>7}|{''.join(grid[row])}".rstrip() for row in reversed(range(_ROWS))),
        f"{'step':>7} 1{last:>{_COLUMNS - 1}}",
    ]


@quiet
def comparison_page(old: Job, new: Job) -> str:
    pairs = paired(old.sites, new.sites)
    tone = "warning" if any("faults gained" in pair.news for pair in pairs) else "plain"
    parts = [_STYLE, f'<div class="kc-verdict kc-{tone}">{page.paragraphs(overview(old, new, pairs))}</div>']
    parts += [_section(pair, alone=len(pairs) == 1) for pair in pairs[:_PAGE_SITES]]
    if rest := pairs[_PAGE_SITES:]:
        lines = [f"And {counted(len(rest), 'more call site')}:", *(f"{pair.title}: {_news(pair)}" for pair in rest)]
        parts.append(page.paragraphs(lines))
    return page.document(f"{new.name} against {old.name}", page.fragment("\n".join(parts)))


def _section(pair: Pair, *, alone: bool) -> str:
    parts = []
    for word, severity, code, example in pair.changes:
        why = page.paragraphs([example.message, f"Remedy: {example.remedy}"] if example else [])
        parts.append(
            f'<div class="kc-finding kc-{severity if word == "gained" else "info"}"><p><span class="kc-status">{word} '
            f"{severity}</span> <code>{page.escaped(code)}</code></p>{why}</div>"
        )
    parts.append(page.html_table(["", *pair.sides], [list(map(page.escaped, row)) for row in pair.rows()], "kc-sides"))
    charts = [
        overlay_chart(name, curves, "solve", "Over the solves of this call site.")
        for name, curves in pair.solve_curves().items()
    ]
    charts += [
        overlay_chart(name, curves, "step", f"Over the steps{_of_which_run(pair)}.")
        for name, curves in pair.step_curves().items()
    ]
    return (
        f"<details{' open' * (bool(pair.news) or alone)}>"
        f"<summary>{page.escaped(f'{pair.title}: {_news(pair)}')}</summary>"
        f'{"".join(parts)}<div class="kc-charts">{"".join(charts)}</div></details>'
    )
