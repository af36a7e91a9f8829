"""Reports on runs with gaps: a loss that is read only now and then, an old trace, and a damaged one."""

import contextlib
import json
import random
import re

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.sparse.linalg import bicgstab, cg, eigs, eigsh, gmres, lobpcg, lsqr
from support import ROOT, random_array

import krylovcond as kc
from krylovcond.methods import gallery, lanczos
from krylovcond.records import OFFSET, STRIDE
from krylovcond.report.page import html_page
from krylovcond.report.progress import Progress
from krylovcond.report.text import report_runs


@pytest.fixture(params=[2, 8, 32])
def thinned(request):
    monitor = kc.Monitor()
    lanczos(gallery.strakos(200), np.ones(200), 75, monitor=monitor)
    record = monitor.trace._record
    for index in range(8, 75):
        if (index - 7) % request.param:
            record.table[index * STRIDE + OFFSET["orthogonality_loss"]] = np.nan
    return monitor.trace


def test_a_thinned_loss_is_one_connected_curve(thinned):
    read = np.flatnonzero(~np.isnan(thinned.orthogonality_loss))
    rows = [line[46:].ljust(32) for line in thinned.report().splitlines() if line[5:6] == "|"]
    columns = "".join("x" if {"*", "#"} & set(column) else " " for column in zip(*rows, strict=True))
    assert columns.rstrip() == "x" * len(columns.rstrip())
    assert len(columns.rstrip()) >= 32 * read[-1] // 75
    path = re.search(r'aria-label="loss.*?class="kc-curve" d="(.*?)"', thinned._repr_html_())[1]
    assert (path.count("M"), path.count("L")) == (1, len(read) - 1)
    line = next(line for line in thinned.plot(Figure().add_subplot()).lines if line.get_label() == "loss: lanczos")
    np.testing.assert_array_equal(line.get_xydata()[1:].T, [read[1:] + 1, thinned.orthogonality_loss[read[1:]]])


def test_a_thinned_loss_is_reported_as_it_was_read(thinned, capsys):
    losses, report = thinned.orthogonality_loss, thinned.report()
    assert re.search(rf"^ *{np.nanargmax(losses) + 1} .*largest loss", report, re.MULTILINE)
    assert "loss passes limit" not in report
    assert f"at {np.count_nonzero(~np.isnan(losses))} of the steps" in " ".join(report.split())
    Progress().stepped(thinned._record, 71)
    assert f"loss {losses[:71][~np.isnan(losses[:71])][-1]:.3g}" in capsys.readouterr().err


def show_all(traces, *, plots):
    records = [trace._record for trace in traces]
    texts = [report_runs(records, {}), report_runs(records * 2, {})]
    assert all(len(line) < 80 and line.isascii() for text in texts for line in text.splitlines())
    assert not re.search(r'[\s"ML](nan|inf)[\s"hLv][^<]*/>', html_page(records * 2, {}, ""))
    for trace in traces if plots else ():
        for kind in ("steps", "ritz", "spectrum"):
            try:
                trace.plot(Figure().add_subplot(), kind=kind).figure.draw_without_rendering()
            except ValueError as error:
                if "no Ritz values" not in str(error):
                    raise


def test_a_trace_of_format_1_shows_its_residual_with_no_tolerance():
    traces = kc.load(ROOT / "tests/promises/released-bf83837/saved.jsonl")
    show_all(traces, plots=False)
    report = next(trace for trace in traces if trace.solver == "cg").report()
    assert "residual norm" in report
    assert "--- tolerance" not in report


def saved_runs(path):
    A, b = gallery.laplacian(5, 6), random_array(0, 30)
    with kc.watch() as monitor:
        for solver in (cg, bicgstab, lsqr):
            solver(A, b)
        gmres(A, b, restart=4, maxiter=3)
        for solver in (eigsh, eigs):
            solver(A, 2, ncv=8, tol=1e-3, v0=b)
        lobpcg(A, random_array(1, 30, 2), tol=0.1)
    for trace in monitor.traces:
        trace.save(path)
        yield path.read_text().splitlines()


def damaged(lines, chance):
    entries = [json.loads(line) for line in lines]
    run = next(entry for entry in entries if entry.get("kind") == "run")
    steps = [entry for entry in entries if entry.get("kind") == "step"]
    odd = [0, -1, None, "inf", "-inf", 1e308, -1e308, 1e-320, 10**400, 3, True, "", "BE"]
    for _ in range(3):
        run["settings"][chance.choice(["k", "which", "tol", "rtol", "atol", "reference", "sigma"])] = chance.choice(odd)
        name, value = (
            chance.choice(["alpha", "beta", "residual", "condition", "orthogonality_loss"]),
            chance.choice(odd[:8]),
        )
        for step in chance.choice([steps, chance.sample(steps, 1)]):
            step[name] = value
    run["evidence"][chance.choice(["true_residual", "pair_residual", "converged_pairs"])] = [1, chance.choice(odd[:8])]
    key, values = chance.choice(
        [
            ("solver", ["idrs", "eigsh", "lsqr"]),
            ("method", ["lanczos", "arnoldi", "new"]),
            ("outcome", ["not converged"]),
        ]
    )
    run[key] = chance.choice(values)
    entries[-1]["findings"] += [
        {
            "code": code,
            "severity": "info",
            "step": chance.choice([0, 1, 10**9]),
            "message": "",
            "remedy": "",
            "consequence_of": cause,
        }
        for code, cause in (("new", "other"), ("other", chance.choice(["new", "other", None])))
    ]
    return "".join(f"{json.dumps(entry)}\n" for entry in entries)


def test_whatever_loads_can_be_reported(tmp_path):
    chance, path, loaded = random.Random(0), tmp_path / "trace", 0
    for lines in saved_runs(path):
        for attempt in range(20):
            path.write_text(damaged(lines, chance))
            traces = []
            with contextlib.suppress(ValueError):
                traces = kc.load(path)
            loaded += len(traces)
            show_all(traces, plots=not attempt)
    assert loaded > 100
