"""The first screen of `check`, which is about the matrix."""

import textwrap
from collections.abc import Iterator

from scipy.sparse import issparse

from ..records.text import inert
from ..report.text import WIDTH
from ..report.words import counted, figure
from .fitting import Fit
from .problem import Problem, Source
from .survey import Survey

_BADLY_SCALED = 1e4
_NEARLY = 1e-4


def paragraph(text: str, indent: str = "") -> str:
    safe = inert(text, ascii_only=True)
    return textwrap.fill(safe, WIDTH, subsequent_indent=indent, break_on_hyphens=False, break_long_words=False)


def portrait(problem: Problem, facts: Survey, mass_facts: Survey | None, fit: Fit, spectral_line: str) -> str:
    sentences = [*_how_read(problem.A, facts), _structure(facts), _spectrum(facts), *_flaws(facts)]
    if problem.mass and mass_facts:
        sentences += [*_how_read(problem.mass, mass_facts), f"Mass matrix: {_spectrum(mass_facts)}"]
    lines = [paragraph(sentence, "  ") for sentence in sentences]
    code = [
        "import krylovcond, scipy.sparse.linalg as sla, scipy",
        *_loading("A", problem.A),
        *(_loading("M", problem.mass) if problem.mass else ()),
        spectral_line,
        fit.line,
    ]
    return "\n".join(
        [*lines, "", "SciPy solvers that fit:", *(f"  {line}" for line in code), paragraph(_trial(facts, fit))]
    )


def _how_read(source: Source, facts: Survey) -> Iterator[str]:
    yield " ".join([f"Read {source.path!a} as {source.reading.form}.", *source.reading.notes])
    if source.mirror:
        yield f"Its one triangle was mirrored{', with conjugation' * ('conj' in source.mirror)}."
    elif facts.triangle:
        yield f"Only the {facts.triangle} triangle is stored. If it stands for a symmetric matrix, say --symmetric."


def _structure(facts: Survey) -> str:
    rows, columns = facts.shape
    word = "Hermitian" if "complex" in facts.dtype else "symmetric"
    symmetry = facts.symmetry.replace("hermitian", "Hermitian")
    if facts.asymmetry is None:
        symmetry = "rectangular"
    elif facts.symmetry == "none":
        symmetry = f"not {word}" + f", but only by {facts.asymmetry:.1e} of its largest entry" * (
            facts.asymmetry < _NEARLY
        )
    elif facts.symmetry == "complex symmetric":
        symmetry += ", not Hermitian"
    entries = f"{facts.entries:,} nonzero {'entry' if facts.entries == 1 else 'entries'}"
    return f"{rows} x {columns}, {entries}, {facts.dtype}, {symmetry}."


def _spectrum(facts: Survey) -> str:
    low, high = facts.eigenvalues or facts.singular_values
    text = f"{'Eigenvalues' if facts.eigenvalues else 'Singular values'} from {figure(low)} to {figure(high)}."
    if facts.definiteness:
        proved = facts.settled or facts.definiteness == "indefinite"
        text = f"{facts.definiteness.capitalize()}{' as far as seen' * (not proved)}. {text}"
    if facts.singular:
        flaw = "singular" if facts.shape[0] == facts.shape[1] else "rank deficient"
        text += f" The condition number is infinite to working precision: the matrix is {flaw}."
    else:
        hedge = "at least " if not facts.settled else "about " if facts.lanczos_steps else ""
        text += f" The condition number is {hedge}{facts.condition:.2g}."
    if facts.lanczos_steps:
        text += f" These are estimates from {counted(facts.lanczos_steps, 'Lanczos step')}"
        text += "." if facts.settled else "; the true values may lie further out."
    return text


def _flaws(facts: Survey) -> Iterator[str]:
    counts = {"empty row": facts.empty_rows, "empty column": facts.empty_columns}
    empty = " and ".join(counted(count, what) for what, count in counts.items() if count)
    spreads = {"rows": facts.row_scaling, "columns": facts.column_scaling if facts.symmetry == "none" else 1}
    uneven = " and ".join(
        f"its {what} differ in size by {spread:.1e}" for what, spread in spreads.items() if spread > _BADLY_SCALED
    )
    scaling = f"It is badly scaled: {uneven}." if uneven else "No bad scaling."
    yield f"{f'It has {empty}.' if empty else 'No empty rows or columns.'} {scaling}"


def _loading(variable: str, source: Source) -> Iterator[str]:
    keywords = {"name": source.name, "format": source.format}
    arguments = [ascii(source.path), *(f"{key}={value!a}" for key, value in keywords.items() if value is not None)]
    cast = f".astype({source.matrix.dtype.name!r})" * (source.matrix.dtype != source.reading.matrix.dtype)
    yield f"{variable} = krylovcond.read_matrix({', '.join(arguments)}){cast}"
    if source.mirror:
        diagonal = f"scipy.sparse.diags_array({variable}.diagonal()){'.toarray()' * (not issparse(source.matrix))}"
        yield f"{variable} = {variable} + {variable}{source.mirror} - {diagonal}"


def _trial(facts: Survey, fit: Fit) -> str:
    if fit.residual is None:
        return "A short trial of the last line did not converge: it needs more time, or a preconditioner."
    b = "a random b" + " in the range of A" * (facts.singular or facts.shape[0] != facts.shape[1])
    return f"On {b}, the last line left a relative residual of {fit.residual:.0e}."
