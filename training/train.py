"""Make the adaptive objective's weights from simulated scans, and store them in the package.

    python training/train.py [2] [3] [1]

The numbers are dimensions. Those for 3 and 1 start from the stored ones for 2. It needs torch,
which nothing else does, and 12 GB of memory. All three take about four hours on two cores.
"""

import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from importlib.resources import files

import numpy as np
import torch
from examples import example
from model import Network
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from napari_smre.imaging.objectives import adaptive
from napari_smre.imaging.objectives.adaptive.network import weights_for

# For each number of dimensions: examples, steps, the learning rate, and examples in a step.
PLANS = {2: (20_000, 75_000, 0.005, 4), 3: (4000, 18_000, 0.004, 2), 1: (14_000, 4700, 0.004, 32)}
# Clipped slopes let no example count for much, and so forgive rare, large losses. In 2D a second
# run, hardly clipped, mends those at a cost to the mean. Its plan, and the share that is kept:
CAUTIOUS_PLAN, CAUTION = (19_000, 0.002, 4, 30.0), 0.6
# Each step's examples are shared among so many threads.
SHARES = 2


def loss_of(picture, fields, peer):
    """Decibels, nearly: once as PSNR counts them, and once with dim parts counting in full."""
    truth, _, unit, noise, _, _, precision = fields.unbind(1)
    error = (picture - truth) ** 2 * (0.1 + 0.9 * (precision > 0))
    axes = list(range(1, picture.ndim))
    floor = 0.1 * ((unit * noise) ** 2).mean(axes)
    whole = ((error.mean(axes) + floor) / (peer + floor)).log()
    # Losing to the best-stopped Richardson-Lucy costs far more than winning gains.
    whole = whole + 2 * torch.nn.functional.softplus(whole, beta=10) + 6 * whole.relu() ** 2
    local = (error / unit**2).mean(axes) + 0.03
    loss = whole + 0.7 * local.log()
    if picture.ndim > 2:
        # Least squares alone would join crowded spots into lines. Smooth things are exempt.
        (lines, _), (true_lines, sharpness) = lineness(picture), lineness(truth)
        loss = loss + 1.6 * (lines - true_lines).relu() * (10 * sharpness - 0.3).clip(0, 1)
    return loss.mean()


def lineness(images):
    """The structure tensor's mean coherence within planes, and the slopes' relative energy."""
    places, axes = torch.arange(images.shape[-1]), list(range(1, images.ndim))
    window = torch.exp(-((places - places[:, None]) ** 2) / 8.0)
    window = window * (window > 1e-4) / window.sum(1, keepdim=True)
    dy, dx = torch.gradient(images / images.square().mean(axes, keepdim=True).sqrt(), dim=(-2, -1))
    yy, xx, xy = window @ torch.stack([dy * dy, dx * dx, dx * dy]) @ window.T
    energy = (yy + xx).mean(axes) + 1e-9
    return torch.sqrt((yy - xx) ** 2 + 4 * xy**2 + 1e-14).mean(axes) / energy, energy


def orthogonalised(matrices):
    """The step of the Muon optimiser: each matrix with all singular values near 1."""
    x = matrices.flatten(2)
    x = x / (x.norm(dim=(1, 2), keepdim=True) + 1e-12)
    for _ in range(5):
        gram = x @ x.mT
        x = 3.4445 * x + (2.0315 * gram @ gram - 4.775 * gram) @ x
    return x.reshape(matrices.shape)


def turned(batch, rng):
    """The examples mirrored at random. Their PSFs are even, and stay as they are."""
    fields, clues, *others = batch
    axes = [axis for axis in range(2, fields.ndim) if rng.random() < 0.5]
    return fields.flip(axes), clues.flip(axes), *others


def work_alone():
    """Batches this small are done faster side by side than one by one on all threads."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)


def loss_and_slopes(network, batch):
    loss = loss_of(network(*batch[:4]), batch[0], batch[4])
    return loss.item(), *torch.autograd.grad(loss, list(network.parameters()))


def fit(network, pool, steps, rate, size, steepest=1.0):
    """Train in place, and yield the running loss after each step."""
    rng, running = np.random.default_rng(0), 0.0
    others = [weights for weights in network.parameters() if weights is not network.taps]
    adam, momentum = torch.optim.Adam(others, betas=(0.9, 0.99)), torch.zeros_like(network.taps)
    threads = ThreadPoolExecutor(SHARES, initializer=work_alone)
    for step in range(steps):
        pace = rate * min((step + 1) / 50, (1 - step / steps) / 0.8, 1)
        chosen = rng.integers(len(pool[0]), size=(SHARES, size // SHARES))
        batches = [
            turned([torch.from_numpy(p[share]).float() for p in pool], rng) for share in chosen
        ]
        losses, *slopes = zip(*threads.map(partial(loss_and_slopes, network), batches), strict=True)
        for weights, slope in zip(network.parameters(), slopes, strict=True):
            weights.grad = sum(slope) / SHARES
        torch.nn.utils.clip_grad_norm_(network.parameters(), steepest, error_if_nonfinite=True)
        adam.param_groups[0]["lr"] = pace / 5
        adam.step()
        with torch.no_grad():
            momentum.lerp_(network.taps.grad, 0.05)
            network.taps *= 1 - 0.02 * pace
            network.taps -= pace * orthogonalised(network.taps.grad.lerp(momentum, 0.95))
        running += (np.mean(losses) - running) / min(step + 1, 300)
        yield running


def simulated(ndim):
    with ProcessPoolExecutor() as workers:
        examples = workers.map(partial(example, ndim), range(PLANS[ndim][0]), chunksize=50)
        return [np.array(part) for part in zip(*examples, strict=True)]


def train(ndim, pool):
    torch.manual_seed(0)
    work_alone()
    network = Network()
    if ndim != 2:
        network.continue_from(weights_for(2))

    def run(plan):
        for step, loss in enumerate(fit(network, pool, *plan), 1):
            if step % 500 == 0:
                print(f"{ndim}D, step {step}: loss {loss:.3f}", flush=True)
        return parameters_to_vector(network.parameters()).detach()

    weights = run(PLANS[ndim][1:])
    if ndim == 2:
        vector_to_parameters(weights.lerp(run(CAUTIOUS_PLAN), CAUTION), network.parameters())
    np.savez_compressed(files(adaptive) / f"weights_{ndim}d.npz", **network.exported())


if __name__ == "__main__":
    # Simulate first: a process that has run torch cannot fork safely.
    pools = {ndim: simulated(ndim) for ndim in map(int, sys.argv[1:] or PLANS)}
    for ndim, pool in pools.items():
        train(ndim, pool)
