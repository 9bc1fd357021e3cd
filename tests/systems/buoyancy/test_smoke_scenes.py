import numpy as np
import pytest
import torch
from scipy import ndimage

from smdp.support.errors import SmdpError
from smdp.systems.buoyancy import Buoyancy
from smdp.systems.buoyancy.scenes import Box, Disc, Scene, SmokeScenes


def scenes(count, source="hidden"):
    rng = np.random.default_rng(0)
    return [SmokeScenes(source).draw_scene(rng) for _ in range(count)]


def test_scenes_keep_to_their_ranges():
    counts = set()
    for scene in scenes(300):
        boxes = [shape for shape in scene.obstacles if isinstance(shape, Box)]
        discs = [shape for shape in scene.obstacles if isinstance(shape, Disc)]
        counts.add((len(boxes), len(discs)))
        for box in boxes:
            assert 0 <= box.x[0] <= box.x[1] <= 100 and 20 <= box.y[0] <= box.y[1] <= 100
        for disc in discs:
            assert 1 <= disc.x <= 100 and 50 <= disc.y <= 100 and 5 <= disc.radius <= 12
        source = scene.source
        assert 20 <= source.x <= 80 and 8 <= source.y <= 14 and 4 <= source.radius <= 6
        assert 0.6 <= scene.rate <= 1.2
    assert counts == {(1, 1), (1, 2), (2, 1), (2, 2)}


def test_only_the_hidden_source_varies():
    assert {(scene.source, scene.rate) for scene in scenes(5, "fixed")} == {(Disc(50, 10, 5), 1)}
    assert len({scene.source for scene in scenes(5)}) == 5


def test_the_source_shows_in_the_state_and_never_in_the_context():
    obstacles = (Disc(40, 60, 10),)
    x, context = SmokeScenes(resolution=32).simulate(
        [Scene(obstacles, Disc(30, 10, 5)), Scene(obstacles, Disc(70, 10, 5))]
    )
    assert torch.equal(context[0], context[1]) and not torch.allclose(x[0], x[1])


def test_the_source_adds_its_area_times_its_rate():
    inflow = Scene((), Disc(50, 10, 5), rate=0.8).inflow(128)
    assert inflow.sum() * (100 / 128) ** 2 == pytest.approx(0.8 * np.pi * 25, rel=0.01)


@pytest.mark.parametrize(("step", "source_on"), [(19, True), (20, False)])
def test_the_source_stops_after_twenty_steps(step, source_on):
    (x, context), (later, _) = (
        SmokeScenes(resolution=16, start_step=start).simulate(scenes(1))
        for start in (step, step + 1)
    )
    assert torch.equal(Buoyancy().with_context(context).step(x, 1.0), later) != source_on


def test_a_seed_determines_the_draw():
    starts = SmokeScenes(resolution=16)
    a, b, c = (starts.draw(range(2), np.random.default_rng(seed)) for seed in (0, 0, 1))
    assert all(map(torch.equal, a, b)) and not any(map(torch.equal, a, c))
    assert all(part.shape == (2, 3, 16, 16) and part.dtype == torch.float32 for part in a)


def test_generated_scenes_solve_with_finite_gradients():
    start, context = SmokeScenes().simulate(scenes(48))
    assert any(ndimage.label(fluid)[1] > 1 for fluid in context[:, 0].numpy()), "No sealed pocket."
    physics = Buoyancy().with_context(context)
    x = start.requires_grad_()
    for _ in range(30):
        x = physics.step(x, 1.0)
    x.square().mean().backward()
    assert x.abs().max() < 50 and start.grad.isfinite().all()


@pytest.mark.parametrize("options", [{"source": "moving"}, {"resolution": 1}, {"start_step": -1}])
def test_bad_options_are_refused(options):
    with pytest.raises(SmdpError, match=next(iter(options))):
        SmokeScenes(**options)
