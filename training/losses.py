"""What training minimises: the picture's error, and the misfit of its error bars."""

import torch
from model import filtered
from torch.nn import functional

# The error bars shape the network too, but must not cost the picture much.
ERROR_BARS = 0.15
TAIL = 0.025


def picture_loss(picture, batch):
    """Decibels, nearly: as PSNR counts them, with dim parts counting in full, and re-blurred."""
    _, unit, noise, _, _, precision = batch["fields"].unbind(1)
    axes, peer = list(range(1, picture.ndim)), batch["peer"]

    def clipped(slope):
        """No example pulls harder than the batch's median, or a few would make all the noise."""
        pulls = torch.linalg.vector_norm(slope * unit, dim=axes, keepdim=True) + 1e-12
        return slope * (pulls.median() / pulls).clip(max=1)

    picture = picture.clone()
    picture.register_hook(clipped)
    error = (picture - batch["truth"]) * (0.3 + 0.7 * (precision > 0))
    floor = 0.1 * ((unit * noise) ** 2).mean(axes)
    whole = (((error**2).mean(axes) + floor) / (peer + floor)).log()
    # Losing to the best-stopped Richardson-Lucy costs more than winning gains.
    loss = whole + 0.7 * functional.softplus(whole, beta=10)
    loss = loss + 0.7 * (((error / unit) ** 2).mean(axes) + 0.02).log()
    # Beside a bright spot, only this term minds the light of a dim one.
    blurred = filtered(error, batch["filters"][:, :1])[:, 0] / (unit * noise)
    loss = loss + 0.15 * ((blurred**2).mean(axes) + 0.1).log()
    if picture.ndim > 2:
        # Least squares alone would join crowded spots into lines. Smooth things are exempt.
        (lines, _), (true_lines, sharpness) = lineness(picture), lineness(batch["truth"])
        loss = loss + 1.6 * (lines - true_lines).relu() * (10 * sharpness - 0.3).clip(0, 1)
    return loss.mean()


def error_bar_loss(picture, deviation, low, high, batch):
    """A Gaussian likelihood for the deviation, the same for its sum, and two pinball losses."""
    truth, axes = batch["truth"], list(range(1, picture.ndim))
    squares, variance = (picture.detach() - truth) ** 2, deviation**2
    # A missed structure is hundreds of deviations off, and would drown all other pixels.
    each = variance.log() / 2 + 25 * torch.log1p(squares / variance / 50)
    ratio = squares.mean(axes) / variance.mean(axes)
    total = torch.log(ratio + 1e-3) ** 2
    scale = deviation.detach()
    below, above = (low - truth) / scale, (truth - high) / scale
    pinball = sum(50 * torch.log1p(miss.relu() / 50) - TAIL * miss for miss in (below, above))
    return each.mean() + 0.2 * total.mean() + 4 * pinball.mean()


def lineness(images):
    """The structure tensor's mean coherence within planes, and the slopes' relative energy."""
    places, axes = torch.arange(images.shape[-1]), list(range(1, images.ndim))
    window = torch.exp(-((places[::2, None] - places) ** 2) / 8.0)
    window = window * (window > 1e-4) / window.sum(1, keepdim=True)
    dy, dx = torch.gradient(images / images.square().mean(axes, keepdim=True).sqrt(), dim=(-2, -1))
    yy, xx, xy = window @ torch.stack([dy * dy, dx * dx, dx * dy]) @ window.T
    energy = (yy + xx).mean(axes) + 1e-9
    return torch.sqrt((yy - xx) ** 2 + 4 * xy**2 + 1e-14).mean(axes) / energy, energy
