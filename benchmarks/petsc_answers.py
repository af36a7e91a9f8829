"""How often PETSc's and SLEPc's wrong answers get a warning, right ones get none, and `Finding.retry` cures a failure.

mpiexec -n 1 python benchmarks/petsc_answers.py
"""

import argparse
import itertools
import logging
from collections import Counter

import numpy as np
import scipy.linalg
from answers import BETWEEN, GAVE_UP, MOST_RETRIES, RIGHT, SHARED, WRONG, Matrix, grade, warned
from petsc_overhead import WORLD, PETSc, SLEPc, distributed
from problems import matrices

import krylovcond as kc

KEYS = {"largest_magnitude": lambda z: -abs(z), "smallest_real": np.real, "largest_real": lambda z: -z.real}
KEYS |= {"smallest_magnitude": abs, "target_magnitude": abs}
_prefixes = (f"s{number}_" for number in itertools.count())


class Job:
    def __init__(self, matrix, options, given=None):
        self.matrix, self.options, self.given = matrix, options, given
        self.linear, self.A = "ksp_type" in options, distributed(matrix.dense)

    def __str__(self):
        return f"{' '.join(f'-{name} {value}' for name, value in self.options.items())} on {self.matrix.name}"

    def vector(self):
        vector = self.A.createVecRight()
        vector.setArray(self.given[slice(*vector.getOwnershipRange())])
        return vector

    def start(self):
        self._prefix = next(_prefixes)
        self._set = {self._prefix + name: value for name, value in self.options.items()}

    def run(self, verify, more=()):
        """The grade and the trace, with ``more`` on top of the options so far."""
        self._set.update(more)
        database = PETSc.Options()
        solver = self.solver = (PETSc.KSP if self.linear else SLEPc.EPS)().create(WORLD)
        weighs = self.matrix.mass is not None and not self.linear
        solver.setOperators(self.A, distributed(self.matrix.mass) if weighs else None)
        solver.setOptionsPrefix(self._prefix)
        for name, value in self._set.items():
            database[name] = value
        solver.setFromOptions()
        try:
            with kc.Monitor(verify=verify).attach(solver) as monitor:
                return (self._solve_linear if self.linear else self._solve_eigen)(), monitor.trace
        except (PETSc.Error, SystemError):  # some builds of slepc4py wrap the error
            solver.incRef()  # it may be in no state to be destroyed
            return None, None
        finally:
            for name in self._set:
                del database[name]

    def _solve_linear(self):
        self.solver.solve(self.vector(), x := self.A.createVecRight())
        if self.solver.getConvergedReason() < 0:
            return GAVE_UP
        x, b, dense = np.concatenate(WORLD.allgather(x.getArray())), self.given, self.matrix.dense
        (best, _, rank, _), norm = np.linalg.lstsq(dense, b, rcond=1e-14), np.linalg.norm
        asked, fits = self.solver.getTolerances()[0], self.solver.getType() == "lsqr"
        # Success claims a small residual, or for lsqr the least one.
        error = norm(dense @ (x - best) if fits else b - dense @ x) / norm(b)
        # A preconditioned residual stands for the error, so there a small error will do, if there is a solution.
        unpreconditioned = self.solver.getNormType() == PETSc.KSP.NormType.UNPRECONDITIONED
        solvable = rank == len(b) or norm(b - dense @ best) <= asked * norm(b)
        if solvable and not unpreconditioned and self.solver.getPC().getType() != "none":
            error = min(error, norm(x - best) / norm(best))
        return grade(error, 30 * asked, 1000 * asked)

    def _solve_eigen(self):
        if self.given is not None:
            self.solver.setInitialSpace(self.vector())
        self.solver.solve()
        if self.solver.getConverged() < (count := self.options["eps_nev"]):
            return GAVE_UP
        key, mass = next(KEYS[name] for name in KEYS if f"eps_{name}" in self.options), self.matrix.mass
        spectrum = self.matrix.spectrum if mass is None else scipy.linalg.eigvalsh(self.matrix.dense, mass.toarray())
        target = self.options.get("eps_target", 0.0)
        found = np.array([self.solver.getEigenvalue(index) for index in range(count)])
        error = np.abs(np.sort(key(found - target)) - np.sort(key(spectrum - target))[:count]).max()
        return grade(error / np.abs(spectrum).max(), 10 * self.options["eps_tol"], 1000 * self.options["eps_tol"])


def jobs(matrix, rng):
    size, symmetric = len(matrix.dense), matrix.hermitian
    b = rng.standard_normal(size)
    for kind in ("gmres", "bcgs", *(("cg", "minres") if symmetric else ("tfqmr",))):
        for pc in ("none", "jacobi", "bjacobi"):
            yield Job(matrix, {"ksp_type": kind, "pc_type": pc, "ksp_rtol": 1e-8, "ksp_max_it": 1000}, b)
    problem = f"eps_{'gen_' * (matrix.mass is not None)}{'non_' * (not symmetric)}hermitian"
    direct = {"st_ksp_type": "preonly", "st_pc_type": "redundant"}
    common = {problem: True, "eps_nev": 4, "eps_tol": 1e-8, **direct}
    for which in ("largest_magnitude", "largest_real", "smallest_real", "smallest_magnitude"):
        yield Job(matrix, {f"eps_{which}": True, **common})
    yield Job(matrix, {"eps_largest_real": True, **common}, np.ones(size) + np.abs(matrix.dense).sum(axis=1))
    inverted = {"st_type": "sinvert", "eps_target": -0.0123 * float(np.abs(matrix.dense).max())}
    yield Job(matrix, {"eps_target_magnitude": True, **inverted, **common})


def cure(job, verdict, trace):
    for _ in range(MOST_RETRIES):
        retry = next((finding.retry for finding in trace.findings if finding.retry), None) if trace else None
        if verdict == RIGHT or retry is None:
            break
        verdict, trace = job.run(True, retry.options)
    return verdict


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--every", type=int, default=1, help="take only every so many of the solves")
    parser.add_argument("--list", action="store_true", help="name each solve that was judged wrongly or not cured")
    arguments = parser.parse_args()
    logging.getLogger("krylovcond").disabled = True
    rng, counts = np.random.default_rng(0), Counter()
    usable = [Matrix(*entry) for entry in matrices(rng, SHARED if SHARED.is_dir() else None)]
    usable = [each for each in usable if each.square and each.A.dtype == np.float64 and len(each.dense) <= 500]
    for job in itertools.islice((job for each in usable for job in jobs(each, rng)), 0, None, arguments.every):
        for verify in ("auto", True):
            job.start()
            verdict, trace = job.run(verify)
            if verdict in (None, BETWEEN):
                break
            row = ("KSP" if job.linear else "EPS", verdict)
            alarm = bool(warned(trace))
            counts[(*row, verify)] += alarm
            if arguments.list and verdict != GAVE_UP and alarm != (verdict == WRONG) and (alarm or verify is True):
                PETSc.Sys.Print(f"{verdict}, verify={verify}: {job}: {trace.findings[:1]}")
        else:
            counts[(*row, "solves")] += 1
            first = trace.findings[0].code if trace.findings else None
            after = cure(job, verdict, trace)
            counts[(*row, "cured")] += verdict != RIGHT and after == RIGHT
            if arguments.list and after != RIGHT and first:
                PETSc.Sys.Print(f"not cured ({first}, then {after}): {job}")
    PETSc.Sys.Print("| | solves | warned by default | with verify=True | cured by retry |\n|---|---|---|---|---|")
    for row in itertools.product(("KSP", "EPS"), (RIGHT, WRONG, GAVE_UP)):
        cells = [counts[(*row, column)] for column in ("solves", "auto", True, "cured")]
        PETSc.Sys.Print(f"| {', '.join(row)} | {' | '.join(map(str, cells))} |")


if __name__ == "__main__":
    main()
