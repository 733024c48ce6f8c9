import pytest
import torch

from basisgen.numerics.adam import Adam, AdamSettings


@pytest.mark.parametrize(
    ("schedule", "rate"), [("constant", 2e-3), ("step", 2e-3 * 0.95**2), ("cosine", 2e-5)]
)
def test_a_first_step_is_as_long_as_the_scheduled_rate(schedule, rate):
    weight = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    Adam([weight], AdamSettings(2e-3, schedule), epochs=2500).step((weight - 1).square().sum(), epoch=2500)
    assert weight.item() == pytest.approx(rate)
