"""The HTML page and the notebook fragments."""

import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pytest
from scipy.sparse.linalg import bicgstab, cg

import krylovcond as kc
from krylovcond.cli import main
from krylovcond.methods import gallery, lanczos
from krylovcond.records import Finding

MARKUP = '</title></style><script>alert(1)</script><img src=x onerror="y">&amp;'


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.attributes, self.text, self.unclosed = [], set(), "", []
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes.update(name for name, _ in attributes)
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


def test_a_notebook_gets_the_findings_and_two_charts(monitor):
    trace = monitor.traces[0]
    page = Page(trace._repr_html_())
    assert (page.unclosed, page.tags.count("svg")) == ([], 2)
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
    assert not {"src", "href", "onerror"} & page.attributes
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
