"""Fitting a few small networks on the same traits, each to batches of its own."""

import numpy as np
import torch

from napari_smre.imaging.measures.suggestion import scaled

STEPS = 8000


def fitted(examples, weights, loss_of, batch, rate, decay):
    """The `weights` as arrays, with the range that scales the traits.

    An example is a target followed by its traits. `loss_of` takes traits and targets, whose first
    axis, like that of the weights, is the network.
    """
    low, high = np.quantile(examples[:, 1:], [0.002, 0.998], axis=0)
    traits = torch.tensor(scaled(examples[:, 1:], low, high)).float()
    targets, networks = torch.tensor(examples[:, 0]).float(), len(weights["first"])
    optimiser = torch.optim.AdamW(
        [w.requires_grad_() for w in weights.values()], weight_decay=decay
    )
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, rate, STEPS)
    for _ in range(STEPS):
        chosen = torch.randint(len(targets), (networks, batch))
        # Some noise keeps the networks from leaning on quirks of these examples.
        noisy = traits[chosen] + 0.05 * torch.randn(networks, batch, len(low))
        loss = loss_of(noisy, targets[chosen])
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
    arrays = {name: value.detach().numpy() for name, value in weights.items()}
    return arrays | {"range": np.array([low, high])}
