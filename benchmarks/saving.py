"""The memory and the time that saving a long run takes, beside those of the run itself. Needs Linux or macOS."""

import argparse
import logging
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import krylovcond as kc


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1_000_000)
    steps = parser.parse_args().steps
    logging.disable()
    monitor = kc.Monitor(orthogonality="off")
    with monitor.run("lanczos"):
        for alpha, beta in np.random.default_rng(0).uniform(1, 2, (steps, 2)):
            monitor.observe_lanczos(alpha, beta)
    before, start = peak_megabytes(), time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        monitor.save(path := Path(folder, "trace.jsonl"))
        seconds, size = time.process_time() - start, path.stat().st_size / 1e6
    print(f"{steps} steps: peak {before:.0f} MB after the run and {peak_megabytes():.0f} MB after saving")
    print(f"{size:.0f} MB written in {seconds:.1f} s of processor time")


if __name__ == "__main__":
    main()
