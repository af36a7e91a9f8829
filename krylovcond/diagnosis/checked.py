"""Say what was checked of a solve's answer, and what was not. A passed check does not prove the answer right."""

import math

from ..records import Fact, Record
from .answer import achieved, confirmed, tolerance
from .slips import matrix_name


def checked(record: Record) -> list[str]:
    """Phrases that say which checks a library solver's answer went through, and what they found."""
    if Fact.AUDITED_BASIS in record.evidence:
        return _of_audit(record)
    ended = record.outcome in ("converged", "not converged") or Fact.TRUE_RESIDUAL in record.evidence
    ended = ended or (record.entry.no_status and record.outcome == "finished" and record.size is not None)
    if not record.entry.verifiable or record.purpose == "basis" or not ended:
        return []
    phrases = _of_linear_solve(record) if record.purpose == "linear" else _of_eigensolve(record)
    return phrases + [f"checks cut short: {record.unchecked}"] * bool(record.unchecked)


def _of_audit(record: Record) -> list[str]:
    vectors, coefficients = (fact in record.evidence for fact in (Fact.AUDITED_VECTORS, Fact.AUDITED_COEFFICIENTS))
    source, name = "columns=" if record.method == "gram-schmidt" else "A=", matrix_name(record)
    if Fact.REPAIRED in record.evidence:
        phrases = ["the basis was repaired after the loop, so only its norms and orthogonality were checked"]
    elif vectors and coefficients:
        phrases = [f"basis and {name} checked against {source[:-1]}"]
    elif vectors:
        phrases = [f"basis checked against {source[:-1]}", f"coefficients not checked: no {name} was given"]
    elif coefficients:
        phrases = ["norms and orthogonality checked", f"{name} taken on trust and not checked: pass {source}"]
    else:
        phrases = ["only norms and orthogonality checked", "angles and coefficients not checked: pass A= or columns="]
    unused, untested = record.seen(Fact.UNUSED_VECTORS), record.seen(Fact.UNTESTED_STEPS)
    phrases += [f"steps too ill-conditioned to test for a slip: {untested:.0f}"] * (untested > 0)
    return phrases + [f"unused vectors at the end, not checked: {unused:.0f}"] * (unused > 0)


def _hint(record: Record) -> str:
    """Suggest verify=True, unless it was passed, or a check was cut short: it would be cut short again."""
    return ": pass verify=True" * (not record.unchecked and not record.call.verified)


def _of_linear_solve(record: Record) -> list[str]:
    residual = achieved(record)
    if Fact.TRUE_RESIDUAL not in record.evidence:
        return [f"true residual not checked{_hint(record)}"]
    judged = confirmed(record) and not math.isnan(tolerance(record))
    phrases = [f"residual {residual:.1e} confirmed" if judged else f"true residual {residual:.1e}"]
    if math.isfinite(error := record.seen(Fact.ERROR_ESTIMATE)):
        phrases.append(f"error estimated at {error:.0e}")
    elif judged:
        phrases.append("error not estimated")
    if confirmed(record) and not math.isnan(cosine := record.seen(Fact.COLUMN_COSINE)):
        phrases.insert(1, f"its largest cosine with a column is {cosine:.1g}")
    return phrases


def _of_eigensolve(record: Record) -> list[str]:
    if record.outcome != "converged" or not (
        record.steps or record.evidence.keys() & {Fact.PAIR_RESIDUAL, Fact.CONVERGED_PAIRS} or record.entry.checks_only
    ):
        return []
    residual, pairs, phrases = record.seen(Fact.PAIR_RESIDUAL), record.seen(Fact.PAIRS_CHECKED), []
    if confirmed(record):
        some = f" for {pairs:.0f} of {record.call.k} pairs" * (pairs < (record.call.k or 0))
        phrases.append(f"residual {residual:.0e} confirmed{some}")
    elif math.isnan(residual):
        phrases.append("residuals not checked")
    if Fact.SEARCH_STEPS not in record.evidence:
        phrases.append(
            f"not checked for missed eigenvalues{_hint(record) * (math.isnan(residual) or confirmed(record))}"
        )
    elif Fact.MISSED not in record.evidence:
        phrases.append(f"no missed eigenvalue found in {record.seen(Fact.SEARCH_STEPS):.0f} steps")
    if math.isfinite(bar := record.seen(Fact.VALUE_BAR)):
        phrases.append(f"error bars up to {bar:.0e}")
    return phrases


def placed(record: Record) -> str:
    """A sentence on where the returned values lie in the spectrum that was seen; empty if that is not known."""
    low, high, least, most = map(record.seen, (Fact.RETURNED_LOW, Fact.RETURNED_HIGH, Fact.SEEN_LOW, Fact.SEEN_HIGH))
    if not least < most:
        return ""
    margin = record.precision.lost * max(abs(low), abs(high))
    places = (("at the low end of", "across"), ("inside", "at the high end of"))
    place = places[least < low - margin][most <= high + margin]
    values = f"values, {low:.4g} to {high:.4g}, lie" if low < high else f"value, {low:.4g}, lies"
    # The Ritz values of an inverse tell on which side of the shift there are eigenvalues, but not how far.
    span = f", {least:.3g} to {most:.3g}" * (record.call.sigma is None)
    parts = "By real parts, the" if record.evidence.keys() & {Fact.VALUE_CONDITION, Fact.VALUE_ERROR} else "The"
    return f"{parts} returned {values} {place} the spectrum that was seen{span}."
