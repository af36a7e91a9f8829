"""Each library's dtypes have a name and thresholds, and a trace in any of them opens anywhere."""

import numpy as np
import pytest
from support import codes, command, library

import krylovcond as kc
from krylovcond.conditioning.precision import precision_of


def declared(dtype):
    monitor = kc.Monitor(orthogonality="off")
    with monitor.run(dtype=dtype):
        monitor.observe_lanczos(20.0, 1.0)
    return monitor.trace


def test_a_bfloat16_trace_has_its_own_threshold_and_opens_with_no_optional_package(tmp_path):
    assert [codes(declared(name)) for name in ("bfloat16", "float16")] == [["small_angle"], []]
    declared("bfloat16").save(tmp_path / "trace")
    (loaded,) = kc.load(tmp_path / "trace")
    assert (loaded.dtype, codes(loaded)) == ("bfloat16", ["small_angle"])
    assert "bfloat16" in command("report", tmp_path / "trace").stdout


@pytest.mark.parametrize(
    ("dtype", "name"),
    [(float, "float64"), ("f", "float32"), (">f4", "float32"), (np.half, "float16"), (np.clongdouble, "complex128")],
)
def test_numpys_ways_to_name_a_dtype(dtype, name):
    assert declared(dtype).dtype == name


@pytest.mark.parametrize("module", ["torch", "jax.numpy", "array_api_strict"])
def test_run_takes_a_librarys_dtypes(module):
    xp = library(module)
    for name in ("bfloat16", "float16", "float32", "float64", "complex64", "complex128"):
        if hasattr(xp, name):
            assert declared(getattr(xp, name)).dtype == name
            assert precision_of(name).eps == float(xp.finfo(getattr(xp, name)).eps)
    with pytest.raises(ValueError, match="dtype must be a floating type"):
        declared(xp.int32)
