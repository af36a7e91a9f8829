"""The file of accepted findings and usual steps. docs/reference/trace-format.md specifies it."""

import os
import re
from dataclasses import dataclass, field
from typing import NamedTuple

from ..diagnosis.thresholds import ALLOWED_GROWTH
from .replacing import replace_file

VERSION = 1
_HEADER = re.compile(r"^krylovcond baseline, version (\d{1,9})$", re.MULTILINE)
_FACTOR = re.compile(r"steps may grow by a factor of (\S+)")
_ENTRY = re.compile(r"(.+)::(\S+) +(.+?) +(?:(warning|error) +(\S+)|steps((?: +\d{1,15})+))")


class Key(NamedTuple):
    path: str
    function: str
    solver: str

    def __str__(self) -> str:
        return f"{self.path}::{self.function} {self.solver}"


@dataclass
class Baseline:
    findings: dict[tuple[Key, str], str] = field(default_factory=dict)  # the severity of each code
    steps: dict[Key, list[int]] = field(default_factory=dict)  # of each line of the function, the largest first
    factor: float = ALLOWED_GROWTH

    def entries(self) -> list[str]:
        lines = [f"{key} {severity} {code}" for (key, code), severity in self.findings.items()]
        return sorted(lines + [f"{key} steps {' '.join(map(str, steps))}" for key, steps in self.steps.items()])


def write_baseline(path: str, baseline: Baseline) -> None:
    head = [f"krylovcond baseline, version {VERSION}", f"steps may grow by a factor of {baseline.factor:g}", ""]
    replace_file(path, ["".join(f"{line}\n" for line in [*head, *baseline.entries()]).encode()])


def read_baseline(path: str, *, to_replace: bool = False) -> Baseline:
    """A file that is about ``to_replace`` may be missing, empty or damaged, as by a merge, but not of another kind."""
    baseline = Baseline()
    if to_replace and not (os.path.isfile(path) and os.path.getsize(path)):
        return baseline
    with open(path, encoding="utf-8-sig", errors="replace") as file:
        start = file.read(4096)
        if (header := _HEADER.search(start)) is None:
            sequel = ", so it is not overwritten" * to_replace
            raise ValueError(f"{path!a} is not a krylovcond baseline{sequel}: it does not begin with the header")
        if int(header[1]) > VERSION:
            raise ValueError(
                f"{path!a} has baseline version {header[1]}, and this krylovcond reads up to version {VERSION}. "
                "Upgrade krylovcond."
            )
        lines = (start + file.read()).split("\n")
    for number, line in enumerate(lines, start=1):
        try:
            _absorb(line.strip(), baseline)
        except ValueError as error:
            if not to_replace:
                raise ValueError(f"{path!a}, line {number}: damaged baseline: {error}") from None
    return baseline


def _absorb(line: str, baseline: Baseline) -> None:
    if not line or line.startswith("#") or _HEADER.match(line):
        return
    if match := _FACTOR.fullmatch(line):
        if not (factor := float(match[1])) >= 1:
            raise ValueError("the factor must be at least 1")
        baseline.factor = factor
    elif match := _ENTRY.fullmatch(line):
        key = Key(*match.group(1, 2, 3))
        if match[4]:
            baseline.findings[key, match[5]] = match[4]
        else:
            baseline.steps[key] = sorted(map(int, match[6].split()), reverse=True)
    else:
        raise ValueError(
            f"expected PATH::FUNCTION SOLVER and then `warning CODE`, `error CODE` or `steps N`, found {line!a:.80}"
        )
