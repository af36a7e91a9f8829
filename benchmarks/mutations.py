"""How well does monitor.audit tell slips from rounding?

Every small edit of the loops in textbook_loops.py runs on easy input, where a dense check says whether it does harm.
Then the unedited loops run on input that ruins their orthogonality, where none may be charged with a slip.
"""

import argparse
import ast
import copy
import inspect
import itertools
import logging
import warnings
from typing import NamedTuple

import numpy as np
import textbook_loops
from textbook_loops import ARNOLDI, GRAM_SCHMIDT, LANCZOS, ON_ROWS

import krylovcond as kc
from krylovcond.verification.results import Mistake

LOOPS = (*GRAM_SCHMIDT, *ARNOLDI, *LANCZOS)
DTYPES = ("float64", "complex128", "float32", "complex64")
SLIPS = ("not_normalized", "wrong_projection", "wrong_coefficient")
SIZE, STEPS = 40, 7
OPERATORS = {
    ast.Add: (ast.Sub,),
    ast.Sub: (ast.Add,),
    ast.Mult: (ast.Div,),
    ast.Div: (ast.Mult,),
    ast.Lt: (ast.LtE, ast.Gt),
    ast.Gt: (ast.GtE, ast.Lt),
    ast.Eq: (ast.NotEq,),
}
ALIKE = ("i j k", "w v q b previous", "alpha beta", "alphas betas", "Q X")
OF_A_NUMBER = ("-({})", "({}) ** 2", "np.conj({})", "np.real({})", "abs({})", "({}) + 1e-14")


def small_edits(node, names):
    """What one node of the syntax tree might have been mistyped as."""
    text = ast.unparse(node)
    if isinstance(node, ast.BinOp | ast.AugAssign):
        for operator in OPERATORS.get(type(node.op), ()):
            yield type(node)(**(dict(ast.iter_fields(node)) | {"op": operator()}))
    if isinstance(node, ast.BinOp):
        yield from (node.left, node.right, ast.BinOp(node.right, node.op, node.left))
    elif isinstance(node, ast.Compare):
        yield from (ast.Compare(node.left, [other()], node.comparators) for other in OPERATORS[type(node.ops[0])])
    elif isinstance(node, ast.AugAssign):
        yield ast.Assign([node.target], node.value, lineno=0)
    elif isinstance(node, ast.Constant) and isinstance(node.value, int):
        yield from (ast.Constant(node.value + 1), ast.Constant(node.value - 1))
    elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Load):
        alike = next((group.split() for group in ALIKE if text in group.split()), [])
        yield from (ast.Name(name) for name in alike if name in names and name != text)
        yield from (parsed(f"{text} {sign} 1") for sign in "+-" if text in "ijk")
    elif isinstance(node, ast.Subscript) and isinstance(node.slice, ast.Tuple):
        yield ast.Subscript(node.value, ast.Tuple(node.slice.elts[::-1]))
    elif isinstance(node, ast.Attribute) and node.attr in ("real", "T"):
        yield node.value
    elif isinstance(node, ast.Attribute) and node.attr == "dtype":
        yield from (ast.Name("float"), ast.Name("int"))
    elif isinstance(node, ast.Call):
        name, arguments = ast.unparse(node.func), [ast.unparse(each) for each in node.args]
        if name.endswith((".conj", ".copy")):
            yield node.func.value
        texts = {
            "np.vdot": ("np.dot({0}, {1})", "np.vdot({1}, {0})"),
            "np.linalg.norm": ("np.linalg.norm({0}, 1)", "np.sqrt({0} @ {0})", "1.0"),
            "np.sqrt": ("{0}",),
            "range": ("range(1, {0})",) * (len(arguments) == 1),
        }
        yield from (parsed(each.format(*arguments)) for each in texts.get(name, ()))
        yield from (parsed(each.format(text)) for each in OF_A_NUMBER if name in ("np.vdot", "np.linalg.norm"))
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.MatMult):
        yield from (parsed(each.format(text)) for each in OF_A_NUMBER)
    if isinstance(node, ast.Assign | ast.AugAssign | ast.Expr | ast.If | ast.For):
        yield ast.Pass()
    if isinstance(node, ast.For | ast.If):
        for at in range(len(node.body) - 1):
            swapped = copy.copy(node)
            swapped.body = [*node.body[:at], node.body[at + 1], node.body[at], *node.body[at + 2 :]]
            yield swapped


def parsed(text):
    return ast.parse(text, mode="eval").body


def mutants(loop):
    """The source of each distinct edit of the loop's body."""
    tree = ast.parse(inspect.getsource(loop))
    names = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
    sources, returned = {ast.unparse(tree): None}, set(ast.walk(tree.body[0].body[-1]))
    for parent in list(ast.walk(tree))[1:]:
        for field, value in ast.iter_fields(parent):
            holder, keys = (value, range(len(value))) if isinstance(value, list) else (vars(parent), [field])
            for key in keys:
                if isinstance(node := holder[key], ast.expr | ast.stmt) and node not in returned:
                    for holder[key] in list(small_edits(node, names)):
                        sources[ast.unparse(tree)] = None
                    holder[key] = node
    return list(sources)[1:]


def random(rng, dtype, *shape):
    return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if "complex" in dtype else 0)


def easy_input(loop, dtype, seed):
    rng = np.random.default_rng(seed)
    A = random(rng, dtype, SIZE, SIZE)
    if loop in GRAM_SCHMIDT:
        return (A[:, :STEPS].astype(dtype),)
    return (A + A.conj().T if loop in LANCZOS else A).astype(dtype), random(rng, dtype, SIZE).astype(dtype), STEPS


def dense_errors(loop, operand, basis, projected):
    """For each step, how far the result is from an orthonormal factorization. It uses none of krylovcond."""
    Q = np.array(basis, complex).T if loop in ON_ROWS or isinstance(basis, list) else basis.astype(complex)
    krylov = loop not in GRAM_SCHMIDT
    if isinstance(projected, tuple):
        alphas, betas = projected[0], projected[1][loop is textbook_loops.lanczos_from_beta_zero :]
        projected = np.zeros((len(alphas) + 1, len(alphas)), complex)
        for j, alpha in enumerate(alphas):
            projected[j, j] = alpha
            if j < len(betas):
                projected[j + 1, j] = projected[j, j + 1 : j + 2] = betas[j]
        projected = projected[: Q.shape[1]]
    steps = operand.shape[1] if projected is None else projected.shape[1]
    if not steps or Q.shape[0] != len(operand) or Q.shape[1] not in (steps, steps + krylov):
        raise ValueError("the shapes do not fit")
    if krylov and not Q[:, -1].any() and projected[steps - 1, -1] and not projected[steps:].any():
        Q = Q[:, :steps]  # a spare vector that no coefficient refers to
    errors = []
    for j in range(steps):
        V, b = Q[:, : j + 1 + krylov], operand @ Q[:, j] if krylov else operand[:, j]
        h = V.conj().T @ b if projected is None else projected[:, j]
        residual = b - Q[:, np.flatnonzero(h)] @ h[h != 0]
        if krylov and j + 1 == Q.shape[1]:  # the last residual was not returned, and need only be normal to the basis
            residual = V.conj().T @ residual
        scale = np.linalg.norm(operand, 2) if krylov else np.linalg.norm(b)
        errors.append(np.linalg.norm(residual) / scale + np.linalg.norm(V.conj().T @ V - np.eye(V.shape[1])))
    return np.nan_to_num(errors, nan=np.inf, posinf=np.inf)


def audit(loop, operand, basis, projected):
    trace = kc.Monitor().audit(basis, projected, **{"columns" if loop in GRAM_SCHMIDT else "A": operand})
    # A failure of the monitor is a warning too, and must not count as a success.
    assert not any("failed" in each.message or "worked out" in each.message for each in trace.findings), trace.findings
    return trace


class Row(NamedTuple):
    loop: str
    dtype: str
    source: str
    harm: str  # "harmful", "harmless" or "slight"
    warned: bool
    located: bool  # a slip's code leads the findings, within a step of the first damage
    named: bool
    findings: list


def try_mutant(loop, source, dtype, seed):
    """None if the edit raises, or returns shapes that do not fit, since its author would see that at once."""
    names, arguments = {"np": np}, easy_input(loop, dtype, seed)
    try:
        exec(source, names)
        with warnings.catch_warnings(action="ignore"):
            result = names[loop.__name__](*copy.deepcopy(arguments))
            errors = dense_errors(loop, arguments[0], *result)
    except Exception:
        return None
    eps = np.finfo(dtype).eps
    damaged = errors > eps ** (1 / 3)
    harm = "harmful" if damaged.any() else "harmless" if errors.max() < eps ** (2 / 3) else "slight"
    trace = audit(loop, arguments[0], *result)
    faults = [finding for finding in trace.findings if finding.severity != "info"]
    located = bool(faults) and faults[0].code in SLIPS and abs(faults[0].step - 1 - damaged.argmax()) <= 1
    named = not set(Mistake).isdisjoint(trace._record.evidence)
    return Row(loop.__name__, dtype, source, harm, bool(faults), located, named, faults)


def run(dtypes=DTYPES, seed=0, share=1.0):
    """Try a random ``share`` of the edits."""
    rng, edits = np.random.default_rng(seed), [(loop, source) for loop in LOOPS for source in mutants(loop)]
    rows = (try_mutant(*edit, dtype, seed) for dtype in dtypes for edit in edits if rng.random() < share)
    return [row for row in rows if row is not None]


def hard_inputs(loop, dtype, seed):
    """Input on which a right loop loses its orthogonality, breaks down, or comes near the ends of the range."""
    rng, eps, n = np.random.default_rng(seed), float(np.finfo(dtype).eps), 48
    U, W = (np.linalg.qr(random(rng, dtype, n, n))[0] for _ in range(2))
    scale = float(np.finfo(dtype).max) ** 0.4
    spectra = {
        "graded": np.geomspace(1, eps, n),
        "half graded": np.geomspace(1, eps**0.5, n),
        "outlier": np.append(np.linspace(0, 1, n - 1), eps**-0.5),
        "shifted": np.linspace(0, 1, n) + eps**-0.5,
        "Strakos": 0.1 + np.linspace(0, 99.9, n) * 0.9 ** np.arange(n)[::-1],
        "clustered": np.resize([1.0, 2.0, 3.0], n) + eps**0.6 * rng.random(n),
        "three values": np.resize([1.0, 2.0, 3.0], n),
        "low rank": np.arange(n) * (np.arange(n) < 5),
        "well conditioned": np.linspace(1, 2, n),
        "huge": np.linspace(1, 100, n) * scale,
        "tiny": np.linspace(1, 100, n) / scale,
    }
    matrices = {name: (U * d) @ (W if loop in GRAM_SCHMIDT else U).conj().T for name, d in spectra.items()}
    matrices["Hilbert"] = 1 / (1 + np.add.outer(np.arange(n), np.arange(n)))
    if loop in GRAM_SCHMIDT:
        matrices["Lauchli"] = np.vstack([np.ones(n - 1), eps**0.5 / 2 * np.eye(n - 1)])
        matrices["Vandermonde"] = np.vander(np.linspace(0, 1, n), increasing=True)
        matrices["Kahan"] = U @ (0.8 ** np.arange(n)[:, None] * (np.eye(n) - 0.6 * np.triu(np.ones((n, n)), 1)))
    elif loop in ARNOLDI:
        matrices["Grcar"] = sum(np.eye(n, k=k) for k in range(4)) - np.eye(n, k=-1)
        matrices["Jordan"] = np.eye(n) + np.eye(n, k=1)
    for (name, A), steps in itertools.product(matrices.items(), (20, 47)):
        A = ((A + A.conj().T) / 2 if loop in LANCZOS else A).astype(dtype)
        yield name, (A[:, :steps],) if loop in GRAM_SCHMIDT else (A, random(rng, dtype, n).astype(dtype), steps)


def run_right_loops(dtypes=DTYPES, seed=0, share=1.0):
    """For each run, what it was, and the findings of its audit, with the coefficients and without."""
    rng, rows = np.random.default_rng(seed), []
    for loop, dtype in itertools.product(LOOPS, dtypes):
        for name, arguments in hard_inputs(loop, dtype, seed):
            if rng.random() < share:
                with warnings.catch_warnings(action="ignore"):
                    basis, projected = loop(*arguments)
                found = [each for H in (projected, None) for each in audit(loop, arguments[0], basis, H).findings]
                rows.append((f"{loop.__name__}, {name}, {dtype}", found))
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--dtypes", nargs="+", default=DTYPES, choices=DTYPES)
    parser.add_argument("--verbose", action="store_true", help="show each edit and each right loop judged wrongly")
    options = parser.parse_args()
    logging.disable()
    rows = run(options.dtypes, options.seed)
    print("| dtype | harmful edits | warned | slip within a step | slip named | harmless edits | warned | between |")
    for dtype in options.dtypes:
        bad, good, slight = (
            [row for row in rows if (row.dtype, row.harm) == (dtype, harm)]
            for harm in ("harmful", "harmless", "slight")
        )
        counts = [sum(getattr(row, field) for row in bad) for field in ("warned", "located", "named")]
        cells = dtype, len(bad), *counts, len(good), sum(row.warned for row in good), len(slight)
        print("|", " | ".join(map(str, cells)), "|")
    right = run_right_loops(options.dtypes, options.seed)
    charged = [(name, found) for name, found in right if any(each.code in (*SLIPS, "not_hermitian") for each in found)]
    lost = sum(any(each.code == "orthogonality_lost" for each in found) for _, found in right)
    print(f"\nRight loops on hard input: {len(right)} runs, {lost} lost orthogonality, {len(charged)} charged wrongly")
    if options.verbose:
        for row in rows:
            if (row.harm == "harmful" and not row.located) or (row.harm == "harmless" and row.warned):
                original = ast.unparse(ast.parse(inspect.getsource(getattr(textbook_loops, row.loop)))).splitlines()
                edited = [line.strip() for line in row.source.splitlines() if line not in original]
                print(row.loop, row.dtype, row.harm, edited, *row.findings[:1])
        for name, found in charged:
            print(name, *(each for each in found if each.code in (*SLIPS, "not_hermitian") and not each.consequence_of))


if __name__ == "__main__":
    main()
