"""Start a Python program on some ranks of this machine."""

import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT

SCRIPTS = ROOT / "tests" / "hooks" / "petsc"
SECONDS_PER_RANK = 300  # only to end a job that hangs; ranks that share a core take turns
ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    # Shared memory or loopback only.
    "UCX_TLS": "self,sm",
    "FI_PROVIDER": "tcp",
    "FI_TCP_IFACE": "lo",
    "OMPI_MCA_btl": "self,vader",
    # There may be more ranks than cores, so a rank that waits must give way.
    "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
}


def launch(ranks, *arguments, folder, runner=("-m", "mpi4py")):
    mpiexec = shutil.which("mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]))
    missing = [name for name in ("mpi4py", "petsc4py", "slepc4py") if importlib.util.find_spec(name) is None]
    if missing or mpiexec is None:
        required = os.environ.get("KRYLOVCOND_REQUIRE_PETSC") == "1"
        (pytest.fail if required else pytest.skip)(f"PETSc's tests need {', '.join(missing or ['mpiexec'])}")
    path = os.pathsep.join(filter(None, [str(ROOT / "tests"), os.environ.get("PYTHONPATH")]))
    words = [mpiexec, "-n", str(ranks), sys.executable, *runner, *map(str, arguments)]
    limit = SECONDS_PER_RANK * ranks  # mpiexec gets there first, since it ends its own ranks
    environment = {**os.environ, **ENVIRONMENT, "PYTHONPATH": path, "MPIEXEC_TIMEOUT": str(limit)}
    return subprocess.run(words, capture_output=True, text=True, timeout=limit + 30, env=environment, cwd=folder)
