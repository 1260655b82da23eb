"""Make the adaptive objective's weights from simulated scans, and store them in the package.

    python training/train.py FOLDER [2] [3] [1]

The numbers are dimensions. Those for 3 and 1 start from the stored weights for 2. FOLDER keeps the
examples and a checkpoint, from which a run that was stopped goes on as if it had not been. It needs
torch, which nothing else does, and 6 GB each of disk and memory.
"""

import sys
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from examples import example, prepared, scan
from losses import ERROR_BARS, error_bar_loss, picture_loss
from model import Network
from optimiser import Optimiser

from napari_smre.imaging.grid import Grid
from napari_smre.imaging.objectives import adaptive


class Plan(NamedTuple):
    examples: int
    steps: int
    batch: int
    rate: float


PLANS = {
    2: Plan(16_000, 41_000, 8, 0.007),
    3: Plan(1600, 3000, 4, 0.003),
    1: Plan(8000, 3000, 32, 0.004),
}
# The rate falls to 0 over this last share of the steps.
DECAYING = 0.8
BETWEEN_CHECKPOINTS = 1000
INPUTS = ("fields", "features", "filters", "optics")
REPLAY_SEED = 2**31


def weights_file(ndim):
    return files(adaptive) / f"weights_{ndim}d.npz"


def examples_in(folder, ndim):
    """Each part of all examples as an array on disk, simulated unless it is there."""
    count, first, done = PLANS[ndim].examples, example(ndim, 0), folder / "simulated"
    paths = {name: folder / f"{name}.npy" for name in first}
    if not done.exists():
        arrays = {
            name: np.lib.format.open_memmap(paths[name], "w+", part.dtype, (count, *part.shape))
            for name, part in first.items()
        }
        for seed in range(count):
            for name, part in example(ndim, seed).items():
                arrays[name][seed] = part
        for array in arrays.values():
            array.flush()
        done.touch()
    return {name: np.load(path, mmap_mode="r") for name, path in paths.items()}


def batch_for(step, examples, plan, ndim):
    """Examples mirrored at random. Their PSFs are even, and stay as they are."""
    rng = np.random.default_rng(step)
    chosen = rng.integers(plan.examples, size=plan.batch)
    batch = {name: torch.from_numpy(part[chosen]) for name, part in examples.items()}
    axes = [axis for axis in range(-ndim, 0) if rng.random() < 0.5]
    mirrored = {name: batch[name].flip(axes) for name in ("fields", "features", "truth")}
    return batch | mirrored | {"filters": batch["filters"].float()}


def train(folder, ndim):
    plan, examples, checkpoint = PLANS[ndim], examples_in(folder, ndim), folder / "checkpoint.pt"
    torch.manual_seed(0)
    network = Network()
    optimiser, done, total = Optimiser(network), 0, 0.0
    if checkpoint.exists():
        done, weights, state = torch.load(checkpoint)
        network.load_state_dict(weights)
        optimiser.load_state_dict(state)
    elif ndim != 2:
        network.load(np.load(weights_file(2)))
        network.forget_planes()

    for step in range(done + 1, plan.steps + 1):
        batch = batch_for(step, examples, plan, ndim)
        outputs = network(*(batch[name] for name in INPUTS), torch.bfloat16)
        loss = picture_loss(outputs[0], batch)
        (loss + ERROR_BARS * error_bar_loss(*outputs, batch)).backward()
        optimiser.step(plan.rate * min(step / 100, (1 - step / plan.steps) / DECAYING, 1))
        total += loss.item()
        if step % BETWEEN_CHECKPOINTS == 0:
            partial = checkpoint.with_suffix(".partial")
            torch.save((step, network.state_dict(), optimiser.state_dict()), partial)
            partial.replace(checkpoint)
            print(f"{ndim}D, step {step}: loss {total / BETWEEN_CHECKPOINTS:.3f}", flush=True)
            total = 0.0
    return network


def replay(network, ndim):
    """A scan that was not trained on, and what this model makes of it."""
    optics, data, truth = scan(np.random.default_rng(REPLAY_SEED), ndim)
    region = tuple(map(slice, (4, 20, 24)[-ndim:]))
    data, truth = data.crop(region), truth[region]
    inputs = prepared(optics, data, truth, Grid(truth.shape, optics.kernel, "float32").shape)
    with torch.no_grad():
        outputs = network(*(torch.from_numpy(inputs[name])[None].float() for name in INPUTS))
    return {
        "replay_values": data.values,
        "replay_state": data.state,
        "replay_counts": data.counts,
        "replay_kernel": optics.kernel,
        "replay_fwhm": optics.fwhm,
        "replay_spacing": optics.spacing,
        "replay_outputs": torch.cat(outputs).numpy(),
    }


def store(network, ndim):
    weights = network.exported()
    network.load(weights)
    np.savez_compressed(weights_file(ndim), **weights, **replay(network, ndim))


if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1].isdigit():
        sys.exit(__doc__)
    # One thread keeps the order of sums, and so the weights, the same from run to run.
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    for ndim in map(int, sys.argv[2:] or PLANS):
        folder = Path(sys.argv[1]) / f"{ndim}d"
        folder.mkdir(parents=True, exist_ok=True)
        store(train(folder, ndim), ndim)
