"""cg: the Lanczos process that it implies, preconditioner included."""

import math
from contextlib import nullcontext
from functools import partial

import numpy as np

from ....processes.conjugate_gradient import ConjugateGradient
from ....processes.loss.thinning import thins
from ....processes.symmetry import SYMMETRY_STEPS, SymmetryTest
from ..binding.events import Listeners
from ..binding.library import Handle, petsc
from .tap import KspTap

nan = math.nan
_PROBED = 8
_CLEAR = 1e-2  # a change of this share of an entry costs two digits


class CgTap(KspTap):
    """The Lanczos vectors are z over sqrt(r^H z). Step j needs iteration j's p^H A p and the next r^H z.

    Events name vectors but carry no values, so both inner products are taken again, in one reduction.
    For long vectors both are spared: they follow from the two factors by which the solver has updated r and p,
    and a few entries show those.
    PETSc writes A p over z, and that tells its r and z from the vectors of a preconditioner or a monitor.
    """

    TRIED_ON = "cg"

    def listeners(self) -> Listeners:
        size, symmetry = self.record.size, SymmetryTest(self.recorder, inexact=self.record.call.pc != "none")
        self._cg = ConjugateGradient(self.recorder, symmetry, self.length, size=size, either_sign=True)
        self._loss, self._thins = self._cg.losses[0], thins(self.recorder.orthogonality, size)
        self._partners: dict[Handle, tuple[Handle, bool]] = {}  # in the inner products before the first iteration
        self._z = self._r = self._p = 0
        self._iteration = 0
        self._multiplying = self._pending = self._preconditioned = False
        self._csc_theta = 0.0
        self._curvature: complex = 0.0  # this rank's share
        self._step_length: complex | None = None  # where this rank could tell it, in place of its share
        self._stride, self._underflow = self.length // _PROBED + 1, float(np.finfo(self.dtype).tiny) ** 0.5
        self._before: list[complex] | None = None  # some entries of r, until its update
        self._direction: list[complex] | None = None  # the same entries of p
        self._hears_updates = self._deferred = False
        return {
            ("begin", "MatMult"): self._product_begins,
            ("begin", "MatMultTranspose"): self._product_begins,
            ("end", "MatMult"): self._product_ends,
            ("end", "MatMultTranspose"): self._product_ends,
            ("end", "PCApply"): self._preconditioner_ends,
            ("end", "VecDot"): partial(self._inner_product, True),
            ("end", "VecTDot"): partial(self._inner_product, self.ranks.dtype.kind != "c"),
            **({("end", "VecAXPY"): self._update_ends} if self._thins else {}),
        }

    def _inner_product(self, conjugates: bool, left: Handle, right: Handle, _: Handle) -> None:
        if not self._z:
            # The count is still the previous solve's until this one's loop is set up.
            if not self.solver.getIterationNumber():
                self._partners[left] = right, conjugates
        elif self._pending and (left, right) == (self._z, self._r):
            # An on_step cannot wait for the update of p, since it may end the solve at this step.
            self._deferred = self._thins and self.steps >= SYMMETRY_STEPS and not self.calls_back
            if not self._deferred:
                self._step(self._z)

    def _product_begins(self, matrix: Handle, direction: Handle, image: Handle) -> None:
        """The solver's own product is the first after it has counted the iteration."""
        if self.recorder.record.method == "none":
            self.follow_residual(matrix)
            return
        if not self._partners or (iteration := self.solver.getIterationNumber()) <= self._iteration:
            return
        if self._deferred:
            self._step(self._z, turned=direction == self._p)
        self._iteration, self._multiplying, self._p = iteration, True, direction
        if self._pending:
            self.decline_unheard()
        elif not self._z:
            self._start(image)

    def _start(self, z: Handle) -> None:
        self.history.start()
        r, conjugates = self._partners.get(z, (0, False))
        if not conjugates:
            self.record.describe_call(complex_symmetric=bool(r) or None)
            self.without_basis(
                "With -ksp_cg_type symmetric, cg has no inner product and so no angles."
                if r
                else "With -ksp_cg_single_reduction, cg does not have its angles measured."
            )
            self.follow_residual(self.matrix)
            return
        self._z, self._r = z, r
        if (totals := self.ranks.total(1, lambda: [self._dot(self._r, z)])) is not None:
            self.ranks.guard(self._begin, float(totals[0].real))

    def _product_ends(self, _: Handle, direction: Handle, image: Handle) -> None:
        if self._multiplying and (direction, image) == (self._p, self._z):
            self._multiplying, self._pending, self._preconditioned = False, True, False
            self.ranks.guard(self._take_curvature)

    def _take_curvature(self) -> None:
        self._curvature, self._step_length, self._direction = 0.0, None, None
        if self._hears_updates and not self._cg.tests_symmetry:
            self._before, self._direction = self._entries(self._r), self._entries(self._p)
        else:
            self._curvature = self._dot(self._p, self._z)

    def _entries(self, vector: Handle) -> list[complex]:
        with self.rows(vector) as rows:
            entries: list[complex] = rows[:: self._stride].tolist()
        return entries

    def _update_ends(self, added: Handle, target: Handle, _: Handle) -> None:
        if target == self._r and added == self._z and self._pending:
            self._hears_updates = True
            self.ranks.guard(self._read_step_length)

    def _read_step_length(self) -> None:
        """r has just lost a times A p. Any entry shows a, unless it changed little for its size."""
        before, self._before = self._before, None
        if before is None:
            return
        with self.rows(self._r) as r, self.rows(self._z) as image:
            for index, old in zip(range(0, self.length, self._stride), before, strict=True):
                if abs(change := old - r.item(index)) > _CLEAR * abs(old) + self._underflow:
                    self._step_length = change / image.item(index)
                    return
        self._curvature = self._dot(self._p, self._z)

    def _read_ratio(self) -> complex | None:
        """p has just become z + b p, where b is the new r^H z over the last. An entry shows b, unless z swamps it."""
        if self._direction is not None:
            with self.rows(self._p) as p, self.rows(self._z) as z:
                for index, old in zip(range(0, self.length, self._stride), self._direction, strict=True):
                    if abs(kept := (new := p.item(index)) - z.item(index)) > _CLEAR * abs(new) + self._underflow:
                        return kept / old if old else None
        return None

    def _preconditioner_ends(self, _: Handle, given: Handle, result: Handle) -> None:
        if (given, result) == (self._r, self._z):
            self._preconditioned = True

    def _dot(self, left: Handle, right: Handle) -> complex:
        with self.rows(left) as first, nullcontext(first) if left == right else self.rows(right) as second:
            return self.kernels.dot(first, second)

    def _step(self, z: Handle | None, *, turned: bool = False) -> None:
        """``z`` is None where the solver ended before it made the next vector. ``turned``: it has updated p too."""
        self._pending = self._deferred = False
        self.steps += 1
        due = self._loss.next(self._csc_theta)  # the last step's, since this one's comes with the sums
        width, factors = self._loss.product_count(self.steps), 4 * self._thins

        def products() -> list[complex]:
            if self._before is not None:  # the solver broke off before its update, so A p is still there
                self._curvature = self._dot(self._p, self._z)
            ratio = self._read_ratio() if turned else None
            rho = 0.0 if z is None or ratio is not None else self._dot(self._r, z)
            read = [self._step_length is not None, self._step_length or 0.0, ratio is not None, ratio or 0.0]
            own = [*read[:factors], self._curvature, rho]
            if not self._cg.tests_symmetry and not due:
                return [*own, 0.0, *[0.0] * width]
            with self.rows(self._r) as r:
                return [*own, *self._cg.local_products(r)]

        if (totals := self.ranks.total(factors + 3 + width, products)) is not None:
            witnesses, lengths, ratio_witnesses, ratios, *sums = [0.0] * (4 - factors) + totals.tolist()
            if witnesses:
                sums[0] = self._cg.rho * witnesses / lengths if lengths else nan
            if ratio_witnesses:
                sums[1] = self._cg.rho * ratios / ratio_witnesses
            self.ranks.guard(self._record, sums, z, turned)

    def _record(self, totals: list[complex], z: Handle | None, turned: bool) -> None:
        previous, rho = self._cg.rho, float(totals[1].real)
        ahead = self.norm == "natural" and z and not turned  # of the solver, which has yet to take this root
        residual = math.sqrt(abs(rho)) if ahead else self.residual_norm()
        pivot = complex(totals[0]) / previous if previous else nan
        if (step := self._cg.coefficients(pivot, None if z is None else rho, residual)) is not None:
            alpha, beta, scale = step
            self._cg.extend_from_products(alpha, beta, partial(self.rows, z or 0), totals[2:], scale, residual)
            self._csc_theta = abs(alpha.real) / beta if beta else math.inf

    def _begin(self, rho: float) -> None:
        with self.rows(self._z) as z:
            self._cg.begin(rho, z)

    def catch_up(self) -> None:
        if self._deferred:
            self._step(self._z)
        elif self._pending:
            reasons = petsc().KSP.ConvergedReason
            updated = self.solver.getConvergedReason() in (reasons.CONVERGED_RTOL, reasons.CONVERGED_ATOL)
            # Otherwise the last z would cost one more application of the preconditioner.
            identity = updated and self.record.call.pc == "none"
            self._step(self._z if self._preconditioned else self._r if identity else None)
        super().catch_up()
