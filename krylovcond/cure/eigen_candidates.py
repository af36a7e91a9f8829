"""What an expert would try on an eigenproblem or a partial SVD, the likeliest first."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from . import limits
from .calls import call, named, seeded
from .eigen_reference import EigenReference
from .linear_candidates import has_multigrid, multigrid
from .question import Question, Source
from .trials import Candidate

_WIDE_BASIS, _BLOCK_STEPS, _BISECTIONS = 80, 2000, 30
_BLOCK_TOLERANCE = 1e-11  # over the norm of A


class EigenCandidates:
    """Most find more values than were asked for, and keep those that the original call would have ranked first."""

    def __init__(self, question: Question, reference: EigenReference) -> None:
        self._question, self._reference, self._size = question, reference, min(question.A.shape)
        self._lines, self._A = named(question.A)
        self._M: Source | None = None
        self._changes = list(question.A.changes)
        if question.mass is not None:
            more, self._M = named(question.mass)
            self._lines, self._changes = self._lines + more, self._changes + question.mass.changes
        self._k = question.k
        self._more = max(self._k, min(2 * self._k + 4, self._size - 3))
        self._symmetric = reference.hermitian and not np.imag(reference.sigma or 0)

    def __iter__(self) -> Iterator[Candidate]:
        reference = self._reference
        if reference.is_svd:
            yield from self._for_singular_values()
        elif "Y" in self._question.given:
            yield from self._block_methods()
        else:
            if reference.similar is not None:
                yield self._scaled_to_symmetry()
            if reference.explicit:
                yield from self._shifts()
            yield from self._block_methods()
            yield from self._wider_basis()
            if reference.explicit:
                yield self._dense()

    def _candidate(self, change: str, lines: list[str], setup: float = 0.0, *, direct: bool = False) -> Candidate:
        words = ", ".join([*dict.fromkeys(self._changes), change])
        return Candidate(words, self._lines + lines, setup + self._question.A.assembly_seconds, direct)

    def _keep(self) -> list[str]:
        """The lines that pick the wanted pairs."""
        question, k, which, sigma = self._question, self._k, self._reference.which, self._reference.sigma
        seen = "values"
        if sigma is not None:
            distance = f"(values - {sigma!r})" if np.real(sigma) >= 0 else f"(values + {-sigma!r})"
            above = {"buckling": "values", "cayley": f"(values + {sigma!r})"}.get(question.get("mode"), "1")
            seen = f"{above} / {distance}"
            if np.imag(sigma) and question.dtype.kind == "f":
                sign = "-" if question.get("OPpart", "r").lower() == "i" else "+"
                seen = f"({seen} {sign} 1 / (values - {sigma.conjugate()!r})){' / 1j' * (sign == '-')}"
        imaginary = "abs(np.imag({}))" if question.dtype.kind == "f" else "np.imag({})"
        measure = {"M": "abs({})", "I": imaginary}.get(which[1], "np.real({})").format(seen)
        order = f"np.argsort({'-' * (which[0] == 'L')}{measure})"
        keep = f"{order}[np.r_[: {k // 2}, {k // 2 - k} : 0]]" if which == "BE" else f"{order}[:{k}]"
        return [f"keep = {keep}", "values, vectors = values[keep], vectors[:, keep]"]

    def _arpack(self, k: int, *, general: bool = False, **options: Any) -> list[str]:
        solver = "eigsh" if self._symmetric and not general else "eigs"
        width = limits.basis_width(self._size, self._question.dtype, max(3 * k, _WIDE_BASIS))
        options = {"A": self._A, "k": k, "M": self._M, "ncv": min(max(width, k + 2), self._size)} | options
        lines = call(solver, **options, **seeded(solver, self._size))
        if solver == "eigsh" and self._question.dtype.kind == "c" and self._M is None:
            # For a complex matrix ARPACK leaves the vectors of a multiple value at any angle.
            lines += [
                "Q = la.qr(vectors, mode='economic')[0]",
                f"values, vectors = la.eigh(Q.conj().T @ ({options['A']} @ Q))",
                "vectors = Q @ vectors",
            ]
        return lines

    def _scaled_to_symmetry(self) -> Candidate:
        """The code makes the same scaling as `factors.nearer_to_symmetric`."""
        reference = self._reference
        options: dict[str, Any] = {"which": reference.which.replace("BE", "LM"), "sigma": reference.sigma}
        if reference.which == "SM" and reference.sigma is None:
            options = {"sigma": _rounded(-1e-9 * reference.scale, 1e-10 * reference.scale)}
        lines = [
            f"C = sp.csr_array({self._A})",
            "both = (C != 0).multiply(C.T != 0).astype(float)",
            "logs = sp.csr_array(abs(C).multiply(both))",
            "logs.data = np.log(logs.data)",
            "graph = sp.diags_array(both.sum(axis=1) + 1e-12) - both",
            "d = np.exp(sla.spsolve(graph.tocsc(), (logs - logs.T).sum(axis=1) / 2))",
            "S = sp.diags_array(1 / d) @ C @ sp.diags_array(d)",
            *self._arpack(self._more, A="S", **options),
            "vectors = d[:, None] * vectors",
            "vectors /= abs(vectors).max(axis=0)",
        ]
        return self._candidate("a scaling toward symmetry", lines + self._keep(), 2 * self._question.A.factor_seconds)

    def _shifts(self) -> Iterator[Candidate]:
        question, A, M, size = self._question, self._A, self._M, self._size
        setup, mass = question.A.factor_seconds, question.mass
        fit_mass = mass is None or (mass.hermitian and (mass.entries.diagonal().real >= 0).all())
        for sigma, k in self._targets() if setup < question.clock.left else ():
            is_complex, words = isinstance(sigma, complex), f"sigma={sigma!r}" + f", k={k}" * (k != self._k)
            keep = self._keep() if k != self._k else []
            if fit_mass and not is_complex:
                yield self._candidate(words, self._arpack(k, sigma=sigma) + keep, setup)
            elif self._symmetric and sigma and question.dtype.kind == "f":
                lines = self._arpack(self._more, sigma=sigma, mode="buckling") + self._keep()
                yield self._candidate(f"mode='buckling', sigma={sigma!r}, k={self._more}", lines, setup)
            if mass is not None or is_complex:  # ARPACK needs a definite M, and mixes up a real A with a complex shift
                lines = [
                    f"factors = sla.splu(sp.csc_array({A} - {sigma!r} * {M or f'sp.eye_array({size})'}))",
                    f"T = sla.LinearOperator({A}.shape, lambda v: factors.solve({f'{M} @ ' * bool(M)}v), "
                    f"dtype=np.{np.result_type(question.dtype, sigma)})",
                    *self._arpack(k, general=True, A="T", M=None),
                    f"values = {sigma!r} + 1 / values",
                ]
                if is_complex and question.dtype.kind == "f":
                    lines += [
                        "upper = values.imag > 1e-9 * abs(values)",
                        "real = abs(values.imag) <= 1e-9 * abs(values)",
                        "values = np.r_[values[upper | real], values[upper].conj()]",
                        "vectors = np.c_[vectors[:, upper | real], vectors[:, upper].conj()]",
                    ]
                yield self._candidate(f"eigs on inv(A - sigma M) M, {words}", lines + self._keep(), setup)

    def _targets(self) -> Iterator[tuple[complex, int]]:
        """Shifts next to the wanted values, each with the number of values to ask for."""
        reference, scale = self._reference, self._reference.scale
        best, which, sigma = reference.wanted_values(), reference.which, reference.sigma
        if best is not None and reference.spectrum is not None and len(best):
            real = self._question.dtype.kind == "f"
            best = best.real + 1j * abs(best.imag) if real else best
            nearest = np.sort(abs(reference.spectrum - best[0]))
            # Near the wanted values, but not so near to one that the others lose their digits.
            spread = max(float(nearest[min(self._k, len(nearest) - 1)]), 1e-10 * scale)
            outward = 1 if which == "LR" or (which == "LM" and sigma is None and best[0].real > 0) else -1
            for centre in dict.fromkeys([best[0] + 0.03 * outward * spread, best.mean() + 0.0123 * spread]):
                shift = _rounded(centre.real if abs(centre.imag) < 1e-3 * spread else centre, 0.01 * spread)
                reach = abs(best - shift).max()
                needed = int((abs(reference.spectrum - shift) <= reach * (1 + 1e-9)).sum())
                if needed <= min(10 * self._more, self._size - 3):
                    yield from (
                        (shift, k)
                        for k in dict.fromkeys([max(needed, self._k), min(needed + self._k + 4, self._size - 3)])
                    )
        elif sigma is not None or which == "SM":
            for offset in (1e-9 * scale, 1e-5 * scale):
                yield _rounded((sigma or 0.0) - offset, offset / 10), self._more
        elif reference.counts:
            for side in {"SR": (-1,), "LR": (1,)}.get(which, (1, -1)):
                if (edge := self._edge(side)) is not None:
                    yield from ((edge, k) for k in (self._k, self._more))
        elif which in ("SR", "LR"):
            yield _rounded((1e-9 if which == "LR" else -1e-9) * scale, 1e-10 * scale), self._more

    def _edge(self, side: int) -> float | None:
        """A shift just outside one end of the spectrum, found by counting the eigenvalues beyond it."""
        reference, clock = self._reference, limits.Clock(self._question.clock.left / 5)

        def beyond(distance: float) -> float:
            below = reference.below(side * distance)
            return math.inf if below is None else below if side < 0 else self._size - below

        inner, outer = -reference.scale, 1e-9 * reference.scale
        if not beyond(outer) and beyond(-1e-3 * reference.scale):
            return float(_rounded(side * outer, outer / 10))
        while beyond(outer):
            inner, outer = outer, max(4 * outer, 1.01 * reference.scale)
            if clock.left < 0:
                return None
        for _ in range(_BISECTIONS):
            count = beyond(middle := (inner + outer) / 2)
            inner, outer = (middle, outer) if count else (inner, middle)
            if 0 < count <= self._k or clock.left < 0:
                break
        return float(_rounded(side * (outer + (outer - inner) / 10), (outer - inner) / 100))

    def _wider_basis(self) -> Iterator[Candidate]:
        question, reference = self._question, self._reference
        if reference.sigma is not None and not reference.explicit:
            return
        mass, which = question.mass, reference.which
        which = {"LR": "LA", "SR": "SA"}.get(which, which) if self._symmetric else which
        inverse = {"Minv": Source("Minv")} if "Minv" in question.given and reference.sigma is None else {}
        options: dict[str, Any] = {name: question.get(name) for name in ("sigma", "mode", "OPpart")} | inverse
        lines = self._arpack(self._more, which=which, **options) + self._keep()
        setup = question.A.factor_seconds if reference.sigma is not None else 0.0
        setup = mass.factor_seconds if mass and mass.entries is not None and not setup and not inverse else setup
        yield self._candidate(f"{'eigsh' if self._symmetric else 'eigs'}, k={self._more}, a wide basis", lines, setup)
        if reference.sigma is None and mass is None and which in ("SA", "LA", "SR", "LR") and not reference.explicit:
            # ARPACK starts from A v0, which has no part along a null vector.
            shift = _rounded(2 * reference.scale * (1 if which[0] == "L" else -1), reference.scale)
            lines = [f"T = sla.LinearOperator(A.shape, lambda v: A.matvec(v) + {shift} * v, dtype=A.dtype)"]
            lines += [*self._arpack(self._more, A="T", which=which), f"values = values - {shift}", *self._keep()]
            yield self._candidate(f"A + {shift} I, k={self._more}", lines)

    def _block_methods(self) -> Iterator[Candidate]:
        question, reference, entries = self._question, self._reference, self._question.A.entries
        if not reference.hermitian or reference.sigma is not None or reference.which not in ("SR", "LR", "SM", "LM"):
            return
        lowest, width = reference.which[0] == "S", min(self._k + max(2, self._k // 2), self._size)
        options = {
            "A": self._A,
            "X": f"np.random.default_rng(0).standard_normal(({self._size}, {width})).astype(np.{question.dtype})",
            "B": self._M,
            "Y": Source("Y") if "Y" in question.given else None,
            "largest": not lowest,
            "tol": float(
                f"{_BLOCK_TOLERANCE * question.A.norm / math.sqrt(question.mass.norm if question.mass else 1):.0e}"
            ),
            "maxiter": _BLOCK_STEPS,
        }
        if lowest and entries is not None and (entries.diagonal().real > 0).all():
            preconditioned = call("lobpcg", **options, M=Source("P")) + self._keep()
            if has_multigrid(entries):
                setup = limits.PER_ENTRY_MULTIGRID * entries.size
                yield self._candidate("lobpcg with PyAMG", multigrid(self._A) + preconditioned, setup)
            jacobi = f"P = sp.diags_array(1 / {self._A}.diagonal())"
            yield self._candidate("lobpcg with Jacobi", [jacobi, *preconditioned])
        else:
            yield self._candidate(f"lobpcg, a block of {width}", call("lobpcg", **options) + self._keep())

    def _arrays(self) -> str:
        pairs = ((self._A, self._question.A), (self._M, self._question.mass))
        return ", ".join(f"{name}{'.toarray()' * sparse.issparse(each.entries)}" for name, each in pairs if each)

    def _dense(self) -> Candidate:
        mass = self._question.mass
        definite = mass is None or bool((mass.entries.diagonal().real > 0).all())
        name = "eigh" if self._reference.hermitian and definite else "eig"
        seconds = limits.dense_seconds("qz" if mass and name == "eig" else name, self._question.A.entries)
        lines = [f"values, vectors = la.{name}({self._arrays()})", *self._keep()]
        return self._candidate("a dense decomposition", lines, seconds, direct=True)

    def _for_singular_values(self) -> Iterator[Candidate]:
        question, A, size, which = self._question, self._A, self._size, self._reference.which
        entries, tall = question.A.entries, question.A.shape[0] >= question.A.shape[1]
        if which == "SM" and entries is not None and limits.dense_seconds("lu", entries) < question.clock.left:
            below = -float(f"{1e-13 * question.A.norm**2:.0e}")
            lines = [f"N = {A}.conj().T @ {A}" if tall else f"N = {A} @ {A}.conj().T"]
            lines += self._arpack(self._more, A="N", sigma=below)
            lines += [
                "Q = la.qr(vectors, mode='economic')[0]",
                f"u, values, vh = la.svd({A} @ Q, full_matrices=False)"
                if tall
                else f"vectors, values, _ = la.svd({A}.conj().T @ Q, full_matrices=False)",
                *["vectors = Q @ vh.conj().T"] * tall,
            ]
            setup = limits.dense_seconds("lu", entries)
            yield self._candidate("shift and invert on A^H A", lines + self._keep(), setup)
        width = min(size - 1, limits.basis_width(size, question.dtype, max(3 * self._more, _WIDE_BASIS)))
        options = {"A": A, "k": self._more, "which": which}
        lines = call("svds", **options, ncv=width if width > self._more else None, **seeded("svds", size))
        yield self._candidate(f"k={self._more}, a wide basis", lines + self._keep())
        lines = call("svds", **options, solver="lobpcg", maxiter=_BLOCK_STEPS, rng=0)
        yield self._candidate(f"solver='lobpcg', k={self._more}", lines + self._keep())
        if entries is not None:
            lines = [f"u, values, vh = la.svd({self._arrays()}, full_matrices=False)", "vectors = vh.conj().T"]
            seconds = limits.dense_seconds("svd", entries)
            yield self._candidate("a dense decomposition", lines + self._keep(), seconds, direct=True)


def _rounded(value: complex, unit: float) -> Any:
    """With no more digits than reach down to ``unit``."""
    digits = -math.floor(math.log10(unit))
    real, imaginary = round(float(value.real), digits), round(float(value.imag), digits)
    return complex(real, imaginary) if imaginary else real
