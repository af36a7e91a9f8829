"""pytest benchmarks/ --benchmark-group-by=func,param:name"""

import logging

import cases
import pytest

pytest.importorskip("pytest_benchmark")
logging.getLogger("krylovcond").setLevel(logging.CRITICAL)
MODES = pytest.mark.parametrize("mode", [None, {"orthogonality": "off"}, {}], ids=["bare", "off", "default"])


@MODES
@pytest.mark.parametrize("name", cases.SOLVERS)
def test_large_solve(benchmark, name, mode):
    benchmark.pedantic(cases.solve, (name, 250_000, 60, mode), rounds=3, warmup_rounds=1)


@MODES
@pytest.mark.parametrize("name", cases.SOLVERS)
def test_small_solve(benchmark, name, mode):
    benchmark.pedantic(cases.solve_to_convergence, (name, 1024, mode), rounds=10, warmup_rounds=1)


@pytest.mark.parametrize("way", [cases.observe_each, cases.gram_schmidt_twice, cases.lstsq_each])
@pytest.mark.parametrize("name", ["kappa 1e2", "kappa 1e10"])
def test_growing_basis(benchmark, name, way):
    benchmark.pedantic(way, cases.growing_basis(20_000, 150, float(name.split()[1])), rounds=1)


@pytest.mark.parametrize("name", ["off", "auto"])
def test_thousand_lanczos_scalars(benchmark, name):
    benchmark(cases.observe_scalars, 1000, name)
