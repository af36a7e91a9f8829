"""The HTML page and the notebook fragments."""

import re
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pytest
from scipy.sparse.linalg import bicgstab, cg, eigs, eigsh, gmres, lsqr
from support import finding, random_array

import krylovcond as kc
from krylovcond.cli import main
from krylovcond.methods import gallery, lanczos
from krylovcond.records import Finding
from krylovcond.report.page import html_page

MARKUP = '</title></style><script>alert(1)</script><img src=x onerror="y">&amp;'


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.attributes, self.text, self.unclosed = [], set(), "", []
        self.links, self.ids = [], []
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes.update(name for name, _ in attributes)
        self.links += [value for name, value in attributes if name == "href"]
        self.ids += [value for name, value in attributes if name == "id"]
        if tag not in ("meta", "br"):
            self.unclosed.append(tag)

    def handle_endtag(self, tag):
        assert self.unclosed.pop() == tag

    def handle_data(self, text):
        self.text += text


@pytest.fixture
def monitor():
    with kc.watch() as monitor:
        lanczos(gallery.strakos(), np.ones(48), 40, monitor=monitor)
        bicgstab(gallery.laplacian(10), np.ones(10))
        for _ in range(60):
            cg(gallery.laplacian(10), np.ones(10))
    return monitor


def test_a_notebook_gets_the_findings_and_the_charts(monitor):
    trace = monitor.traces[0]
    page = Page(trace._repr_html_())
    assert (page.unclosed, page.tags.count("svg"), page.tags.count("figcaption")) == ([], 3, 3)
    assert all(finding.message in page.text and finding.remedy in page.text for finding in trace.findings)


def test_a_monitor_shows_the_worst_run_of_each_site(monitor):
    page = Page(monitor._repr_html_())
    assert (page.unclosed, page.tags.count("details")) == ([], 3)
    assert "faults in 1 of 62 runs" in page.text
    assert "No runs were recorded." in kc.Monitor()._repr_html_()


def test_the_page_is_self_contained_and_keeps_outside_text_as_text(monitor, tmp_path):
    record = monitor.traces[0]._record
    record.label = record.call_site = record.origin = record.detail = record.solver = MARKUP + "\udcff"
    record.findings = [Finding(MARKUP, "error", 3, MARKUP, MARKUP)]
    monitor.save(tmp_path / "a&lt;b.jsonl")
    assert main(["report", str(tmp_path / "a&lt;b.jsonl"), "--html", str(tmp_path / "page.html")]) == 0
    source = (tmp_path / "page.html").read_text("utf-8")
    page = Page(source)
    assert not page.unclosed
    assert MARKUP in page.text
    assert "krylovcond: a&lt;b.jsonl" in page.text
    assert not {"script", "img", "link", "iframe"} & set(page.tags)
    assert not {"src", "onerror"} & page.attributes
    assert set(page.links) <= {f"#{name}" for name in page.ids}
    assert "url(" not in source


def test_an_output_may_not_overwrite_the_trace(monitor, tmp_path, capsys):
    monitor.save(path := str(tmp_path / "trace.jsonl"))
    assert main(["report", path, "--html", path]) == 2
    assert "would overwrite the trace" in capsys.readouterr().err
    assert len(kc.load(path)) == 62


def test_html_never_loads_matplotlib_and_a_monitor_loads_no_html():
    script = """
import sys, krylovcond as kc
monitor = kc.Monitor()
monitor.observe_lanczos(2.0, 1.0)
assert "krylovcond.report.page" not in sys.modules
import krylovcond.cli, krylovcond.testing
assert "<svg" in monitor._repr_html_() and "matplotlib" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def charts(trace):
    return dict(re.findall(r'<figure><svg [^>]*aria-label="(.*?)">(.*?)</figure>', trace._repr_html_()))


def points(chart, style="kc-curve"):
    path = re.search(rf'class="{style}" d="(.*?)"', chart)[1]
    return np.array(re.findall(r"[ML]([\d.]+) ([\d.]+)", path), float)


def reading(chart, place, *, upright):
    """The value that a reader would find at a position, going by the numbers on the axis."""
    anchor = "end" if upright else "middle"
    ticks = re.findall(rf'<text x="([\d.]+)" y="([\d.]+)" text-anchor="{anchor}">([-\de,]+)</text>(?!</g>)', chart)
    places = [float(y) - 4 if upright else float(x) for x, y, _ in ticks]  # the baseline is below the middle
    values = np.array([float(text.replace(",", "")) for *_, text in ticks])
    value = np.polyval(np.polyfit(places, np.log10(values) if upright else values, 1), place)
    return 10**value if upright else value


def test_the_page_leads_from_the_summary_to_each_of_thirty_runs():
    with kc.watch() as monitor:
        for n in range(1, 16):
            cg(gallery.laplacian(40), random_array(n, 40), maxiter=3 * n)
            gmres(gallery.laplacian(8), random_array(n, 8))
    page = Page(html_page([trace._record for trace in monitor.traces], {}, "thirty"))
    assert not page.unclosed
    assert sorted(page.ids) == sorted(["top", *(f"run-{n}" for n in range(1, 31))])
    assert set(page.links) == {f"#{name}" for name in page.ids}
    assert not Page(monitor._repr_html_()).ids


def test_the_residual_chart_reads_as_the_true_residuals():
    A, b, true = gallery.laplacian(9, 10), 1e3 * random_array(0, 90), []
    with kc.watch() as monitor:
        cg(A, b, rtol=1e-7, callback=lambda x: true.append(np.linalg.norm(b - A @ x) / np.linalg.norm(b)))
    chart = charts(monitor.trace)["relative residual"]
    x, y = points(chart).T
    np.testing.assert_allclose(reading(chart, x, upright=False), np.arange(1, len(true) + 1), atol=0.05)
    np.testing.assert_allclose(reading(chart, y, upright=True), true, rtol=0.03)  # a tenth of a pixel is 1%
    assert reading(chart, points(chart, "kc-limit")[0, 1], upright=True) == pytest.approx(1e-7, rel=0.03)


def test_a_least_squares_residual_has_no_goal():
    with kc.watch() as monitor:
        lsqr(random_array(0, 60, 20), random_array(1, 60))
    chart = charts(monitor.trace)["relative residual"]
    assert "kc-limit" not in chart
    assert re.search(r'class="kc-curve" d="M[^M"]*"', chart)
    assert "tolerance" not in monitor.trace.report()


def test_each_marker_is_at_the_step_that_its_text_names(monitor):
    trace = monitor.traces[0]
    chart = charts(trace)["loss of orthogonality"]
    marks = dict(re.findall(r'<title>(\w+) at step \d+</title><circle cx="([\d.]+)"', chart))
    read = {code: round(reading(chart, float(x), upright=False)) for code, x in marks.items()}
    assert read == {"orthogonality_lost": finding(trace, "orthogonality_lost").step, "ghost_eigenvalues": 40}
    assert all(f"tep {read[each.code]}" in each.message for each in trace.findings)


@pytest.mark.parametrize("solver", [eigsh, eigs])
def test_an_eigensolve_shows_each_wanted_value_and_the_spectrum(solver):
    with kc.watch() as monitor:
        solver(gallery.laplacian(12, 13), 3, tol=1e-6, v0=random_array(0, 156))
    drawn = charts(monitor.trace)
    assert list(drawn) == ["residual estimate", "wanted Ritz values", "condition", "loss of orthogonality", "spectrum"]
    estimates = drawn["residual estimate"]
    assert estimates.count("kc-thin") == drawn["wanted Ritz values"].count("kc-curve") == 3
    first, *_, last = reading(estimates, points(estimates)[:, 1], upright=True)
    assert last < 1.1e-6 < first
