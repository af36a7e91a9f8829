"""Run a Krylov method on the matrix in a file, or repeat a saved solve. If it goes wrong, look for a cure."""

import argparse
import ast
import dataclasses
import json
import math
import shlex
import sys
from time import monotonic
from typing import Any

import numpy as np

from ..matrices.reader import FORMATS
from ..records.text import inert
from ..report.terminal import print_report
from ..report.words import counted
from ..storage.cases import is_case
from ..storage.encoding import encode
from ..storage.header import is_trace
from ..trace import Trace
from .cure import rerun
from .experiment import EIGENSOLVERS, LINEAR_SOLVERS, Experiment, problems
from .fitting import linear_fit, spectral_line
from .portrait import paragraph, portrait
from .problem import Problem, is_hermitian, read_problem
from .remedies import reword
from .survey import survey

_INTERRUPTED = 130  # as a shell reports Ctrl-C
_SECONDS, _SECONDS_PER_ENTRY = 8.0, 2e-5
_EXPECTED = {
    "lanczos": "plain Lanczos, which is expected to lose orthogonality once an eigenvalue converges. That is a fact "
    "about the method, and no fault in the matrix. Library solvers guard against it: try --solver eigsh.",
    "arnoldi": "plain Arnoldi, with one pass of Gram-Schmidt, which is expected to lose orthogonality at small angles. "
    "Library solvers guard against it: try --solver eigs or --solver gmres.",
    "gram-schmidt": "one pass of modified Gram-Schmidt on the first columns. It is expected to lose orthogonality "
    "where they are nearly dependent. Library solvers guard against it: try --solver lsqr or --solver svds.",
}


def _count(text: str, least: int = 1) -> int:
    if not text.isdecimal() or int(text) < least:
        raise argparse.ArgumentTypeError(f"expected a whole number of at least {least}, got {text!a}")
    return int(text)


def _shift(text: str) -> complex:
    try:
        value = complex(text)
    except ValueError:
        value = complex("nan")
    if not np.isfinite(value):
        raise argparse.ArgumentTypeError(f"expected a finite number such as 2.5 or 1+2j, got {text!a}")
    return value if value.imag else value.real


def _seconds(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not value > 0:
        raise argparse.ArgumentTypeError(f"expected a positive number or inf, got {text!a}")
    return value


def _option(text: str) -> tuple[str, Any]:
    name, _, spelled = text.partition("=")
    if not name.isidentifier() or not spelled:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, such as restart=100, got {text!a}")
    try:
        return name, ast.literal_eval(spelled)
    except (ValueError, TypeError, SyntaxError, RecursionError):
        return name, spelled


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "file",
        metavar="FILE[:NAME]",
        help="a saved case, or Matrix Market, Harwell-Boeing, NumPy, MATLAB, PETSc, CSV, ...",
    )
    add("--name", help="the variable or member to read, if the file holds several")
    add("--format", choices=FORMATS, metavar="FORMAT", help=f"how to read a file with no header: {', '.join(FORMATS)}")
    add("--symmetric", action="store_true", help="the file holds one triangle, so mirror it")
    what = parser.add_mutually_exclusive_group()
    what.add_argument("--method", choices=tuple(_EXPECTED), help="the textbook method to run (default: one that fits)")
    what.add_argument("--solver", choices=EIGENSOLVERS + LINEAR_SOLVERS, help="run this SciPy solver instead")
    add(
        "--reorthogonalize",
        choices=("none", "guided", "full"),
        default="none",
        help="which new vectors a --method reorthogonalizes: none (default), those at risk, or all",
    )
    add("--option", type=_option, action="append", metavar="NAME=VALUE", help="a keyword for the --solver; repeatable")
    add("--steps", type=_count, metavar="N", help="how many steps to take (default: 100, or all of a --solver's)")
    add(
        "--seconds",
        type=_seconds,
        metavar="S",
        help="the time for a solver and the search for a cure (default: 8, more for a large matrix; 10 for a case)",
    )
    add("--mass", metavar="FILE[:NAME]", help="the mass matrix M of A x = lambda M x, which is also the inner product")
    add("--sigma", type=_shift, help="look for eigenvalues near this value, by shift and invert")
    add("--subtract", type=_shift, default=0.0, metavar="S", help="work on A - S M in place of A")
    add("--start", default="random", metavar="random|ones|FILE[:NAME]", help="the start vector or right-hand side")
    add(
        "--dtype",
        choices=("float32", "float64", "complex64", "complex128"),
        help="the precision to work in (default: the file's)",
    )
    add("--seed", type=lambda text: _count(text, 0), default=0, help="the seed of a random start vector (default: 0)")
    add("-o", "--output", metavar="TRACE", help="save the run's trace in this file")
    add("--json", action="store_true", help="print JSON instead of text")
    add("--strict", action="store_true", help="exit with status 1 if there is a warning or an error")


def execute(options: argparse.Namespace) -> int:
    """The members of the JSON are a promise, so add to them but never rename.

    matrix
        form, notes, shape, entries, dtype, symmetry, asymmetry, triangle, empty_rows, empty_columns, row_scaling,
        column_scaling, eigenvalues and singular_values (the two ends), condition, definiteness, singular,
        lanczos_steps (0 for a dense decomposition), settled, linear_solver, eigensolver
    traces
        One trace: method, solver, size, dtype, outcome, estimator, timed_out, findings, and the columns of to_dict()
    rerun
        null, or code, change, cured, remaining, residual and command
    """
    output: dict[str, Any] = {"matrix": None, "traces": [], "rerun": None, "interrupted": False}
    try:
        status = _check(options, output)
    except KeyboardInterrupt:
        status = _INTERRUPTED
    output["interrupted"] = status == _INTERRUPTED
    if options.json:
        print(json.dumps(encode(output), allow_nan=False))
    if output["interrupted"]:
        print("krylovcond: interrupted", file=sys.stderr)
    return status


def _check(options: argparse.Namespace, output: dict[str, Any]) -> int:
    """Print each part, or add it to ``output``, as soon as it is known."""

    def say(text: str) -> None:
        if not options.json:
            print_report(text, sys.stdout)

    if is_trace(options.file):
        raise ValueError(f"{options.file!a} is a trace, which holds no matrix. Read it with krylovcond report.")
    if is_case(options.file):
        from .case import check_case

        trace, output["case"] = check_case(options, say)
        output["traces"].append(_as_json(trace) | {"timed_out": trace.outcome == "stopped"})
        faulty = any(finding.severity != "info" for finding in trace.findings)
        return _INTERRUPTED if output["case"]["interrupted"] else int(options.strict and faulty)
    problem = read_problem(options)
    experiment = _set_up(problem, options)
    facts, mass_facts = survey(experiment.matrix), problem.mass and survey(problem.mass.matrix)
    fit, spectral = linear_fit(experiment.matrix, facts), spectral_line(experiment.matrix, experiment.mass, facts)
    reading = problem.A.reading
    output["matrix"] = {"form": reading.form, "notes": list(reading.notes), **dataclasses.asdict(facts)}
    output["matrix"] |= {"linear_solver": fit.line, "eigensolver": spectral}
    say(f"{portrait(problem, facts, mass_facts, fit, spectral)}\n\n{paragraph(_introduction(experiment))}\n")

    bounded = experiment.solver is not None and experiment.steps is None
    allowed = _SECONDS + _SECONDS_PER_ENTRY * (facts.entries + 10 * max(facts.shape))
    seconds, began = options.seconds or (allowed if bounded else math.inf), monotonic()
    result = experiment.run_in_time(seconds, for_heat_map=bool(options.output))
    trace = result.trace
    trace._record.label = options.file
    trace._record.call_site = trace._record.origin = trace._record.scope = None
    reword(trace, experiment, fit.line, spectral)
    if options.output:
        trace.save(options.output)
    output["traces"].append(_as_json(trace) | {"timed_out": result.timed_out})
    say(trace.report())
    if result.interrupted:
        return _INTERRUPTED
    if result.timed_out:
        say(f"\nTo save time, check cut this run short at {counted(len(trace), 'step')}. --seconds allows more.")

    again = rerun(experiment, trace, began + seconds)
    if again is not None:
        command = None if again.flags is None else _command(options, again.flags)
        shown = ("code", "change", "cured", "remaining", "residual")
        output["rerun"] = {key: getattr(again, key) for key in shown} | {"command": command}
        say(f"\n{again.text}" + (f"\nTo see that run: {inert(command, ascii_only=True)}" if command else ""))
    elif problems(trace):
        say("\nNo rerun: this remedy needs a change that only you can make.")
    return _INTERRUPTED if again and again.interrupted else int(options.strict and bool(problems(trace)))


def _set_up(problem: Problem, options: argparse.Namespace) -> Experiment:
    matrix, mass = problem.A.matrix, problem.mass and problem.mass.matrix
    rows, columns = matrix.shape
    hermitian = is_hermitian(matrix) and not any(isinstance(s, complex) for s in (options.sigma, options.subtract))
    method = options.method or ("lanczos" if hermitian else "arnoldi" if rows == columns else "gram-schmidt")
    what = options.solver or method
    if rows != columns and what not in ("gram-schmidt", "svds", "lsqr", "lsmr"):
        raise ValueError(f"{what} needs a square matrix, and {options.file!a} is {rows} x {columns}")
    for flag, given in (("--sigma", options.sigma is not None), ("--subtract", options.subtract)):
        if given and what not in ("lanczos", "arnoldi", "eigsh", "eigs"):
            raise ValueError(f"{flag} is for lanczos, arnoldi, eigsh and eigs, not {what}")
    if mass is not None and what in (*LINEAR_SOLVERS, "svds"):
        raise ValueError(f"--mass does not apply to {what}")
    if options.option and options.solver is None:
        raise ValueError("--option is for a --solver")
    if options.reorthogonalize != "none" and options.solver is not None:
        raise ValueError(f"--reorthogonalize is for a --method, not for {what}")
    return Experiment(
        matrix,
        problem.start,
        method,
        options.seed,
        options.steps,
        options.solver,
        mass,
        options.sigma,
        options.reorthogonalize,
        options.subtract,
        dict(options.option or ()),
    )


def _introduction(experiment: Experiment) -> str:
    if experiment.solver is not None:
        return f"The monitored run is SciPy's {experiment.solver}, with its answer checked."
    if experiment.reorthogonalize != "none":
        return (
            f"The monitored run is {experiment.method.title()}, with {experiment.reorthogonalize} reorthogonalization."
        )
    return f"The monitored run is {_EXPECTED[experiment.method]}"


def _command(options: argparse.Namespace, flags: list[str]) -> str:
    defaults: dict[str, Any] = {"name": None, "format": None, "mass": None, "sigma": None, "dtype": None, "seed": 0}
    defaults |= {} if "--start random" in flags else {"start": "random"}
    given = [f"--{name}={value}" for name in defaults if (value := getattr(options, name)) != defaults[name]]
    file = f"./{options.file}" if options.file.startswith("-") else options.file
    return " ".join([shlex.join(["krylovcond", "check", file, *given, *["--symmetric"] * options.symmetric]), *flags])


def _as_json(trace: Trace) -> dict[str, Any]:
    facts = {name: getattr(trace, name) for name in ("method", "solver", "size", "dtype", "outcome", "estimator")}
    return {
        **facts,
        **trace.to_dict(),
        "findings": [dataclasses.asdict(finding) for finding in trace.findings],
    }
