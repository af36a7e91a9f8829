"""Count found faults and false alarms in every precision, with faults seeded on purpose. See also answers.py.

python benchmarks/corpus.py [--verbose] [--seed N] [--matrices FOLDER]
"""

import argparse
import logging
import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import scipy.io
import scipy.linalg
from scipy import sparse
from scipy.sparse import linalg

import krylovcond as kc
from krylovcond import methods
from krylovcond.methods import gallery

DTYPES = (np.float32, np.float64, np.complex64, np.complex128)
SHARED = Path(__file__).resolve().parents[2] / "shared" / "matrices"
REAL_MINRES = scipy.__version__ < "1.18"


def eps(A):
    return float(np.finfo(A.dtype).eps)


def dense(A):
    return sparse.csr_array(A).toarray().astype(complex if A.dtype.kind == "c" else float)


def draw(rng, like, *shape):
    return rng.standard_normal(shape).astype(like.dtype)


# Each trial solves one problem under the watch, and returns whether a dense reference finds the result right.


def linear(name, A, rng, b=None, rtol=None, **options):
    b = draw(rng, A, A.shape[0]) if b is None else b.astype(A.dtype)
    rtol = rtol or eps(A) ** 0.55
    x, info = getattr(linalg, name)(
        A, b, rtol=rtol, **{"maxiter": 3000 if name in ("cg", "minres", "bicgstab") else 40, **options}
    )
    # minres measures its residual against ||A|| ||x||, and so is allowed more.
    residual = b - dense(A) @ x
    if not (info == 0 and np.linalg.norm(residual) <= (100 if name == "minres" else 10) * rtol * np.linalg.norm(b)):
        return False
    error = np.linalg.lstsq(dense(A), residual, rcond=None)[0]
    return np.linalg.norm(error) <= 0.01 * np.linalg.norm(x + error)


def least_squares(name, A, rng, operator=None):
    b, tolerance = draw(rng, A, A.shape[0]), eps(A) ** 0.6
    x = getattr(linalg, name)(operator or A, b, 0, tolerance, tolerance, 1e12, 3000)[0]
    best = dense(A) @ np.linalg.lstsq(dense(A), b, rcond=None)[0]
    return np.linalg.norm(dense(A) @ x - best) <= eps(A) ** 0.25 * np.linalg.norm(b)


def matches(found, spectrum, wanted, tolerance):
    """Whether ``found`` are eigenvalues, and as extreme by the measure ``wanted`` as the dense ones."""
    near = np.abs(found[:, None] - spectrum).min(axis=1).max() <= tolerance
    return near and np.abs(np.sort(wanted(found)) - np.sort(wanted(spectrum))[: len(found)]).max() <= tolerance


def eigen(name, A, rng, k=3, v0=None, **options):
    v0 = draw(rng, A, A.shape[0]) if v0 is None else v0.astype(A.dtype)
    found = getattr(linalg, name)(A, k, v0=v0, return_eigenvectors=False, **{"maxiter": 300, **options})
    spectrum = scipy.linalg.eigvals(dense(A), dense(options["M"]) if "M" in options else None)
    sigma = options.get("sigma")
    tolerance = 1e3 * eps(A) * np.abs(spectrum - spectrum.mean()).max()
    return matches(found, spectrum, lambda z: -abs(z) if sigma is None else abs(z - sigma), tolerance)


def block_eigen(A, rng, columns=(0, 1, 2)):
    spectrum = np.linalg.eigvalsh(dense(A))
    tolerance = eps(A) ** 0.4 * np.abs(spectrum).max()
    found = linalg.lobpcg(A, draw(rng, A, A.shape[0], 3)[:, columns], tol=tolerance, maxiter=300)[0]
    return matches(found, spectrum, lambda z: -z, tolerance * eps(A) ** 0.1)


def singular(engine, A, rng):
    values = np.linalg.svd(dense(A), compute_uv=False)
    tolerance = eps(A) ** 0.2 * values[0] if engine == "lobpcg" else 0  # svds squares it
    found = linalg.svds(A, 3, tol=tolerance, solver=engine, maxiter=300, rng=rng, return_singular_vectors=False)
    return matches(found, values, lambda z: -z, eps(A) ** 0.5 * values[0])


def exponential(A, rng):
    b, scaled = draw(rng, A, A.shape[0]), A / float(abs(A).sum(axis=0).max())
    y = linalg.funm_multiply_krylov(scipy.linalg.expm, scaled, b, rtol=1e-4)
    return np.linalg.norm(y - scipy.linalg.expm(dense(scaled)) @ b) <= 1e-3 * np.linalg.norm(b)


def reference(name, A, rng, monitor, steps=30, **options):
    """Right means a basis that is semi-orthogonal, has full length, and whose every step kept half its digits."""
    if name == "gram_schmidt":
        V, R, _ = methods.gram_schmidt(A[:, :steps], monitor=monitor, **options)
        complete, pivots = R.shape[0] == R.shape[1], R.diagonal()
    else:
        V, R, _ = getattr(methods, name)(A, draw(rng, A, A.shape[0]), steps, monitor=monitor, **options)
        complete, pivots = R.shape[0] > R.shape[1], R.diagonal(-1)
    loss = np.linalg.norm(np.triu(dense(V).conj().T @ dense(V), 1), axis=0).max()
    return complete and max(loss, (eps(A) * np.linalg.norm(R, axis=0) / np.abs(pivots)).max()) < eps(A) ** 0.5


def ordinary_runs(A, rng, monitor):
    """Every method that suits the matrix, with sensible options and no fault put in."""
    rows, columns = A.shape
    for solver in ("lsqr", "lsmr"):
        yield solver, lambda solver=solver: least_squares(solver, A, rng)
    for engine in ("arpack", "lobpcg", "propack"):
        yield f"svds {engine}", lambda engine=engine: singular(engine, A, rng)
    yield "gram-schmidt", lambda: reference("gram_schmidt", A, rng, monitor, variant="twice")
    if rows != columns:
        return
    hermitian = abs(A - A.conj().T).max() == 0
    definite = hermitian and np.linalg.eigvalsh(dense(A))[0] > 0
    solvers = ["gmres", "lgmres", "gcrotmk", "bicgstab"] + ["cg"] * bool(definite)
    solvers += ["minres"] * bool(hermitian and not (REAL_MINRES and A.dtype.kind == "c"))
    for solver in solvers:
        yield solver, lambda solver=solver: linear(solver, A, rng)
        if definite:
            jacobi = sparse.diags_array(1 / A.diagonal())
            yield f"{solver} with M", lambda solver=solver, M=jacobi: linear(solver, A, rng, M=M)
    yield "eigs", lambda: eigen("eigs", A, rng)
    yield "arnoldi", lambda: reference("arnoldi", A, rng, monitor, reorthogonalize="guided")
    if hasattr(linalg, "funm_multiply_krylov"):
        yield "funm", lambda: exponential(A, rng)
    if hermitian:
        yield "eigsh", lambda: eigen("eigsh", A, rng)
        yield "eigsh sigma", lambda: eigen("eigsh", A.tocsc(), rng, sigma=0)
        yield (
            "eigsh M",
            lambda: eigen("eigsh", A, rng, M=sparse.diags_array(np.linspace(1, 2, rows), dtype=A.dtype).tocsc()),
        )
        yield "lobpcg", lambda: block_eigen(A, rng)
        for mode in ("none", "guided"):
            yield f"lanczos {mode}", lambda mode=mode: reference("lanczos", A, rng, monitor, reorthogonalize=mode)


def seeded_faults(dtype, rng, monitor):
    def cast(A):
        return sparse.csr_array(A).astype(dtype)

    unit = float(np.finfo(dtype).eps)
    skewed = cast(sparse.diags_array(rng.uniform(0.5, 2, 132)) @ gallery.laplacian(12, 11))
    shifted = cast(gallery.laplacian(100) + unit**-0.6 * sparse.eye_array(100))
    few, signs = cast(np.diag(np.repeat([1.0, 2, 3], 20))), cast(np.diag(np.repeat([1.0, -1], 8)))
    path = cast(gallery.laplacian(50) - sparse.diags_array(np.r_[1.0, np.zeros(48), 1]))
    cyclic, outlier = cast(np.roll(np.eye(60), 1, axis=0)), cast(np.diag(np.r_[np.linspace(0, 1, 199), 10]))
    lauchli, poisoned = cast(gallery.lauchli(5, unit**0.6)), cast(gallery.laplacian(30))
    poisoned.data[9] = np.nan
    no_adjoint = linalg.LinearOperator(skewed.shape, skewed.dot, skewed.dot, dtype=dtype)

    yield "not_hermitian", "eigsh", lambda: eigen("eigsh", skewed, rng)
    yield "not_hermitian", "lobpcg", lambda: block_eigen(skewed, rng)
    yield "not_hermitian", "lanczos", lambda: reference("lanczos", skewed, rng, monitor)
    yield "not_hermitian", "lsqr", lambda: least_squares("lsqr", skewed, rng, no_adjoint)
    for name in ("cg", "minres"):
        if not (name == "minres" and REAL_MINRES and np.dtype(dtype).kind == "c"):
            yield "not_hermitian", name, lambda name=name: linear(name, cast(gallery.grcar(60)), rng, maxiter=200)
    yield "not_positive_definite", "cg", lambda: linear("cg", signs, rng, np.ones(16), maxiter=20)
    yield (
        "not_positive_definite",
        "eigsh",
        lambda: eigen("eigsh", cast(gallery.laplacian(16)), rng, M=signs.tocsc(), ncv=8),
    )
    for name in ("eigsh", "eigs"):
        yield "small_angle", name, lambda name=name: eigen(name, shifted, rng)
        yield "breakdown", name, lambda name=name: eigen(name, few, rng, 15, ncv=18)
        yield "breakdown", f"{name} null start", lambda name=name: eigen(name, path, rng, v0=np.ones(50))
        yield "out_of_iterations", name, lambda name=name: eigen(name, cast(gallery.laplacian(300)), rng, maxiter=2)
    for name in ("lanczos", "arnoldi"):
        yield "small_angle", name, lambda name=name: reference(name, shifted, rng, monitor)
        yield "breakdown", name, lambda name=name: reference(name, few, rng, monitor)
    yield "small_angle", "gram-schmidt", lambda: reference("gram_schmidt", lauchli, rng, monitor)
    yield (
        "orthogonality_lost",
        "classical",
        lambda: reference("gram_schmidt", lauchli, rng, monitor, variant="classical"),
    )
    yield "out_of_iterations", "cg", lambda: linear("cg", cast(gallery.strakos()), rng, maxiter=28)
    yield "ghost_eigenvalues", "lanczos", lambda: reference("lanczos", outlier, rng, monitor, 60)
    yield "ill_conditioned_basis", "lobpcg", lambda: block_eigen(cast(gallery.laplacian(99)), rng, (0, 1, 0))
    for name, options in (("gmres", {}), ("lgmres", {"inner_m": 10}), ("gcrotmk", {"m": 10})):
        yield "stagnation", name, lambda name=name, o=options: linear(name, cyclic, rng, np.eye(60)[0], maxiter=4, **o)
    graded = cast(np.diag(np.logspace(-8, 0, 100)))
    yield "false_convergence", "minres", lambda: linear("minres", graded, rng, np.ones(100), 1e-5)
    for name in ("cg", "gmres"):
        yield "non_finite", name, lambda name=name: linear(name, poisoned, rng, maxiter=3)


def problems(rng, folder):
    for dtype in DTYPES:
        noise = rng.standard_normal((90, 90)) + (
            1j * rng.standard_normal((90, 90)) if np.dtype(dtype).kind == "c" else 0
        )
        matrices = {
            "Laplacian": gallery.laplacian(13, 11),
            "Strakos": gallery.strakos(),
            "Grcar": gallery.grcar(80) + sparse.diags_array(np.linspace(1, 30, 80)),
            "indefinite": noise + noise.conj().T,
            "tall": noise[:, :50] * 0.95 ** np.arange(50),
        }
        for name, A in matrices.items():
            yield f"{name} {np.dtype(dtype)}", sparse.csr_array(A).astype(dtype)
    for path in sorted(folder.glob("*.mtx")) if folder else ():
        yield path.stem, sparse.csr_array(scipy.io.mmread(path, spmatrix=False)) * 1.0


def judge(monitor, trial):
    """Run a trial. Returns how it ended, the codes of its warnings and errors, and all of its codes."""
    seen = set(monitor.traces)
    try:
        right = bool(trial())
    except (linalg.ArpackError, ValueError):
        right = False
    traces = [trace for trace in monitor.traces if trace not in seen]
    gave_up = any(trace.outcome in ("not converged", "raised") for trace in traces)
    ending = "healthy" if right else "the solver gave up" if gave_up else "short of the reference, in silence"
    findings = [finding for trace in traces for finding in trace.findings]
    return ending, {f.code for f in findings if f.severity != "info"}, {f.code for f in findings}


def run(seed=0, folder=None):
    """One row a run: its kind, whether the monitor's verdict agrees, its name, its warnings and all its codes."""
    rng, rows = np.random.default_rng(seed), []
    with kc.watch() as monitor, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        for name, A in problems(rng, folder):
            for method, trial in ordinary_runs(A, rng, monitor):
                ending, codes, noted = judge(monitor, trial)
                rows.append((ending, (ending == "healthy") != bool(codes), f"{method}, {name}", codes, noted))
        for dtype in DTYPES:
            for code, method, trial in seeded_faults(dtype, rng, monitor):
                ending, codes, noted = judge(monitor, trial)
                kind = "seeded, but came out right" if ending == "healthy" else "seeded fault"
                # The caller's own limit gets only a note, and a breakdown is a note beside the warning that it led to.
                found = code in (noted if code == "out_of_iterations" or (code == "breakdown" and codes) else codes)
                rows.append((kind, found, f"{code} in {method}, {np.dtype(dtype)}", codes, noted))
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--verbose", action="store_true", help="list the runs where monitor and reference disagree")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--matrices", type=Path, default=SHARED, help="a folder of .mtx files, used if present")
    options = parser.parse_args()
    logging.getLogger("krylovcond").setLevel(logging.CRITICAL)
    rows = run(options.seed, options.matrices)
    totals, agreed = Counter(row[0] for row in rows), Counter(row[0] for row in rows if row[1])
    print(f"{len(rows)} runs, SciPy {scipy.__version__}\n")
    print("| kind of run | runs | with a warning or error |\n|---|---|---|")
    for kind, count in totals.items():
        print(f"| {kind} | {count} | {count - agreed[kind] if kind == 'healthy' else agreed[kind]} |")
    for kind, agrees, name, codes, _ in rows if options.verbose else ():
        if not agrees:
            print(f"{kind}: {name}: {sorted(codes) or 'no warning'}")
    return int(any(agreed[kind] != totals[kind] for kind in ("healthy", "seeded fault")))


if __name__ == "__main__":
    sys.exit(main())
