import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from smdp.data.symmetry import MAX_CASES, detect_symmetry
from smdp.data.trajectories import ArrayTrajectories


def diffusing(cases, *grid, width=1.5):
    """Smooth periodic noise that gets smoother: (cases, 4, 1, *grid)."""
    noise = np.random.default_rng(0).standard_normal((cases, 1, *grid))
    widths = [(0, 0, *[width * (1 + 0.2 * t)] * len(grid)) for t in range(4)]
    return np.stack([gaussian_filter(noise, w, mode="wrap") for w in widths], axis=1)


def wave(n):
    return np.sin(2 * np.pi * np.arange(n) / n)


def detect(states, contexts=None):
    return detect_symmetry(ArrayTrajectories(states, contexts=contexts), range(len(states)))


@pytest.mark.parametrize("grid", [(32,), (16, 12), (8, 8, 8), (128, 64)])
def test_homogeneous_data_shift_along_every_axis(grid):
    symmetry = detect(diffusing(24, *grid))
    assert symmetry.periodic == (True,) * len(grid)
    assert np.array_equal(symmetry.shifts, np.eye(len(grid)))


@pytest.mark.parametrize(("scale", "offset"), [(1e-12, 0), (1, 1e3), (1e12, 0)])
def test_units_do_not_matter(scale, offset):
    states = diffusing(100, 32)
    assert detect(scale * states + offset).shifts == ((1,),)
    assert detect(scale * (states + 0.3 * wave(32)) + offset).shifts == ()


@pytest.mark.parametrize(
    ("direction", "shifts"), [((1, 1), ((1, -1),)), ((1, -1), ((1, 1),)), ((0, 1), ((1, 0),))]
)
def test_forcing_leaves_only_the_shifts_along_its_crests(direction, shifts):
    phase = np.tensordot(direction, np.indices((16, 16)), 1) % 16
    forced = diffusing(32, 16, 16) + 0.02 * np.arange(4).reshape(4, 1, 1, 1) * wave(16)[phase]
    symmetry = detect(forced)
    assert symmetry.periodic == (True, True)
    assert symmetry.shifts == shifts


def test_damping_that_depends_on_position_forbids_shifts():
    states = diffusing(100, 32)[:, :1] * (0.9 + 0.05 * wave(32)) ** np.arange(4).reshape(4, 1, 1)
    symmetry = detect(states)
    assert (symmetry.periodic, symmetry.shifts) == ((True,), ())


def test_a_fixed_context_forbids_shifts():
    assert detect(diffusing(32, 32), np.tile(wave(32), (32, 1, 1))).shifts == ()


@pytest.mark.parametrize("width", [1, 3])
@pytest.mark.parametrize(
    "cut",
    [
        pytest.param(lambda x: x[..., :32], id="window"),
        pytest.param(lambda x: np.concatenate([x, x[..., :1]], -1), id="repeated end"),
        pytest.param(lambda x: (x - np.roll(x[..., ::-1], 1, -1))[..., :33], id="zero on ends"),
        pytest.param(lambda x: (x - np.roll(x[..., ::-1], 1, -1))[..., 1:32], id="zero outside"),
        pytest.param(lambda x: (x - x[..., ::-1])[..., :32], id="zero on faces"),
        pytest.param(lambda x: (x + x[..., ::-1])[..., :32], id="zero gradient"),
        pytest.param(lambda x: x * (abs(np.arange(64) - 32) < 10), id="localised"),
    ],
)
def test_other_boundaries_are_not_periodic(cut, width):
    symmetry = detect(cut(diffusing(256, 64, width=width)))
    assert (symmetry.periodic, symmetry.shifts) == ((False,), ())


def test_each_axis_is_judged_on_its_own():
    symmetry = detect(diffusing(32, 16, 32)[..., :16])
    assert (symmetry.periodic, symmetry.shifts) == ((True, False), ((1, 0),))
    assert "axis 1 jumps" in symmetry.reason


def test_too_little_evidence_gives_no_shifts():
    single = detect(diffusing(1, 64, 64))
    assert (single.periodic, single.shifts) == ((True, True), ())
    assert detect(np.ones((50, 4, 3))).periodic == ()
    for states in (np.ones((20, 1, 1, 8)), np.full((20, 2, 1, 8), np.nan), diffusing(20, 2)):
        assert detect(states).periodic == (False,)


def test_a_3d_grid_with_walls_or_forcing_keeps_its_other_shifts():
    walled = detect(diffusing(24, 8, 16, 8)[..., :8, :])
    assert (walled.periodic, walled.shifts) == ((True, False, True), ((1, 0, 0), (0, 0, 1)))
    forcing = 0.02 * np.arange(4).reshape(4, 1, 1, 1, 1) * wave(8)[np.indices((8, 8, 8)).sum(0) % 8]
    assert detect(diffusing(24, 8, 8, 8) + forcing).shifts == ((1, -1, 0), (1, 0, -1))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("grid", "land", "periodic", "shifts"),
    [
        pytest.param((128, 64), np.s_[5, 7], (True, True), (), id="one cell"),
        pytest.param((24, 24), np.s_[:4, 3:12], (True, True), (), id="a coast at the seam"),
        pytest.param((24, 24), np.s_[:, :2], (True, False), ((1, 0),), id="a pole"),
        pytest.param((32,), np.s_[10:14,], (True,), (), id="1D"),
        pytest.param((8, 8, 8), np.s_[3:5, 3:5, :], (True,) * 3, ((0, 0, 1),), id="a pillar"),
    ],
)
def test_land_hides_no_seam_and_stays_in_place(grid, land, periodic, shifts):
    states = 285 + diffusing(20, *grid)
    states[..., *land] = np.nan
    symmetry = detect(states)
    assert (symmetry.periodic, symmetry.shifts) == (periodic, shifts)
    assert not detect(states[..., : 3 * grid[-1] // 4]).periodic[-1]


@pytest.mark.filterwarnings("error")
def test_clouds_neither_forbid_shifts_nor_hide_a_dependence_on_position():
    states = 285 + diffusing(100, 32)
    states[np.random.default_rng(1).random(states.shape) < 0.1] = np.nan
    assert detect(states).shifts == ((1,),)
    assert detect(states + 0.3 * wave(32)).shifts == ()


def test_reads_a_bounded_sample_of_the_given_cases():
    reads = []

    class Long(ArrayTrajectories):
        def read(self, case, frames=slice(None)):
            reads.append((case, len(self.states[case, frames])))
            return super().read(case, frames)

    detect_symmetry(Long(np.tile(diffusing(1000, 8), (1, 25, 1, 1))), range(100, 900))
    cases, lengths = zip(*reads, strict=True)
    assert min(cases) >= 100 and max(cases) < 900
    assert sum(lengths) <= 8 * MAX_CASES
