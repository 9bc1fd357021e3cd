import numpy as np
import pytest

from smdp.data.readers import open_trajectories


def stored_as(axes, waves, seed=0):
    """Waves with just these axes, in this order; and the same in smdp's order."""
    grid = (16, 16) if "y" in axes else (16,) * ("x" in axes)
    u = waves(12 if "n" in axes else 1, 9, 2 if "c" in axes else 1, grid, seed)
    kept = [a for a in "ntcxy" if a in axes]
    return u.squeeze().transpose([kept.index(a) for a in axes]), u


@pytest.mark.parametrize("axes", ["ntx", "ntc", "ntcx", "ntxy", "ntcxy"])
def test_own_order_is_assumed_aloud(axes, tmp_path, waves):
    for seed in range(5):
        stored, u = stored_as(axes, waves, seed)
        np.save(tmp_path / "u.npy", stored)
        read = open_trajectories(tmp_path / "u.npy")
        assert read.shape == u.shape and f"axes {axes} (assumed" in read.layout


OTHER_ORDERS = "tx xt nxt tnx txy xyt nct tnc nxyt ntxc nctx tncx txyc ntxyc nctxy tncxy"


@pytest.mark.parametrize("axes", OTHER_ORDERS.split())
def test_other_orders_need_the_override(axes, tmp_path, waves, refused):
    for seed in range(5):
        stored, u = stored_as(axes, waves, seed)
        np.save(path := tmp_path / "u.npy", stored)
        refused(rf"{stored.shape}.*dataset\.axes=", open_trajectories, path)
        np.testing.assert_array_equal(open_trajectories(path, axes=axes).read(0), u[0])


@pytest.mark.parametrize("axes", ["xt", "nt", "nxt", "tnx", "txy", "xyt", "nxyt", "ntxc", "ntxyc"])
def test_a_time_vector_settles_the_order(axes, tmp_path, waves):
    stored, u = stored_as(axes, waves)
    np.savez(tmp_path / "u.npz", u=stored, t=np.arange(9))
    np.testing.assert_array_equal(open_trajectories(tmp_path / "u.npz").read(0), u[0])


def test_coordinates_tell_x_from_y(tmp_path, waves):
    u = waves(grid=(6, 7))
    vectors = {"t": np.arange(9), "x": np.arange(6), "y": np.arange(7)}
    np.savez(tmp_path / "u.npz", u=u[:, :, 0].swapaxes(2, 3), **vectors)
    np.testing.assert_array_equal(open_trajectories(tmp_path / "u.npz").read(1), u[1])


def test_what_the_file_does_not_settle_is_refused(tmp_path, waves, refused):
    path, u = tmp_path / "u.npz", waves()
    np.savez(path, u=np.random.default_rng(0).normal(size=(12, 9, 16)))
    refused("unrelated.*dataset.axes=ntx", open_trajectories, path)
    np.savez(path, u=waves(frames=16)[0, :, 0], t=np.arange(16), x=np.arange(16))
    refused("dataset.axes=tx or dataset.axes=xt", open_trajectories, path)
    np.savez(path, u=u, v=u[1:])
    refused(r"u \(12, 9, 1, 16\); v .*dataset.key=u", open_trajectories, path)
    refused("no array 'w'", open_trajectories, path, key="w")
    for axes, cause in {
        "ntx": "3 axes",
        "nttx": "repeated",
        "ntcz": "unknown",
        "ncxy": "time",
    }.items():
        refused(cause, open_trajectories, path, key="u", axes=axes)
