"""What the pictures hold. Each is also rendered, since Matplotlib finds many faults only then."""

import io
import math
import subprocess
import sys

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.sparse.linalg import bicgstab, cg, eigs, eigsh, lsqr
from support import finding, plain_lanczos, random_array

import krylovcond as kc
from krylovcond.cli import main
from krylovcond.methods import gallery, gram_schmidt, lanczos


@pytest.fixture
def ax():
    axes = Figure().add_subplot()
    yield axes
    axes.figure.savefig(io.BytesIO(), format="png", dpi=40)


def strakos(steps=45, reorthogonalize="none", **options):
    monitor = kc.Monitor(**options)
    lanczos(gallery.strakos(), np.ones(48), steps, reorthogonalize=reorthogonalize, monitor=monitor)
    return monitor.trace


def drawn(ax):
    return dict(zip(*reversed(ax.get_legend_handles_labels()), strict=True))


def test_both_signals_their_limits_and_the_findings_are_drawn(ax):
    trace = strakos()
    assert trace.plot(ax) is ax
    assert ax.get_yscale() == "log"
    lines = drawn(ax)
    np.testing.assert_array_equal(lines["condition: lanczos"].get_xydata().T, [np.arange(1, 46), trace.condition])
    np.testing.assert_array_equal(lines["loss: lanczos"].get_ydata()[1:], trace.orthogonality_loss[1:])
    step = finding(trace, "orthogonality_lost").step
    assert lines["warning: orthogonality_lost"].get_xydata().tolist() == [[step, trace.orthogonality_loss[step - 1]]]
    assert {2.0**26, 2.0**-26} <= {line.get_ydata()[0] for line in ax.lines}


def test_runs_overlay_on_a_new_figure_in_colours_of_their_own():
    matplotlib.use("Agg")
    ax = strakos().plot()
    try:
        assert isinstance(ax, Axes)
        strakos(reorthogonalize="full").plot(ax=ax, label="full")
        colours = {label: line.get_color() for label, line in drawn(ax).items()}
        assert colours["loss: full"] == colours["condition: full"] != colours["condition: lanczos"]
        assert len(ax.texts) == 2
        assert [text.get_text() for text in ax.get_legend().get_texts()] == list(colours)
    finally:
        pyplot.close(ax.figure)


def test_restarts_are_marked(ax):
    monitor = kc.Monitor()
    monitor.solver(eigsh)(gallery.laplacian(20, 21), 2, v0=random_array(0, 420))
    marks = [segment[0, 0] for segment in drawn(monitor.trace.plot(ax))["restart"].get_segments()]
    assert marks == [np.count_nonzero(monitor.trace.cycle <= n) + 0.5 for n in range(monitor.trace.cycle[-1])]


@pytest.mark.parametrize(("alpha", "beta"), [(1.0, 0.0), (1e300, 1e-7), (math.nan, 1.0)])
def test_a_finding_off_the_scale_is_still_in_view(ax, alpha, beta):
    monitor = kc.Monitor()
    monitor.observe_lanczos(alpha, beta)
    fault = monitor.findings[0]
    mark = drawn(monitor.trace.plot(ax))[f"{fault.severity}: {fault.code}"]
    ax.figure.draw_without_rendering()
    assert ax.bbox.padded(1).contains(*mark.get_transform().transform(mark.get_xydata())[0])


def test_a_run_with_no_steps_gives_bare_axes(ax):
    monitor = kc.Monitor()
    monitor.solver(cg)(gallery.laplacian(10), np.zeros(10))
    assert not drawn(monitor.trace.plot(ax))
    for kind in ("ritz", "spectrum"):
        with pytest.raises(ValueError, match="no Ritz values"):
            monitor.trace.plot(ax, kind=kind)


@pytest.mark.parametrize("solver", [cg, bicgstab])
def test_the_relative_residual_is_drawn_against_the_tolerance(ax, solver):
    A, b, true = gallery.laplacian(9, 10), 1e3 * random_array(0, 90), []
    with kc.watch() as monitor:
        solver(A, b, rtol=1e-7, maxiter=12, callback=lambda x: true.append(np.linalg.norm(b - A @ x)))
    lines = drawn(monitor.trace.plot(ax))
    curve = lines[f"relative residual: {solver.__name__}"].get_ydata()
    np.testing.assert_allclose(curve, true / np.linalg.norm(b), rtol=1e-8)
    assert lines["info: out_of_iterations"].get_xydata().tolist() == [[12, curve[-1]]]
    assert "tolerance 1e-07" in [text.get_text() for text in ax.texts]
    assert (f"condition: {solver.__name__}" in lines) == (solver is cg)


def test_the_spectrum_of_a_converged_cg_has_the_operators_ends(ax):
    A = gallery.laplacian(20, 21)
    with kc.watch() as monitor:
        cg(A, random_array(0, 420), rtol=1e-12)
    values = drawn(monitor.trace.plot(ax, kind="spectrum"))["Ritz values: cg"].get_ydata()
    np.testing.assert_allclose(values[[0, -1]], np.linalg.eigvalsh(A.toarray())[[0, -1]], rtol=1e-6)
    assert ax.get_yscale() == "log"


def test_a_complex_spectrum_is_drawn_in_the_plane_with_the_wanted_values(ax):
    A = random_array(0, 60, 60, dtype=complex)
    with kc.watch() as monitor:
        eigs(A, 2, which="LR", v0=np.ones(60))
    rings = drawn(monitor.trace.plot(ax, kind="spectrum"))["wanted"].get_xydata() @ [1, 1j]
    np.testing.assert_allclose(rings, np.sort(np.linalg.eigvals(A))[:-3:-1], rtol=1e-9)


@pytest.mark.parametrize("kind", ["steps", "orthogonality", "ritz", "spectrum"])
@pytest.mark.slow
def test_a_label_stays_text(ax, kind):
    strakos(10, orthogonality="exact").plot(ax, kind=kind, label="_a $\\oops{$ \\$ \x1b")
    picture = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(picture, format="svg")
    assert r"_a $\oops{$ \$ \x1b</text>" in picture.getvalue()


def test_the_heat_map_is_the_gram_matrix(ax):
    V, monitor = plain_lanczos(gallery.strakos(), np.ones(48), 30)[0], kc.Monitor(orthogonality="exact")
    for j in range(1, 31):
        monitor.observe(V[:, :j], gallery.strakos() @ V[:, j - 1], window=2)
    (image,) = monitor.trace.plot(ax, kind="orthogonality").images
    expected = np.abs(V[:, :30].T @ V[:, :30] - np.eye(30))
    np.testing.assert_allclose(image.get_array(), expected, rtol=np.finfo("f").eps, atol=48 * np.finfo("d").eps)


def test_errors_name_what_to_change(ax):
    with pytest.raises(ValueError, match='orthogonality="exact"'):
        strakos().plot(ax, kind="orthogonality")
    with pytest.raises(ValueError, match="kind must be one of 'steps'"):
        strakos().plot(ax, kind="heat")
    with pytest.raises(TypeError, match="ax must be"):
        strakos().plot("picture.png")
    gram_schmidt(np.eye(3), monitor=(monitor := kc.Monitor()))
    with pytest.raises(ValueError, match="no projected matrix"):
        monitor.trace.plot(ax, kind="ritz")


def test_ghosts_are_marked_from_the_step_of_the_finding(ax):
    trace = strakos()
    steps, values = drawn(trace.plot(ax, kind="ritz"))["with ghost copies"].get_data()
    assert steps.min() == finding(trace, "ghost_eigenvalues").step
    assert values[steps == steps.min()] == pytest.approx([100, 100])


def test_an_orthogonal_basis_has_no_ghosts(ax):
    assert list(drawn(strakos(reorthogonalize="full").plot(ax, kind="ritz"))) == ["Ritz values: lanczos"]


@pytest.mark.parametrize("solver", [eigsh, eigs, lsqr])
def test_the_last_ritz_values_reach_the_largest_eigenvalue(ax, solver):
    with kc.watch() as monitor:
        solver(gallery.strakos(), **({"b": np.ones(48)} if solver is lsqr else {"k": 2, "ncv": 6, "v0": np.ones(48)}))
    steps, values = monitor.trace.plot(ax, kind="ritz").lines[0].get_data()
    assert values[steps == len(monitor.trace)].max() == pytest.approx(100)


def test_a_long_run_is_sampled_and_says_where_it_stops(ax):
    monitor = kc.Monitor(orthogonality="off")
    for alpha in random_array(0, 10_000):
        monitor.observe_lanczos(alpha, 1.0)
    assert len(set(monitor.trace.plot(ax, kind="ritz").lines[0].get_xdata())) < 20
    assert ax.get_xlabel() == "step (drawn up to 3000 of 10000)"


@pytest.mark.parametrize(("name", "start"), [("a.png", b"\x89PNG"), ("a.PDF", b"%PDF"), ("a.svg", b"<?xml")])
def test_the_command_writes_a_picture(tmp_path, name, start):
    strakos().save(tmp_path / "trace.jsonl")
    assert main(["report", str(tmp_path / "trace.jsonl"), "--plot", str(tmp_path / name)]) == 0
    assert (tmp_path / name).read_bytes().startswith(start)


@pytest.mark.parametrize(("name", "cause"), [("picture", "must end in .png"), ("a.png", "no steps to plot")])
def test_the_command_refuses_what_it_cannot_draw(tmp_path, capsys, name, cause):
    kc.Monitor().save(tmp_path / "trace.jsonl")
    assert main(["report", str(tmp_path / "trace.jsonl"), "--plot", str(tmp_path / name)]) == 2
    assert cause in capsys.readouterr().err


def test_without_matplotlib_the_error_says_what_to_install(tmp_path):
    strakos().save(tmp_path / "trace.jsonl")
    script = "import sys; sys.modules['matplotlib'] = None; from krylovcond.cli import main; sys.exit(main())"
    words = [sys.executable, "-c", script, "report", "trace.jsonl", "--html", "page.html", "--plot", "a.png"]
    done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1)
    assert "pip install matplotlib" in done.stderr
    assert (tmp_path / "page.html").exists()
