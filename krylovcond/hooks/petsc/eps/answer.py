"""Describe a finished EPS solve to the checks.

The vectors come from the solver's basis. Asking for an eigenpair would turn that basis into eigenvectors, after
which the program could no longer get its invariant subspace.
"""

from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from ....conditioning.arrays import Array
from ....recording.checks.eigen import check_eigenpairs, check_operands
from ....records import Fact
from ....verification.eigenproblem import Eigenproblem
from ....verification.linear import divided
from ....verification.operands import Operand
from ....verification.operators import typical_gain
from ....verification.ranking import merit
from ..binding.library import ask, name_of, slepc
from ..check_workspace import DIRECT, CheckWorkspace, is_assembled, python_contexts

# These leave a basis of the converged vectors' span in the leading columns of their BV.
_READABLE = ("krylovschur", "arnoldi", "lanczos", "subspace", "lobpcg", "rqcg", "gd", "jd", "lapack", "arpack")
_STOP_AT_THRESHOLD = 2  # in EPSStop
_WHICH = {
    "LARGEST_MAGNITUDE": "LM",
    "SMALLEST_MAGNITUDE": "SM",
    "LARGEST_REAL": "LR",
    "SMALLEST_REAL": "SR",
    "LARGEST_IMAGINARY": "LI",
    "SMALLEST_IMAGINARY": "SI",
}


def selection(eps: Any) -> tuple[str, complex] | None:
    """Which values are wanted, in ARPACK's words, once this origin is taken from them. None if words fail."""
    name = name_of(slepc().EPS.Which, eps.getWhichEigenpairs())
    if not eps.getRG().isTrivial() or eps.getAttr("__arbitrary__") is not None:
        return None
    if name == "TARGET_MAGNITUDE" or (name == "TARGET_REAL" and eps.isHermitian()):
        # Of real values, those nearest to a complex target are those nearest to its real part.
        return "SM", eps.getTarget().real if eps.isHermitian() else eps.getTarget()
    if name not in _WHICH:
        return None
    return _WHICH[name].replace("R", "A" if eps.isHermitian() else "R"), 0.0


def which_of_operator(eps: Any) -> str | None:
    """The same of the operator that the solver iterates with."""
    if (chosen := selection(eps)) is None:
        return None
    (which, origin), st = chosen, eps.getST()
    if st.getType() == "sinvert":
        return "LM" if which == "SM" and st.getShift() == origin else None
    return which if st.getType() == "precond" or (st.getType() == "shift" and _ranks_alike(which, origin, st)) else None


def _ranks_alike(which: str, origin: complex, st: Any) -> bool:
    return bool(st.getShift() == origin or which[1] in "AR")


def _applied(operand: Operand, columns: Array) -> Array:
    """Each column stays contiguous, which `numpy.column_stack` would not leave it."""
    return np.array([operand.apply(column) for column in columns.T]).T


class Pairs:
    def __init__(self, workspace: CheckWorkspace, eps: Any) -> None:
        self._workspace, self._eps, self._st, self._bv = workspace, eps, eps.getST(), eps.getBV()
        self._vectors, self._record = workspace.vectors, workspace.checker.record
        self._matrices = [matrix for matrix in eps.getOperators() if matrix is not None and matrix.handle]

    def check(self) -> None:
        """Collective."""
        self._workspace.run(self._check, [self._eps, *python_contexts(*self._matrices)])

    def _check(self) -> None:
        eps, checker = self._eps, self._workspace.checker
        problem = self._problem()
        if self._record.outcome != "converged":
            check_operands(checker, problem)
            return
        if not self._readable() or not self._take_constraints(problem):
            return
        values = np.array([complex(eps.getEigenvalue(index)) for index in range(eps.getConverged())])
        values = values if values.imag.any() else values.real
        # Those beyond nev are a by-product, and need not be the next ones.
        asked = eps.getDimensions()[0]
        if (threshold := self._threshold(problem, values)) is not None:
            within = merit(problem.which, problem.forward(values)) >= merit(
                problem.which, problem.forward(np.array(threshold))
            )
            if not 1 < asked <= within.sum():  # or nev ended the solve; SLEPc shows 1 where none was given
                asked, problem.threshold = len(values), threshold
        check_eigenpairs(checker, problem, values[:asked], lambda: self._fetch(problem, values, asked))
        if Fact.MISSED in self._record.evidence and (chosen := selection(eps)) and chosen[1]:
            self._record.describe_call(sigma=self._record.call.sigma or float(chosen[1].real))  # it words the miss

    def _threshold(self, problem: Eigenproblem, values: Array) -> float | None:
        """With -eps_threshold_absolute or _relative, a value such that all that outrank it are wanted."""
        eps = self._eps
        if not len(values) or ask(slepc(), "EPSGetStoppingTest", eps.handle) != _STOP_AT_THRESHOLD:
            return None
        level, relative = eps.getThreshold()
        threshold, target = level * (abs(values[0]) if relative else 1.0), (selection(eps) or ("", 0.0))[1]
        # SLEPc takes the values in the order of their distance from the target, but compares their moduli.
        if target and (abs(target) > threshold) != (relative and level < 1):
            return None
        return float(threshold * np.sign(target.real or 1.0)) if not target.imag else None

    def _readable(self) -> bool:
        eps = self._eps
        return bool(
            eps.getType() in _READABLE
            and eps.getWhichEigenpairs() != eps.Which.ALL
            and eps.getBalance()[0] == eps.Balance.NONE
            and eps.getConvergenceTest() != eps.Conv.USER
            and not (hasattr(eps, "isStructured") and eps.isStructured())
            and self._st.getType() not in ("shell", "filter")
        )

    def _problem(self) -> Eigenproblem:
        eps = self._eps
        A, *mass = (self._workspace.matrix(name, matrix) for name, matrix in zip("AB", self._matrices, strict=False))
        B = mass[0] if mass else None
        hermitian = bool(eps.isHermitian() and (B is None or eps.isPositive()))
        which, origin = selection(eps) or ("LM", 0.0)
        problem = Eigenproblem(self._vectors, A, B, hermitian, which, None, inner=B if hermitian else None)
        problem.hermitian_mass = bool(eps.isHermitian() or eps.isPositive())
        problem.keeps_orthogonality = self._record.call.reorthog in (None, "full")
        transformed = self._transformation()
        if selection(eps) is None:
            return problem
        if self._st.getType() == "sinvert":
            if which_of_operator(eps) is not None:
                problem.which, problem.operator = "LM", transformed
                problem.forward, problem.back = (lambda x: 1 / (x - origin)), (lambda x: origin + 1 / x)
            return problem
        base, shift = A, 0.0
        if B is not None and transformed is not None and self._st.getType() == "shift":
            base, shift = transformed, self._st.getShift()
        elif B is not None and hermitian:
            base = Operand("A", divided(A.apply, B.apply, self._vectors), plain=A.plain and B.plain)
        elif B is not None:
            return problem
        problem.operator = Operand("A", lambda x: base.apply(x) + (shift - origin) * x, plain=base.plain)
        problem.forward, problem.back = (lambda x: x - origin), (lambda x: x + origin)
        return problem

    def _transformation(self) -> Operand | None:
        """The ST's operator, with the solver's own factorization. Working in place, it has undone that by now."""
        st = self._st
        solves = st.getType() in ("sinvert", "cayley") or (st.getType() == "shift" and len(self._matrices) > 1)
        if not solves or st.getMatMode() == st.MatMode.INPLACE or self._eps.getType() == "lapack":
            return None
        ksp = st.getKSP()
        direct = ksp.getType() == "preonly" and ksp.getPC().getType() in DIRECT and not ksp.getMonitor()
        plain = direct and all(map(is_assembled, self._matrices))
        return Operand("the ST", self._workspace.function("the ST's operator", st.apply), plain=plain)

    def _columns(self, indices: range) -> Array:
        columns = np.empty((self._vectors.length, len(indices)), self._vectors.dtype, order="F")
        for place, index in enumerate(indices):
            vector = self._bv.getColumn(index)
            try:
                self._workspace.rows(vector, out=columns[:, place])
            finally:
                self._bv.restoreColumn(index, vector)
        return columns

    def _images(self, problem: Eigenproblem, columns: Array) -> tuple[Array, Array]:
        A, B = problem.A, problem.M
        return _applied(A, columns), columns if B is None else _applied(B, columns)

    def _limit(self, problem: Eigenproblem) -> float:
        """Of the residual of a unit vector that raises no doubt."""
        return self._workspace.checker.harmless_residual() * typical_gain(problem.A.apply, self._vectors)

    def _take_constraints(self, problem: Eigenproblem) -> bool:
        """False for a deflation space that changes the problem, so that its answer need not fit the matrices."""
        if not (count := self._bv.getNumConstraints()):
            return True
        if not problem.hermitian or not self._workspace.checker.allows(problem.A, problem.M):
            return False
        columns = problem.constraints = self._columns(range(-count, 0))
        images, weighted = self._images(problem, columns)
        leaks, limit = images - weighted @ self._vectors.gram(columns, images), self._limit(problem)
        norm = self._vectors.norm
        return all(norm(leak) <= limit * norm(column) for leak, column in zip(leaks.T, columns.T, strict=True))

    def _fetch(self, problem: Eigenproblem, values: Array, count: int) -> Array | None:
        """The vectors of the first ``count`` values."""
        vectors = self._vectors
        if not self._workspace.checker.allows(problem.A, problem.M):
            return None
        basis = self._columns(range(len(values)))
        images, weighted = self._images(problem, basis)
        if problem.hermitian:  # the columns are the eigenvectors, in an order that SLEPc does not show
            triples = zip(basis.T, images.T, weighted.T, strict=True)
            found = np.array([np.divide(vectors.dot(x, Ax), vectors.dot(x, Bx)) for x, Ax, Bx in triples])
            mixing = np.eye(len(values))
        else:
            norms = np.array([vectors.norm(column) or 1.0 for column in weighted.T])
            gram, products = (vectors.gram(weighted, each) / norms / norms[:, None] for each in (weighted, images))
            if not np.isfinite(products).all() or np.linalg.cond(gram) > 1 / self._record.precision.lost:
                return None
            found, mixing = np.linalg.eig(np.linalg.solve(gram, products))
            mixing = mixing / norms[:, None]
        if not np.isfinite(found).all():
            return None
        order = linear_sum_assignment(np.abs(values[:, None] - found))[1][:count]
        if not problem.hermitian:
            return np.asarray(basis @ mixing[:, order])
        in_place = self._st.getMatMode() == self._st.MatMode.INPLACE  # then SLEPc has purified them already
        if self._eps.getPurify() and problem.M is not None and not in_place:
            limit, norm = self._limit(problem), vectors.norm
            residuals = (images[:, j] - value * weighted[:, j] for value, j in zip(values, order, strict=False))
            if any(norm(residual) > limit * norm(basis[:, j]) for residual, j in zip(residuals, order, strict=True)):
                return self._purified(basis[:, order])
        return np.asarray(basis[:, order])

    def _purified(self, columns: Array) -> Array | None:
        """As SLEPc will hand them out: one more product takes out what lies in the null space of B."""
        if (operator := self._transformation()) is None or not self._workspace.checker.allows(operator):
            return None
        return _applied(operator, columns)
