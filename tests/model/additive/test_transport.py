"""The transport's quick arithmetic, against torch's own."""

import torch

from hazefield.model.additive.transport import Transport, _of_rows
from hazefield.model.linalg.tensors import asinh


def test_the_wind_network_gives_what_calling_it_would():
    torch.manual_seed(0)
    network, features = Transport(8).wind, torch.randn(3, 5, 7)
    torch.nn.init.normal_(network[2].weight)
    torch.testing.assert_close(_of_rows(network, features), network(features.movedim(0, -1))[..., 0])


def test_asinh_is_torchs_at_any_size():
    x = torch.cat([torch.logspace(-8, 12, 41), torch.tensor([0, torch.inf, torch.nan])])
    x = torch.cat([x, -x])
    torch.testing.assert_close(asinh(x), x.asinh(), atol=2e-7, rtol=1e-6, equal_nan=True)
