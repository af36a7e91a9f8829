"""Whatever a release offered still works, and whatever it saved still opens whole."""

import json
from pathlib import Path

import pytest
import surface
from support import codes, command

import krylovcond as kc
from krylovcond.cli import main
from krylovcond.storage.baseline import read_baseline

RELEASES = sorted(Path(__file__).parent.glob("released-*"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)


def recorded(release, name):
    return json.loads((release / f"{name}.json").read_text())


def accepts_every_call(new, old):
    """Old parameters keep their places, kinds and defaults, and new ones may be left out."""
    placed = [parameter for parameter in old if parameter[1].startswith("POSITIONAL")]
    added = [parameter for parameter in new if parameter not in old]
    optional = all(default is not None or kind.startswith("VAR") for _, kind, default in added)
    return new[: len(placed)] == placed and all(parameter in new for parameter in old) and optional


def test_a_broken_signature_is_seen():
    old = surface.parameters(lambda a, b=1, *, c=2: None)
    broken = [lambda b, a=1, *, c=2: 0, lambda a, b=2, *, c=2: 0, lambda a, b=1: 0, lambda a, b=1, *, c=2, d: 0]
    assert not any(accepts_every_call(surface.parameters(function), old) for function in broken)
    assert accepts_every_call(surface.parameters(lambda a, b=1, e=0, *, c=2, d=3: None), old)


@each_release
def test_every_name_takes_the_calls_that_it_took(release):
    now = surface.names()
    for name, old in recorded(release, "surface")["names"].items():
        assert name in now
        assert old is None or accepts_every_call(now[name], old), name


@each_release
@pytest.mark.slow
def test_every_flag_status_and_json_key_stays(release, tmp_path):
    old, flags = recorded(release, "surface"), surface.flags()
    surface.prepare(tmp_path)
    assert {name: set(known) - set(flags[name]) for name, known in old["flags"].items()} == {n: set() for n in flags}
    assert set(old["json"]) <= set(surface.json_keys(tmp_path))
    assert old["statuses"].items() <= surface.statuses(tmp_path).items()


@each_release
@pytest.mark.parametrize("name", ["saved.jsonl", "streamed.jsonl"])
@pytest.mark.slow
def test_its_traces_open_whole_and_lose_nothing_when_saved_again(release, name, tmp_path):
    for trace, expected in zip(kc.load(release / name), recorded(release, "traces"), strict=True):
        trace.save(tmp_path / "again")
        for copy in (trace, *kc.load(tmp_path / "again")):
            shown = surface.contents(copy)
            assert {key: shown[key] for key in expected} == expected
    assert command("report", release / name, "--html", tmp_path / "page.html").returncode == 0


def test_a_trace_with_names_that_are_not_known_loads_reports_and_keeps_them(tmp_path):
    lines = [json.loads(line) for line in (RELEASES[0] / "saved.jsonl").read_text().splitlines()]
    lines = [line for line in lines if line.get("kind") != "end"]  # so that the rules have to judge it
    for line in lines:
        if line.get("kind") == "run":
            line["solver"] = "idrs"
            line["settings"] |= {"s": 4, "ncv": "many"}
            line["evidence"]["shadow"] = [1, 0.5]
    (tmp_path / "trace").write_text("".join(f"{json.dumps(line)}\n" for line in lines))
    traces = kc.load(tmp_path / "trace")
    assert all("idrs" in trace.report() for trace in traces)
    assert "not_hermitian" in codes(traces[9])
    traces[0].save(tmp_path / "again")
    run = json.loads((tmp_path / "again").read_text().splitlines()[1])
    assert (run["settings"], run["evidence"]) == (lines[1]["settings"], lines[1]["evidence"])


def test_a_baseline_of_version_1_opens_whole(tmp_path):
    sample = Path(__file__).parent / "baselines" / "version-1.txt"
    step = "flow/pressure solve.py", "Solver.step", "cg"
    baseline = read_baseline(str(sample))
    assert (baseline.factor, baseline.steps) == (2, {step: [41, 12]})
    assert baseline.findings == {
        (step, "not_converged"): "warning",
        (("tests/test_é.py", "<module>", "minres"), "not_hermitian"): "error",
        (("tests/test_é.py", "?", "gmres"), "stagnation"): "warning",
    }


@each_release
def test_its_traces_pass_their_own_baseline(release, tmp_path):
    def status(*flags):
        return main(["report", str(release / "saved.jsonl"), *map(str, flags)])

    baseline = tmp_path / "baseline"
    assert [status("--strict"), status("--write-baseline", baseline), status("--baseline", baseline)] == [1, 0, 0]
