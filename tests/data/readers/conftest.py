import h5py
import numpy as np
import pytest

from smdp.support.errors import SmdpError


@pytest.fixture
def waves():
    """Makes decaying waves (cases, time, channels, *grid): smooth, periodic, independent cases."""

    def make(cases=12, frames=9, channels=1, grid=(16,), seed=0):
        rng = np.random.default_rng(seed)
        t, *cells = np.meshgrid(
            np.linspace(0, 1, frames), *(np.arange(n) / n for n in grid), indexing="ij"
        )
        values = np.zeros((cases, channels, *t.shape))
        for _ in range(3):
            size = (2, cases, channels) + (1,) * t.ndim
            amplitude, phase = rng.normal(size=size)
            angle = 2 * np.pi * sum(rng.choice([-1, 1]) * x for x in cells) + 3 * phase + t
            values += amplitude * np.exp(-t) * np.sin(angle)
        return np.ascontiguousarray(values.swapaxes(1, 2), np.float32)

    return make


@pytest.fixture
def save_hdf5(tmp_path):
    """Writes arrays, and attributes by object name. `matlab` writes them as MATLAB 7.3 does."""

    def save(arrays, attributes=None, matlab=False, name="data.h5", **options):
        path = tmp_path / name
        with h5py.File(path, "w", userblock_size=512 if matlab else 0) as file:
            for key, array in arrays.items():
                file.create_dataset(
                    key, data=np.atleast_2d(array).T if matlab else array, **options
                )
            for key, values in (attributes or {}).items():
                file[key].attrs.update(values)
        if matlab:
            with path.open("r+b") as file:
                file.write(b"MATLAB 7.0 MAT-file".ljust(124) + b"\x00\x02IM")
        return path

    return save


@pytest.fixture
def refused():
    """Asserts that `read(path, ...)` raises one line that names the file and matches `pattern`."""

    def check(pattern, read, path, *args, **options):
        with pytest.raises(SmdpError, match=pattern) as caught:
            read(path, *args, **options)
        assert str(path) in str(caught.value) and "\n" not in str(caught.value)

    return check
