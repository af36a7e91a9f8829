"""The MPI job that this process belongs to, as launchers announce it. Asking MPI itself could start it."""

import os

_LAUNCHED = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK")
_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_LOCAL_SIZES = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE")
_NAMES = (("PMIX_NAMESPACE",), ("OMPI_MCA_ess_base_jobid",), ("SLURM_JOB_ID", "SLURM_STEP_ID"))


def job_size() -> int:
    return (_number(_SIZES) or 1) if _number(_LAUNCHED) is not None else 1


def ranks_on_this_machine() -> int | None:
    return _number(_LOCAL_SIZES)


def job_name() -> str | None:
    """A name that all ranks share, that differs between jobs and that suits a file. None for a single rank."""
    if job_size() == 1:
        return None
    name = _hydra_job() or _announced() or f"parent-{os.getppid()}"
    return "".join(character if character.isascii() and character.isalnum() else "-" for character in name)[-100:]


def _number(names: tuple[str, ...]) -> int | None:
    return next((int(text) for name in names if (text := os.environ.get(name, "")).isdecimal()), None)


def _announced() -> str | None:
    for names in _NAMES:
        if all(name in os.environ for name in names):
            return "-".join(os.environ[name] for name in names)
    return None


def _hydra_job() -> str | None:
    """MPICH's launcher names no job, but its proxy is an ancestor of every rank on the machine."""
    process = os.getppid()
    try:
        while process > 1:
            command, _, rest = _about(process, "stat").rpartition(") ")
            parent, start_time = rest.split()[1], rest.split()[19]
            if "pmi_proxy" in command:
                words = _about(process, "cmdline").split("\0")
                if ranks_on_this_machine() != job_size() and "--control-port" in words:
                    return words[words.index("--control-port") + 1]  # mpiexec's port, which all proxies share
                return f"proxy-{process}-{start_time}"
            process = int(parent)
    except OSError:
        pass
    return None


def _about(process: int, topic: str) -> str:
    with open(f"/proc/{process}/{topic}", "rb") as file:
        return os.fsdecode(file.read())
