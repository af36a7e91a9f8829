"""Run every ``case_*`` function of the given modules on each rank. Usage: run_cases.py RESULTS MODULE...

Rank 0 appends one JSON line a case, so that a job that hangs still shows how far it came. The variable CASE
keeps only the cases whose names hold it.
"""

import importlib
import json
import os
import sys
import time
import traceback
import warnings

from problems import WORLD, PETSc


def main(results, *modules):
    for module in map(importlib.import_module, modules):
        for name, case in vars(module).items():
            if name.startswith("case_") and os.environ.get("CASE", "") in name:
                started, failure = time.monotonic(), None
                try:
                    with warnings.catch_warnings():
                        warnings.simplefilter("error")
                        case()
                except BaseException:  # pytest.raises fails with one
                    failure = f"rank {WORLD.rank}: {traceback.format_exc()}"
                    print(failure, file=sys.stderr, flush=True)
                for option in PETSc.Options().getAll():  # older versions hold only 512
                    PETSc.Options().delValue(option)
                failures = [text for text in WORLD.allgather(failure) if text]
                if WORLD.rank == 0:
                    with open(results, "a") as file:
                        line = {"case": name, "failures": failures, "seconds": time.monotonic() - started}
                        print(json.dumps(line), file=file)


if __name__ == "__main__":
    main(*sys.argv[1:])
