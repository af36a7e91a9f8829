"""The series of each call site: what it holds, what it finds, and that saving and the memory bound lose none of it."""

import json
import logging

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator, bicgstab, cg, gmres

import krylovcond as kc
from krylovcond.diagnosis.sites import SITE_CODES
from krylovcond.methods import gallery
from krylovcond.recording import history
from krylovcond.records.series import MOST_STRETCHES, Series, Stretch, total
from krylovcond.report.sites import by_site
from krylovcond.report.text import report_runs
from krylovcond.storage.reader import read_summary

N = 30
L, EYE = sparse.csr_array(gallery.laplacian(N)), sparse.eye_array(N, format="csr")
HEAT, MODE = EYE + 0.1 * L, np.sin(np.pi * np.arange(1, N + 1) / (N + 1))
WALLS = np.r_[30.0, np.zeros(N - 2), 30.0]


def heat(solves, T=300 + MODE, solver=cg, A=HEAT, **options):
    for _ in range(solves):
        T, _ = solver(A, T + WALLS, x0=T, **options)
    return T


def codes(findings):
    return [(finding.code, finding.severity) for finding in findings if finding.code in SITE_CODES]


@pytest.mark.parametrize("solver", [cg, gmres, bicgstab])
@pytest.mark.parametrize("verify", ["auto", False])
def test_a_site_that_never_moves_is_a_warning(solver, verify, tmp_path, caplog):
    with kc.watch(stream=tmp_path / "live", verify=verify) as monitor:
        assert np.array_equal(heat(12, solver=solver), 300 + MODE)
    monitor.save(tmp_path / "saved")
    assert codes(monitor.findings) == codes(monitor.trace.findings) == [("frozen_solution", "warning")]
    for name in ("live", "saved"):
        assert [f for trace in kc.load(tmp_path / name) for f in trace.findings] == monitor.findings
    assert [entry.finding.code for entry in caplog.records if entry.levelno >= logging.WARNING] == ["frozen_solution"]
    assert monitor.report().startswith("WARNING")


def test_both_remedies_for_a_frozen_solution_work():
    with kc.watch() as monitor:
        heat(12)
    tolerance = float(monitor.findings[0].remedy.rpartition(" to ")[2].split()[0])
    decay = (1 + 0.4 * np.sin(np.pi / (2 * N + 2)) ** 2) ** -12
    with kc.watch() as monitor:
        tighter, changed = heat(12, rtol=tolerance), 300 + MODE
        for _ in range(12):
            changed = changed + cg(HEAT, changed + WALLS - HEAT @ changed)[0]
    assert not codes(monitor.findings)
    for T in (tighter, changed):
        assert np.abs(T - 300 - decay * MODE).max() < 1e-3 * (1 - decay)


def test_the_warning_is_withdrawn_when_the_site_moves_and_is_a_note_when_it_rests(tmp_path):
    with kc.watch(stream=tmp_path / "live") as monitor:
        heat(12)
        assert codes(monitor.findings) == [("frozen_solution", "warning")]
        heat(2, rtol=1e-10)
        assert not codes(monitor.findings)
        assert not any(codes(trace.findings) for trace in kc.load(tmp_path / "live"))
        heat(10)
    assert codes(monitor.findings) == [("frozen_solution", "info")]
    assert "no step after solve 14 of 24" in " ".join(monitor.report().split())


def test_a_start_that_is_exact_or_that_the_caller_moves_is_not_frozen():
    with kc.watch() as monitor:
        heat(12, T=np.full(N, 300.0))
        for time in range(1, 13):
            cg(HEAT, HEAT @ (time * MODE), x0=(time + 1e-7) * MODE)
            cg(aslinearoperator(HEAT), np.zeros(N), x0=np.zeros(N))
    assert not any(map(len, monitor.traces))
    assert not monitor.findings


@pytest.mark.parametrize(
    ("stiffness", "grows"), [(lambda t: t / 8, True), (lambda t: 0.1 if t < 13 else 3.0, False), (lambda t: 1.0, False)]
)
def test_only_steady_growth_is_noted(stiffness, grows):
    with kc.watch() as monitor:
        for time in range(1, 26):
            cg(EYE + stiffness(time) * L, np.arange(N, dtype=float))
    assert codes(monitor.findings) == [("growing_steps", "info")] * grows
    assert ("grow steadily" in monitor.report()) == grows


def test_the_history_outlives_the_runs_in_memory_and_in_files(tmp_path, monkeypatch):
    monkeypatch.setattr(history, "_BUDGETS", dict.fromkeys(history._BUDGETS, 20_000))
    b, steps, residuals = np.arange(N, dtype=float), [], []
    with kc.watch(stream=tmp_path / "live") as monitor:
        for time in range(1, 41):
            A, seen = HEAT + (time >= 25) * time / 10 * sparse.eye_array(N, k=1), []
            x, _ = cg(A, b, maxiter=20, callback=seen.append)
            steps.append(len(seen))
            residuals.append(np.linalg.norm(b - A @ x) / np.linalg.norm(b))
    monitor.save(tmp_path / "saved")
    for summary in (monitor._history().summary(), *(read_summary(tmp_path / name)[0] for name in ("live", "saved"))):
        (site,) = by_site(*summary)
        assert len(site.runs) < 15
        assert (site.count, site.series.first_bad) == (40, 25)
        assert site.series.column("mean_steps").tolist() == steps
        assert site.series.column("largest_residual") == pytest.approx(residuals, rel=1e-6)
        assert site.series.condition == max(np.nanmax(trace.condition) for trace in kc.load(tmp_path / "live"))
        report = report_runs(*summary)
        assert "faults in 16 of 40 runs" in report
        assert "first bad solve: number 25 at this call site" in report
    assert "first bad: 25" in monitor._repr_html_()
    assert len(kc.load(tmp_path / "live")) == 40

    lines = [json.loads(line) for line in (tmp_path / "saved").read_text().splitlines()]
    next(line for line in lines if "series" in line)["series"]["width"] = 0
    (tmp_path / "damaged").write_text("".join(json.dumps(line) + "\n" for line in lines))
    with pytest.raises(ValueError, match="damaged trace"):
        kc.load(tmp_path / "damaged")


def test_a_series_is_bounded_and_keeps_its_extremes_in_any_order():
    random = np.random.default_rng(0)
    steps = random.integers(10, 20, 3000)
    steps[1234] = 500
    one_each = [
        Series(solves=1, last=n + 1, stretches={n: Stretch(0, 1, int(steps[n]), 0, steps[n], steps[n])})
        for n in random.permutation(3000).tolist()
    ]
    series = total([total(one_each[:1000]), total(one_each[1000:])])
    assert MOST_STRETCHES / 2 < len(series.stretches) <= MOST_STRETCHES
    starts = np.arange(0, 3000, series.width)
    assert series.column("most_steps").tolist() == np.maximum.reduceat(steps, starts).tolist()
    assert (series.solves, series.whole.steps) == (3000, steps.sum())
    assert series.usual_steps == pytest.approx(14.5, abs=0.3)


def test_a_healthy_summary_has_no_flat_chart():
    with kc.watch() as monitor:
        for _ in range(12):
            cg(HEAT, np.arange(N, dtype=float))
    page = monitor._repr_html_()
    assert "|" not in monitor.report()
    assert [name for name in ("steps", "condition", "relative residual") if f'aria-label="{name}"' in page] == [
        "relative residual"
    ]
