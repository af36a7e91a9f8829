"""Libraries with Krylov code of their own. Only the files that bear a library's name know its internals.

Importing this package imports none of them, and none of the taps.

There are three ways to add a solver:

- If it is a plain Lanczos or Arnoldi function, add its name to `WRAPPED` in hooks/tapped.py.
- To check only its answer, add a line to table.py, a class that reads its result, and an entry to
  records/catalogue/signatures.py. The entry gives its method, its stopping test and the names of its options.
- To read its steps, write a `LibraryTap` with a `trial` problem, add an entry to records/catalogue/libraries.py, and
  list its module below. Add a driver to tests/conformance/, which compares every hook with a dense computation.

tests/run_library_suites.py runs a library's own tests under watch.
"""

# From a library's module to the module of its tap. Once the first has finished importing, the second's
# `redirections()` gives what `watch` must arm.
MODULES: dict[str, str] = {
    "linear_operator.utils": f"{__name__}.linear_operator_cg",
    "linear_operator.utils.lanczos": f"{__name__}.linear_operator_lanczos",
    "pyamg": f"{__name__}.pyamg_cg",
    "pyamg.krylov": f"{__name__}.pyamg_gmres",
    "pyamg.multilevel": f"{__name__}.pyamg_cycles",
    "pymor.algorithms.eigs": f"{__name__}.pymor_eigs",
    "pymor.algorithms.gram_schmidt": f"{__name__}.pymor_gram_schmidt",
    "pymor.algorithms.krylov": f"{__name__}.pymor_arnoldi",
    "tenpy.algorithms.mps_common": f"{__name__}.tenpy_sweeps",
    "tenpy.linalg.krylov_based": f"{__name__}.tenpy_krylov",
}
