"""`check` on a saved case: repeat the solve, and look for its cure."""

import argparse
import dataclasses
from collections.abc import Callable
from typing import Any

from ..records.case import Case
from ..report.text import wrap
from ..storage.cases import read_case
from ..trace import Trace
from .replay import ScipyReplay

_SECONDS = 10.0
_TIME_TO_REPEAT = 6  # times the time for a cure, since the finding may show only at the end of a long solve
_FOR_A_MATRIX = (
    "name",
    "format",
    "symmetric",
    "method",
    "solver",
    "option",
    "steps",
    "mass",
    "sigma",
    "subtract",
    "dtype",
    "seed",
)


def check_case(options: argparse.Namespace, say: Callable[[str], None]) -> tuple[Trace, dict[str, Any]]:
    """Return the trace of the repeated solve, and what the JSON output says of the case."""
    unwanted = [name for name in _FOR_A_MATRIX if getattr(options, name)]
    unwanted += [
        name
        for name, default in (("start", "random"), ("reorthogonalize", "none"))
        if getattr(options, name) != default
    ]
    if unwanted:
        raise ValueError(
            f"--{unwanted[0]} is for a matrix file, and {options.file!a} is a saved case with its own call"
        )
    case, seconds = read_case(options.file), options.seconds or _SECONDS
    if case.solver.startswith(("ksp", "eps")):
        from .petsc_replay import PetscReplay

        replay: ScipyReplay | PetscReplay = PetscReplay(case)
    else:
        replay = ScipyReplay(case)
    say(_paragraph(_introduction(case)) + "\n")
    trace = replay.repeat(_TIME_TO_REPEAT * seconds)
    trace._record.call_site, trace._record.origin, trace._record.scope = case.call_site, case.origin, None
    if options.output:
        trace.save(options.output)
    say(trace.report())
    facts = {name: getattr(case, name) for name in ("solver", "call_site", "origin", "outcome", "codes", "omitted")}
    if trace.outcome == "stopped":
        say("\nTo save time, check cut this solve short. --seconds allows more.")
    elif missing := [code for code in case.codes if code not in {finding.code for finding in trace.findings}]:
        say("\n" + _paragraph(f"The job also found {', '.join(missing)}, which did not come up again here."))
    trials = replay.cure(trace.findings, seconds)
    say(f"\n{trials}")
    shown = [{key: each for key, each in dataclasses.asdict(trial).items() if key[0] != "_"} for trial in trials]
    return trace, facts | {"trials": shown, "interrupted": trials.interrupted}


def _introduction(case: Case) -> str:
    place = case.origin or case.call_site
    text = f"This repeats a call of {case.solver}{f' from {place}' * bool(place)}. In its job the outcome was: "
    text += f"{case.outcome}{f', with {_listed(case.codes)}' * bool(case.codes)}."
    if case.assembled:
        text += f" Operators were saved as matrices ({_listed(case.assembled)}), so rounding may differ."
    return text + "".join(f" It is not quite the same call: {reason}." for reason in case.omitted)


def _listed(words: list[str]) -> str:
    return ", ".join(words)


def _paragraph(text: str) -> str:
    return "\n".join(wrap(text, hanging=0))
