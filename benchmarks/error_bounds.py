"""Compare eps * condition with each step's true error, found by redoing the step in 50 digits.

python benchmarks/error_bounds.py
"""

import mpmath
import numpy as np
from scipy import sparse

import krylovcond as kc
from krylovcond.methods import arnoldi, gallery, gram_schmidt, lanczos


def gallery_steps(dtype):
    """The basis and the vector of each step, in working precision."""
    rng, eps = np.random.default_rng(0), float(np.finfo(dtype).eps)

    def krylov(method, A, steps, window):
        A = A.astype(dtype)
        V = method(A, rng.standard_normal(A.shape[0]).astype(dtype), steps).basis
        return [(V[:, max(0, j + 1 - window) : j + 1], A @ V[:, j]) for j in range(V.shape[1] - 1)]

    yield from krylov(lanczos, gallery.strakos(), 40, 2)
    yield from krylov(lanczos, gallery.laplacian(7, 6), 30, 2)
    yield from krylov(arnoldi, gallery.grcar(40), 20, 20)
    for power in (0.25, 0.5, 0.75):
        yield from krylov(lanczos, gallery.laplacian(40) + eps**-power * sparse.eye_array(40), 15, 2)
        columns = (np.linalg.qr(rng.standard_normal((9, 9)))[0] @ gallery.lauchli(8, eps**power)).astype(dtype)
        Q = gram_schmidt(columns).basis
        yield from ((Q[:, :j], columns[:, j]) for j in range(1, Q.shape[1]))
    for A in (gallery.laplacian(40), gallery.strakos() / 50, gallery.grcar(40)):  # power bases
        powers = [rng.standard_normal(A.shape[0]).astype(dtype)]
        for _ in range(12):
            powers.append(A.astype(dtype) @ powers[-1])
            yield np.column_stack(powers[:-1]), powers[-1]
    for alpha in (0.5, eps**0.2, eps**0.4):
        for beta in (1, eps**-0.2, eps**-0.4):
            for phi in (0, 0.5, np.pi / 2):
                # Turned, because rounding spares a problem that lies along the axes.
                left, right = (np.linalg.qr(rng.standard_normal((n, n)))[0] for n in (3, 2))
                basis, vector = gallery.paper_example(alpha, beta, phi)
                yield (left @ basis @ right).astype(dtype), (left @ vector).astype(dtype)


def true_error(basis, vector):
    """The relative error in the residual, when modified Gram-Schmidt computes it in working precision."""
    columns = np.column_stack([basis, vector])
    for j in range(basis.shape[1]):
        unit = columns[:, j] / np.linalg.norm(columns[:, j])
        columns[:, j + 1 :] -= np.outer(unit, unit @ columns[:, j + 1 :])
    with mpmath.workdps(50):
        V, b = mpmath.matrix(basis.tolist()), mpmath.matrix(vector.tolist())
        residual = b - V * mpmath.lu_solve(V.T * V, V.T * b)
        return float(mpmath.norm(mpmath.matrix(columns[:, -1].tolist()) - residual) / mpmath.norm(residual))


def estimates(basis, vector):
    """Each estimate as a multiple of eps for the relative error in r, when V has a relative error of eps."""
    c = kc.condition(basis, vector)
    return {
        "krylovcond (Grcar)": c.estimate,
        "Wedin": c.estimate * c.published["wedin"].overestimate,
        "Stewart": c.estimate * c.published["stewart"].overestimate,
        "Golub-Van Loan, Higham": c.published["golub_van_loan"].value * c.csc_theta,
    }


def ratios():
    """For each estimate, its bound over the true error at every step; and which steps have kappa > 100."""
    table, skewed = {}, []
    for dtype in (np.float32, np.float64):
        eps = float(np.finfo(dtype).eps)
        for basis, vector in gallery_steps(dtype):
            bounds, error = estimates(basis, vector), true_error(basis, vector)
            if error > 0 and eps * min(bounds.values()) < 1:  # past that, no first-order bound says anything
                skewed.append(np.linalg.cond(basis.astype(float)) > 100)
                for name, bound in bounds.items():
                    table.setdefault(name, []).append(eps * bound / error)
    return {name: np.array(values) for name, values in table.items()}, np.array(skewed)


def main():
    table, skewed = ratios()
    print(f"{len(skewed)} steps, {skewed.sum()} of them with kappa > 100. Ratios are bound / true error.\n")
    print(
        "| estimate | bounds the error | smallest ratio | median | median, kappa > 100 | largest |\n" + "|---" * 6 + "|"
    )
    for name, values in table.items():
        figures = (values.min(), np.median(values), np.median(values[skewed]), values.max())
        print(f"| {name} | {np.mean(values >= 1):.1%} | " + " | ".join(f"{figure:.3g}" for figure in figures) + " |")


if __name__ == "__main__":
    main()
