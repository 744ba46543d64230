import pytest
import skimage.data
import torch
from torch.nn import functional as F
from torch.testing import assert_close
from torchvision import tv_tensors

from tests.accelerator import DEVICE, accelerator
from tests.vision.test_pages import printed
from torchbh import PageCorrection, ShadingCorrection, Steady
from torchbh.transforms import CorrectShading

RAMP = torch.linspace(0.4, 1, 128)


def photograph(name):
    picture = torch.from_numpy(getattr(skimage.data, name)()).movedim(-1, 0) / 255
    return F.interpolate(picture[None], (96, 128), mode="area")[0]


def filmed(picture, count):
    return picture + 0.002 * torch.randn(count, *picture.shape)


def apart(frames, others):
    return ((frames - others).abs().mean((-3, -2, -1)) / others.mean()).max()


@pytest.fixture(scope="module")
def layer():
    return ShadingCorrection.pretrained().requires_grad_(False)


@pytest.fixture
def blinking():
    """A lamp in the corner of every other frame."""
    clip = (0.5 * photograph("coffee") * RAMP).repeat(4, 1, 1, 1)
    clip[::2, :, 76:86, 6:16] = 1
    return clip


@pytest.mark.parametrize("exposure", [False, True])
def test_a_blinking_lamp_leaves_the_rest_still(blinking, exposure):
    layer, clip = ShadingCorrection.pretrained(exposure=exposure), blinking * (1 - 0.6 * exposure)
    alone, steady = (f(clip)[..., :70, :].diff(dim=0).abs().mean() for f in (layer, Steady(layer)))
    assert steady < alone / 10 and steady < 0.25 / 255


def test_grouping_changes_nothing_and_reset_forgets(layer, blinking):
    steady = Steady(layer)
    whole = steady(blinking)
    assert not torch.equal(steady(blinking[1]), layer(blinking[1]))
    assert len(steady.state_dict()) == len(layer.state_dict())
    steady.reset()
    assert torch.equal(torch.cat([steady(v) for v in blinking.split([1, 3])]), whole)
    assert_close(whole[0], layer(blinking[0]))
    side_by_side = Steady(layer)(torch.stack([blinking.flip(-1), blinking]))
    assert_close(side_by_side[1], whole, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("change", ["cut", "lamp", "dimmer", "from black"])
def test_a_cut_or_a_change_of_light_is_followed_at_once(layer, change):
    coffee = photograph("coffee")
    before, after = {
        "cut": (coffee * RAMP, photograph("chelsea") * RAMP),
        "lamp": (coffee, coffee * RAMP.sqrt()),
        "dimmer": (coffee * RAMP, 0.3 * coffee * RAMP),
        "from black": (0 * coffee, coffee * RAMP),
    }[change]
    steady, frame = Steady(layer), filmed(after, 1)
    steady(before.expand(2, -1, -1, -1))
    assert apart(steady(frame), layer(frame)) < 0.01


def test_a_flickering_lamp_is_no_cut(layer, blinking):
    gains = torch.tensor([0.9, 1.1, 0.9, 1.1])[:, None, None, None]
    assert apart(Steady(layer)(gains * blinking) / gains, Steady(layer)(blinking)) < 0.002


def test_exposure_keeps_up_with_a_fade():
    layer = ShadingCorrection.pretrained(exposure=True)
    clip = photograph("astronaut") * 0.8 ** torch.arange(8)[:, None, None, None]
    for frames in (clip, clip.flip(0)):
        assert apart(Steady(layer)(frames), layer(frames)) < 0.01


def test_a_page_holds_still_and_a_new_shadow_goes():
    layer, (shaded, page) = PageCorrection.pretrained().requires_grad_(False), printed(200, 150)
    clip = torch.cat([filmed(0.85 * page, 2), filmed(shaded, 1)])
    alone, steady = layer(clip), Steady(layer)(clip)
    moves = [(clip[0] / v[0] - clip[1] / v[1]).abs().mean() for v in (steady, alone)]
    assert moves[0] < moves[1] / 3 and apart(steady[2], alone[2]) < 0.01


def test_gradients_are_finite_and_stay_within_a_call(blinking):
    steady, mask = Steady(ShadingCorrection.pretrained()), torch.ones(96, 128, dtype=torch.bool)
    mask[20:40, 30:60] = False
    for frames in blinking.split(2):
        frames = frames.clone().requires_grad_()
        steady(frames, mask).square().mean().backward()
        assert all(v.grad.isfinite().all() and v.grad.any() for v in (frames, *steady.parameters()))


def test_the_transform_steadies_each_video_afresh(layer, blinking):
    clip, transform = (255 * blinking).round().byte(), CorrectShading()
    expected = Steady(layer)(clip.float()).clamp(max=255)
    transform(tv_tensors.Video(clip[1:2]))
    assert (transform(tv_tensors.Video(clip)) - expected).abs().max() < 0.51
    stream = CorrectShading(layer=Steady(layer))
    assert (torch.stack([stream(frame) for frame in clip]) - expected).abs().max() < 0.51


def test_it_never_waits_for_a_gpu(blinking):
    with accelerator() as counts, torch.no_grad():
        steady = Steady(ShadingCorrection.pretrained(exposure=True)).to(DEVICE)
        frames = blinking[:2].to(DEVICE)
        counts.reset()
        assert steady(frames).device == DEVICE and not counts.waits and not counts.uploads


def test_another_layer_is_refused():
    with pytest.raises(TypeError, match="ShadingCorrection or a PageCorrection, got Identity"):
        Steady(torch.nn.Identity())
