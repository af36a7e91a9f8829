"""Text reports: what they say, that they fit a screen, and that nothing in them acts on a terminal."""

import contextlib
import io
import math
import os
import re
import subprocess
import sys

import numpy as np
import pandas
import pytest
from scipy.sparse.linalg import cg, eigsh
from support import command, random_array

import krylovcond as kc
from krylovcond.diagnosis.verdict import Verdict
from krylovcond.methods import gallery, gram_schmidt, lanczos
from krylovcond.records import Finding, Record
from krylovcond.report.terminal import print_report
from krylovcond.report.text import report_run, report_runs

SCREEN = 40
HOSTILE = "\x1b[2J\x07\r\nERROR: forged\x9b\u202e\udcff \u00e9\u65e5"


def assert_fits(report):
    lines = report.split("\n")
    assert len(lines) <= SCREEN
    assert all(len(line) < 80 and line.isascii() and line.isprintable() for line in lines), report
    assert not re.search(r"\b(ok|correct|right|healthy|passed|None)\b", report, re.IGNORECASE)


def flat(text):
    return " ".join(text.split())


def strakos(steps=40, monitor=None):
    monitor = monitor or kc.Monitor()
    lanczos(gallery.strakos(), np.ones(48), steps, monitor=monitor)
    return monitor.trace


def test_the_verdict_comes_first_then_findings_steps_and_chart():
    trace = strakos()
    report = trace.report()
    assert_fits(report)
    assert report.startswith("WARNING: orthogonality_lost, ghost_eigenvalues\n")
    parts = [text for finding in trace.findings for text in (finding.message, finding.remedy)]
    places = [flat(report).index(part) for part in (*parts, "worst steps", "--- limit")]
    assert places == sorted(places)
    assert re.search(rf"^ *{trace.condition.argmax() + 1} .*largest condition", report, re.MULTILINE)


def test_a_quiet_run_is_described_and_not_vouched_for():
    monitor = kc.Monitor(orthogonality="sketch")
    monitor.solver(eigsh)(gallery.laplacian(20, 21), 2, v0=random_array(0, 420))
    report = monitor.trace.report()
    assert_fits(report)
    assert report.startswith("No fault seen")
    for fact in ("eigsh", "cycles", "size 420", "float64", "converged", "sketch", "test_report_text.py:"):
        assert fact in flat(report)
    assert monitor.report() == report


@pytest.mark.parametrize("steps", [[(math.nan, 1.0)] * 3, [(1.0, 0.0)], [(1e300, 1e-7), (1.0, math.inf)]])
def test_unknown_and_infinite_values_are_shown(steps):
    monitor = kc.Monitor(orthogonality="off")
    for alpha, beta in steps:
        monitor.observe_lanczos(alpha, beta)
    report = monitor.trace.report()
    assert_fits(report)
    assert monitor.findings[0].code in report.splitlines()[0]
    assert "size not known" in report


def test_one_spike_in_ten_thousand_steps_shows_in_the_chart():
    monitor = kc.Monitor(orthogonality="off")
    for step in range(1, 10_001):
        monitor.observe_lanczos(2.0, 1e-10 if step == 7777 else 1.0)
    report = monitor.trace.report()
    assert_fits(report)
    (row,) = (line.partition("|")[2] for line in report.splitlines() if "#" in line)
    assert row == " " * (32 * 7777 // 10_000) + "#"


def test_many_findings_are_named_and_still_fit():
    monitor = kc.Monitor()
    gram_schmidt(gallery.lauchli(60), variant="classical", monitor=monitor)
    assert "small_angle (also at steps 3, 4, 5, 6)" in monitor.report()
    record = monitor.trace._record
    record.label = record.call_site = record.origin = record.detail = "long " * 500
    record.findings = [Finding(f"code_{n}", "info", n, "word " * 40, "x" * 200) for n in range(200)]
    assert_fits(report_run(record))
    assert "info code_2 at step 2" in report_run(record)


def test_no_message_or_remedy_is_cut_short():
    record = strakos(5)._record
    record.findings = [
        Finding(f"code_{n}", "warning", 1, f"{'word ' * 200}end{n}", f"{'do ' * 300}k={n}") for n in range(3)
    ]
    for report in (report_run(record), report_runs([record, record], {})):
        assert all(each.message in flat(report) and each.remedy in flat(report) for each in record.findings)


def test_text_from_outside_is_inert():
    fields = dict.fromkeys(("solver", "label", "call_site", "origin", "detail", "estimator"), HOSTILE)
    record = Record(HOSTILE, findings=[Finding(HOSTILE, "warning", 0, HOSTILE, HOSTILE)], **fields)
    for report in (report_run(record), report_runs([record, record], {(HOSTILE, HOSTILE, HOSTILE): 1})):
        assert_fits(report)
        assert r"\x1b[2J" in report
    assert repr(kc.Trace(record)).isprintable()


@pytest.mark.slow
def test_a_thousand_solves_fold_into_one_entry_after_the_worst_site(monkeypatch):
    A, b = gallery.laplacian(30), random_array(0, 30)
    with kc.watch() as monitor:
        for _ in range(1000):
            cg(A, b, rtol=0.5)
        for steps in (10, 25, 25):
            strakos(steps, monitor)
    worded, finding = [], Verdict.finding
    monkeypatch.setattr(Verdict, "finding", lambda verdict: worded.append(verdict.code) or finding(verdict))
    report = monitor.report()
    assert_fits(report)
    assert report.startswith("WARNING: faults in 2 of 1003 runs (2 call sites)")
    assert report.index("warning: lanczos, 2 of 3 runs") < report.index("no fault seen: cg, 1000 runs")
    assert "orthogonality_lost in 2 runs" in report
    assert worded == ["orthogonality_lost"]


def test_dropped_runs_are_counted_but_not_judged():
    record = strakos(5)._record
    report = report_runs([record], {(None, record.call_site, "lanczos"): 99, (None, "old.py:1", "cg"): 5})
    assert report.startswith("No fault seen in the 1 kept of 105 runs")
    assert "lanczos, 100 runs" in report
    assert "not kept: cg, 5 runs at old.py:1" in report


@pytest.mark.slow
def test_a_hundred_call_sites_fit_with_the_error_first():
    records = [strakos(25)._record for _ in range(100)]
    for line, record in enumerate(records):
        record.call_site = f"{'deep/' * 30}solve.py:{line}"
    records[70].findings = [Finding("non_finite", "error", 1, "Stored words.", "Stored remedy.")]
    report = report_runs(records, {})
    assert_fits(report)
    assert re.match(r"ERROR: faults in 100 of 100 runs.*\nChecks: only the basis .*\n\nerror: .*solve\.py:70\n", report)
    assert "Stored remedy." in report
    assert f"and {100 - report.count('solve.py')} more call sites" in report


def test_pandas_takes_a_trace():
    trace = strakos()
    assert pandas.DataFrame(trace.to_dict()).set_index("step").condition[40] == trace.condition[-1]


def test_a_stream_that_is_no_terminal_gets_no_colour():
    stream = io.StringIO()
    print_report("ERROR: non_finite", stream)
    assert stream.getvalue() == "ERROR: non_finite\n"


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
@pytest.mark.parametrize(
    ("terminal", "environment", "coloured"),
    [
        ("stdout", {}, True),
        ("stdout", {"NO_COLOR": "1"}, False),
        ("stdout", {"TERM": "dumb"}, False),
        ("stderr", {}, False),
    ],
)
@pytest.mark.slow
def test_colour_follows_the_stream_that_is_printed_to(tmp_path, terminal, environment, coloured):
    strakos(22).save(tmp_path / "trace.jsonl")
    reader, writer = os.openpty()
    done = subprocess.run(
        [sys.executable, "-m", "krylovcond", "report", tmp_path / "trace.jsonl"],
        env={**os.environ, "TERM": "xterm", "NO_COLOR": "", **environment},
        check=True,
        **{"stdout": subprocess.PIPE, terminal: writer},
    )
    os.close(writer)
    output = done.stdout or b""
    with open(reader, "rb", buffering=0) as screen, contextlib.suppress(OSError):
        output += screen.read(4096)
    assert output.startswith(b"\x1b[1;33mWARNING\x1b[0m:" if coloured else b"WARNING:")
    assert (b"\x1b" in output) == coloured


def test_the_command_prints_on_an_ascii_console(tmp_path):
    trace = strakos()
    trace._record.label = HOSTILE
    trace.save(tmp_path / "trace.jsonl")
    done = command("report", tmp_path / "trace.jsonl", env={**os.environ, "PYTHONIOENCODING": "ascii"})
    assert (done.returncode, done.stdout, done.stderr) == (0, trace.report() + "\n", "")
