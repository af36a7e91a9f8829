"""Solvers that are watched through their public signatures alone. Importing this imports none of them."""


class Signature:
    """Not a NamedTuple, since every process under `run` loads this, and `typing` is slow to import."""

    def __init__(self, function: str, solver: str, reader: str, roles: dict[str, str]) -> None:
        self.function = function
        self.solver = solver  # in the catalogue
        self.reader = reader  # the module of this package and the class in it that reads the tolerance and the result
        self.roles = roles  # the function's name for an argument, where the reader's differs


_JAX = {"rtol": "tol"}
_PYSCF = {"A": "aop", "M": "precond", "k": "nroots", "maxiter": "max_cycle"}
_PYLOPS = {"A": "Op", "b": "y", "maxiter": "niter"}

# By the module that holds the functions.
SIGNATURES = {
    "jax.scipy.sparse.linalg": (
        Signature("cg", "jax.cg", "jax_solvers.Linear", _JAX),
        Signature("gmres", "jax.gmres", "jax_solvers.Linear", _JAX),
        Signature("bicgstab", "jax.bicgstab", "jax_solvers.Linear", _JAX),
    ),
    "pylops.optimization.basic": (
        Signature("cg", "pylops.cg", "pylops_solvers.Cg", _PYLOPS),
        Signature("cgls", "pylops.cgls", "pylops_solvers.Cgls", _PYLOPS),
        Signature("lsqr", "pylops.lsqr", "pylops_solvers.Lsqr", _PYLOPS),
    ),
    "pyscf.lib.linalg_helper": (Signature("davidson1", "pyscf.davidson1", "pyscf_solvers.Davidson1", _PYSCF),),
    "pyscf.tdscf._lr_eig": (
        Signature("eigh", "pyscf.tdscf.eigh", "pyscf_solvers.Eigh", _PYSCF),
        Signature("real_eig", "pyscf.tdscf.real_eig", "pyscf_solvers.RealEig", _PYSCF),
        Signature("eig", "pyscf.tdscf.eig", "pyscf_solvers.Eig", _PYSCF),
    ),
    "torch._lobpcg": (Signature("lobpcg", "torch.lobpcg", "torch_lobpcg.Lobpcg", {"M": "B", "maxiter": "niter"}),),
}
