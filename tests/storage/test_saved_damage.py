"""Torn, damaged and foreign files: a clear error when they are read, and no surprise later."""

import json
import random

import pytest
from matplotlib.figure import Figure
from support import ROOT, command

import krylovcond as kc
from krylovcond.cli import main

pytestmark = pytest.mark.slow

SOUND = (ROOT / "tests" / "fixtures" / "version-1.jsonl").read_bytes()
LINES = SOUND.splitlines(keepends=True)
STRANGE = [None, True, -1, 0, 0.5, 7, 1e308, 10**400, "inf", "-inf", "x", [], [1], [[1]], [[1], [1, 2]], {}]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "trace.jsonl"


def test_a_torn_last_line_costs_a_warning(path):
    for cut in range(1, len(LINES[6]) - 1):
        path.write_bytes(b"".join(LINES[:6]) + LINES[6][:cut])
        with pytest.warns(UserWarning, match="line 7: the last line is cut off") as caught:
            assert len(kc.load(path)[0]) == 2
    assert caught[0].filename == __file__
    done = command("report", path)
    assert (done.returncode, len(done.stderr.splitlines())) == (0, 1)
    assert done.stderr.startswith("krylovcond: warning:")
    assert done.stdout.startswith("WARNING: small_angle")


def test_a_run_that_lacks_its_end_has_no_outcome(path):
    path.write_bytes(SOUND)
    kc.load(path)[2].save(path)
    path.write_bytes(b"".join(path.read_bytes().splitlines(keepends=True)[:3]))
    assert kc.load(path)[0].report().startswith("UNFINISHED")


def test_harmless_changes_are_accepted(path):
    repeated_step = b"".join([*LINES[:3], *LINES[2:]])
    edited = repeated_step.replace(b"\n", b"\r\n\r\n").replace(b'"kind"', b'"extra":1,"kind"')
    path.write_bytes(b"\xef\xbb\xbf" + edited)
    assert [len(trace) for trace in kc.load(path)] == [3, 2, 4, 2]


def test_a_newer_version_is_refused_by_name(path):
    path.write_bytes(SOUND.replace(b'"version":1', b'"version":3'))
    with pytest.raises(ValueError, match=r"trace\.jsonl' has trace format version 3.*up to version 2.*Upgrade"):
        kc.load(path)


DAMAGED = {
    "it is empty": b"",
    "not a trace header": b"\x80\x04\x95 pickled",
    "line 3: damaged trace: it is not JSON": b"".join([*LINES[:2], LINES[2][:40], *LINES[3:]]),
    "run 0 was never declared": b"".join([LINES[0], *LINES[2:]]),
    "expected step 1, found 2": b"".join([*LINES[:2], *LINES[4:]]),
    "not a JSON object": LINES[0] + b"[]\n",
    "line 2: damaged trace": LINES[0] + b"[" * 100_000 + b"\n" + LINES[1],
    "'kappa' is missing": SOUND.replace(b'"kappa"', b'"cappa"'),
    r"unknown dtype '\x1b'": SOUND.replace(b"float64", rb"\u001b"),
    "expected a number, found 'big'": SOUND.replace(b"1.25", b'"big"'),
    "warn_above must be positive": SOUND.replace(b'"warn_above":null', b'"warn_above":0'),
    "head is not a projected matrix": SOUND.replace(b'"head":[', b'"head":[[1,2],'),
    "run 0 goes on after its end": SOUND + LINES[2],
    "no solver could have given": b"".join(LINES[:5]).replace(b'"csc_theta":707106781.1865475', b'"csc_theta":0'),
}


@pytest.mark.parametrize("cause", DAMAGED)
def test_damage_is_one_line_and_status_2(path, capsys, cause):
    path.write_bytes(DAMAGED[cause])
    assert main(["report", str(path)]) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert cause in err
    assert path.name in err


def test_a_missing_file_is_status_2(path, capsys):
    assert main(["report", str(path)]) == 2
    assert "No such file" in capsys.readouterr().err


def slots(value):
    for key, item in value.items() if isinstance(value, dict) else enumerate(value):
        yield value, key
        if isinstance(item, dict | list):
            yield from slots(item)


@pytest.mark.parametrize("ended", [True, False])
def test_whatever_loads_can_be_reported_plotted_and_saved(path, ended):
    chance, loaded = random.Random(0), 0
    for _ in range(120):
        lines = [line for line in map(json.loads, LINES) if ended or line.get("kind") != "end"]
        run = chance.randrange(4)
        lines = [lines[0], *(line for line in lines if line.get("run") == run)]
        holder, key = chance.choice(list(slots(chance.choice(lines[1:]))))
        holder[key] = chance.choice(STRANGE)
        path.write_text("\n".join(map(json.dumps, lines)))
        status = main(["report", str(path), "--html", str(path.with_suffix(".html"))])
        assert status in (0, 2)
        for trace in kc.load(path) if status == 0 else ():
            loaded += 1
            trace.save(path)
            trace.plot(Figure().add_subplot())
            for kind in ("ritz", "orthogonality"):
                try:
                    trace.plot(Figure().add_subplot(), kind=kind)
                except ValueError as error:
                    if not str(error).startswith("this "):  # not one of the two refusals
                        raise
    assert loaded > 20
