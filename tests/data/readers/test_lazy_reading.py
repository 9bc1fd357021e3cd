import tracemalloc

import numpy as np
import pytest

from smdp.data.readers import check_finite, numpy_file, open_trajectories, staging


@pytest.mark.parametrize("kind", ["npy", "fortran", "npz", "hdf5", "matlab"])
def test_a_scan_holds_a_small_part_of_the_file(kind, tmp_path, save_hdf5, monkeypatch):
    monkeypatch.setattr(staging, "BLOCK_BYTES", 2**19)
    monkeypatch.setattr(numpy_file, "_GULP_BYTES", 2**12)
    u = np.random.default_rng(0).random((100, 10, 1, 32, 32), np.float32)
    if kind == "npz":
        np.savez(path := tmp_path / "u.npz", u=u)
    elif kind in ("npy", "fortran"):
        np.save(path := tmp_path / "u.npy", u if kind == "npy" else np.asfortranarray(u))
    else:
        path = save_hdf5({"u": u}, matlab=kind == "matlab")
    read = open_trajectories(path, axes="ntcxy")
    tracemalloc.start()
    try:
        check_finite(read, path)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < u.nbytes / 4
    for case in (0, 57, 99):
        np.testing.assert_array_equal(read.read(case, slice(1, 9, 3)), u[case, 1:9:3])
