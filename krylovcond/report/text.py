"""Reports for a terminal."""

import textwrap
from collections.abc import Mapping, Sequence

import numpy as np

from ..diagnosis import diagnose
from ..history import Site, site_of
from ..records import Record

_WIDTH = 100


def report_run(record: Record) -> str:
    findings = diagnose(record)
    problems = [finding.code for finding in findings if finding.severity != "info"]
    lines = [
        f"{record.label or record.solver or record.method}: {', '.join(problems) or 'no fault seen'}",
        f"{record.method}, {record.steps} steps, size {record.size}, {record.dtype}",
    ]
    for name in ("csc_theta", "condition", "orthogonality_loss"):
        values = record.column(name)
        if not np.isnan(values).all():
            lines.append(f"largest {name}: {np.nanmax(values):.3g} at step {np.nanargmax(values) + 1}")
    lines += [textwrap.fill(str(finding), _WIDTH, subsequent_indent="  ") for finding in findings]
    return "\n".join(lines)


def report_runs(records: Sequence[Record], dropped: Mapping[Site, int]) -> str:
    """``dropped`` counts the runs of each call site that the memory bound let go."""
    groups: dict[Site, list[Record]] = {}
    for record in records:
        groups.setdefault(site_of(record), []).append(record)
    entries = [
        f"{site[1]}: {len(runs) + dropped.get(site, 0)} runs\n"
        + report_run(max(runs, key=lambda run: len(diagnose(run))))
        for site, runs in groups.items()
    ]
    return "\n\n".join(entries) or "No runs were recorded."
