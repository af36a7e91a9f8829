"""Print the monitor's cost in a plain PyTorch Lanczos loop on a five-point operator, as ratios from one run.

python benchmarks/torch_overhead.py [--side 1000] [--steps 100]

So cheap a step is bound by memory: it reads or writes a vector 29 times. `operator` adds 5 such passes, and 4 more
where it reads the sketch. `observe` adds 10, and in single precision 7 of them count twice, since they are in double.
"""

import argparse
import logging
import time
import tracemalloc
from functools import partial

import torch
from pairs import paired_ratios, seconds

import krylovcond as kc

HOOKS = ("none", "observe_lanczos", "operator", "observe")


def five_point(side, vector):
    grid = vector.view(side, side)
    product = 4 * grid
    product[1:] -= grid[:-1]
    product[:-1] -= grid[1:]
    product[:, 1:] -= grid[:, :-1]
    product[:, :-1] -= grid[:, 1:]
    return product.view(-1)


def lanczos(side, start, steps, hook):
    monitor, multiply = kc.Monitor(), partial(five_point, side)
    if hook == "operator":
        multiply = monitor.operator(multiply)
    previous, v, beta = torch.zeros_like(start), start / start.norm(), 0.0
    for _ in range(steps):
        w = multiply(v)
        if hook == "observe":
            monitor.observe([previous, v], w)
        w = w - beta * previous
        alpha = v @ w
        w = w - alpha * v
        beta = w.norm()
        if hook == "observe_lanczos":
            monitor.observe_lanczos(alpha, beta)
        previous, v = v, w / beta
    if hook != "none" and (len(monitor.trace) != steps or len(set(monitor.trace.cycle)) != 1):
        raise SystemExit(f"{hook} did not follow the loop:\n{monitor.report()}")


def peak_vectors(work, vector):
    """NumPy's allocations and PyTorch's, the peak of each."""
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU], profile_memory=True) as profile:
        tracemalloc.start()
        work()
        numpy_peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    held = torch_peak = 0
    for event in sorted(profile.events(), key=lambda event: event.time_range.start):
        held += event.self_cpu_memory_usage
        torch_peak = max(torch_peak, held)
    return (numpy_peak + torch_peak) / vector.nbytes


def cpu_seconds(work):
    start = time.process_time()
    work()
    return time.process_time() - start


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=1000, help="of the grid")
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--patience", type=float, default=30, help="seconds to spend on each ratio")
    parser.add_argument("--hook", action="append", choices=HOOKS, help="default: all; none is the control")
    parser.add_argument("--cpu-time", action="store_true", help="for one thread on a busy machine")
    options = parser.parse_args()
    logging.getLogger("krylovcond").setLevel(logging.CRITICAL)
    print(f"PyTorch {torch.__version__}, {torch.get_num_threads()} threads, n = {options.side**2:,}\n")
    print(f"| dtype | hook | time over bare, {options.steps} steps | more vectors at the peak: 20 steps | 60 steps |")
    print("|---|---|---|---|---|")
    for dtype in (torch.float64, torch.float32):
        start = torch.randn(options.side**2, dtype=dtype, generator=torch.Generator().manual_seed(0))
        loop, clock = partial(lanczos, options.side, start), cpu_seconds if options.cpu_time else seconds
        for hook in options.hook or HOOKS:
            loop(3, hook)
            bare, watched = (partial(loop, options.steps, name) for name in ("none", hook))
            (ratio,) = paired_ratios(bare, [watched], patience=options.patience, clock=clock)
            peaks = [[peak_vectors(partial(loop, n, name), start) for name in (hook, "none")] for n in (20, 60)]
            more = " | ".join(f"{with_hook - without:.1f}" for with_hook, without in peaks)
            print(f"| {str(dtype).removeprefix('torch.')} | {hook} | {ratio} | {more} |", flush=True)
