import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

from tests.support import SMALL
from unips.inference.sampler import schedule
from unips_model import bridge
from unips_model.mapping import cayley
from unips_model.models import random_model
from unips_model.nano.layers import Interaction
from unips_model.nano.network import Nano
from unips_model.variants import VARIANTS


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def test_nano_costs_at_most_14_kmac_a_pixel():
    with torch.device("meta"), FlopCounterMode(display=False) as counter:
        model, z = Nano(VARIANTS["nano"]), torch.zeros(1, VARIANTS["nano"].latent + 2, 256, 256)
        model.unet(z[:, 2:], z[:, 2:], z, torch.zeros(1))
    assert counter.get_total_flops() / 2 / 256**2 <= 14_000


@pytest.mark.parametrize("bands", [1, 5, 16])
def test_the_first_step_in_the_bands_is_the_whole_unet_under_an_identity_mapping(bands):
    unet, time, optics = random_model(VARIANTS["nano"]).unet, torch.tensor([999.0, 5.0]), torch.randn(2, 5)
    ms, conditioning = torch.randn(2, bands, 16, 24), torch.randn(2, 2 + bands, 16, 24)
    latent, padded = (torch.nn.functional.pad(x, (0, 0, 0, 0, 0, 16 - bands)) for x in (ms, conditioning))
    expected = unet(latent, latent, padded, time, optics)[:, :bands]
    torch.testing.assert_close(unet.first_step(ms, conditioning, time, optics), expected, atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize("bands", range(1, 17))
@pytest.mark.parametrize("latent", [16, 64])
def test_q_is_orthogonal_and_the_mapping_has_a_right_inverse(bands, latent):
    forward, inverse = cayley(torch.randn(3, bands, latent))
    rotation, identity = forward[..., :bands], torch.eye(bands).expand(3, -1, -1)
    torch.testing.assert_close(rotation @ rotation.mT, identity, atol=1e-5, rtol=0)
    torch.testing.assert_close(forward @ inverse, identity, atol=1e-4, rtol=0)
    torch.testing.assert_close(inverse, torch.linalg.pinv(forward), atol=1e-4, rtol=0)


def test_tied_experts_are_taken_by_index():
    mit, image = random_model(SMALL).mit.requires_grad_(False), torch.randn(1, 3, 64, 64)
    mit.router.weight.zero_()
    mit.router.bias.zero_()
    torch.testing.assert_close(mit(image).forward, cayley(mit.experts(mit.summarise(image))[:, :3])[0])


def test_the_bridge_is_pinned_at_both_ends_and_noisy_between():
    clean, latent, noise = torch.randn(3, 1, 4, 8, 8)
    torch.testing.assert_close(bridge.state_at(torch.tensor([-1]), clean, latent, noise), clean)
    torch.testing.assert_close(bridge.state_at(torch.tensor([999]), clean, latent, noise), latent)
    theta, sigma = bridge.schedule(torch.arange(-1, 1000))
    assert (theta.diff() < 0).all()
    assert sigma.max().item() == pytest.approx(0.001**0.5, rel=1e-3)


@pytest.mark.parametrize("steps", [1, 2, 3, 10, 37, 1000])
def test_a_perfect_denoiser_follows_the_bridges_mean_to_z0(steps):
    clean, latent = torch.randn(2, 1, 4, 8, 8, dtype=torch.float64)

    def denoise(state, time):
        torch.testing.assert_close(state, bridge.state_at(torch.tensor([time]), clean, latent, 0 * clean))
        return clean

    torch.testing.assert_close(bridge.sample(denoise, latent, steps), clean)


def test_ten_steps_visit_the_papers_times():
    assert [time for time, _, _ in schedule(10)] == list(range(999, 0, -100))


def test_the_interaction_is_finite_at_the_geometric_terms_pole():
    block, saturated = Interaction(1).requires_grad_(False), torch.full((1, 1, 1, 1), 50.0)
    block.project.weight.copy_(torch.tensor([1.0, 2, 3, 4]).reshape(1, 4, 1, 1))
    block.project.bias.zero_()
    assert block(saturated, saturated).item() == pytest.approx(1 + 2 + 3 * torch.e + 400, rel=1e-5)
