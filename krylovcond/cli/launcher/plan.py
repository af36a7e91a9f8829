"""What the launcher tells every process of the job, through the environment."""

import os

_PREFIX = "KRYLOVCOND_RUN_"
NEXT = "next"


class Plan:
    """The settings of a job. Each is a string, which is empty where it does not apply."""

    prefix = ""  # the launcher's sys.prefix
    leader = ""  # the id of the process that reports; NEXT until the interpreter has started
    title = ""
    verify = ""
    sample = ""
    counters = ""  # the file in which workers count the solves that sampling passes over
    wrap = ""  # the names, with spaces between
    output = ""  # -o
    pipe = ""  # the leader's descriptor of an output that is not a regular file
    spool = ""  # where the other processes write: the output if it is a regular file, or else a temporary one
    writer = ""  # the name under which the output says that this job has opened it, and at the end closed it
    html = ""
    capture = ""  # the folder for failing solves
    mark = ""  # ends the names of this job's files there
    stderr = ""  # the identity of the job's standard error
    election = ""  # the file in which the ranks of an MPI job sign in and out, to choose the one that reports
    ranks = ""  # how many ranks are expected to sign in

    def variables(self) -> dict[str, str]:
        return {variable: getattr(self, name) for name, variable in _VARIABLES.items()}

    @property
    def leads(self) -> bool:
        return self.leader == str(os.getpid())


_VARIABLES = {name: _PREFIX + name.upper() for name, default in vars(Plan).items() if default == "" and name[0] != "_"}


def receive() -> Plan:
    plan = Plan()
    for name, variable in _VARIABLES.items():
        setattr(plan, name, os.environ.get(variable, ""))
    if plan.leader == NEXT:
        plan.leader = os.environ[_VARIABLES["leader"]] = str(os.getpid())
        os.environ[_VARIABLES["pipe"]] = ""  # the descriptor would not survive another exec
    return plan
