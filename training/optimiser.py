"""Muon for the weight matrices, and Adam for the rest."""

import torch

# The matrices that Muon moves, and their steps as shares of the learning rate.
MATRICES = {"kernels": 1, "read": 0.7, "write": 0.15, "squeeze": 0.5, "gate": 0.5, "excite": 0.5}
MOMENTUM, DECAY = 0.95, 0.02


class Optimiser:
    def __init__(self, network):
        self.network = network
        others = [weights for name, weights in network.named_parameters() if name not in MATRICES]
        self.adam = torch.optim.Adam(others, betas=(0.9, 0.99), fused=True)
        self.momenta = {name: torch.zeros_like(getattr(network, name)) for name in MATRICES}

    def step(self, rate):
        if torch.nn.utils.clip_grad_norm_(self.network.parameters(), 1.0).isfinite():
            self.adam.param_groups[0]["lr"] = rate / 5
            self.adam.step()
            with torch.no_grad():
                for name, momentum in self.momenta.items():
                    weights = getattr(self.network, name)
                    momentum.lerp_(weights.grad, 1 - MOMENTUM)
                    direction = orthogonalised(weights.grad.lerp(momentum, MOMENTUM))
                    weights.mul_(1 - DECAY * rate).sub_(direction, alpha=rate * MATRICES[name])
        self.network.zero_grad()

    def state_dict(self):
        return self.adam.state_dict(), self.momenta

    def load_state_dict(self, state):
        adam, self.momenta = state
        self.adam.load_state_dict(adam)


def orthogonalised(matrices):
    """Each matrix with all singular values near 1, by Newton-Schulz steps."""
    x = matrices.flatten(2)
    x = x / (x.norm(dim=(1, 2), keepdim=True) + 1e-12)
    for _ in range(5):
        gram = x @ x.mT
        x = 3.4445 * x + (2.0315 * gram @ gram - 4.775 * gram) @ x
    return x.reshape(matrices.shape)
