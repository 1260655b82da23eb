"""imaging/objectives/adaptive/network.py again, in torch, for batches of small examples."""

from functools import cache

import torch
from torch import nn
from torch.nn import functional

from napari_smre.imaging.objectives.adaptive.clues import squashed
from napari_smre.imaging.objectives.adaptive.network import GAPS
from napari_smre.imaging.objectives.adaptive.survey import RARE, pooling

CHANNELS, FEATURES = 24, 12
# How many fields of each sort there are. The news are two views of the misfit and three changes.
OFFERS, CONTEXT, OPTICS, NEWS = 6, 3, 5, 5
# Layers start, and learn, at this share of their weights, which keeps the state's size steady.
DAMPING = 0.4


@cache
def dense_pooling(size):
    spread, blur = pooling(size, 1)
    return torch.tensor((blur @ spread.T).toarray()), torch.tensor(spread.toarray())


def along_axes(field, matrices):
    """Each matrix times its axis of a field whose first is the batch and last the channels."""
    for axis, matrix in enumerate(matrices, 1):
        before, after = field.shape[:axis], field.shape[axis + 1 :]
        field = (matrix @ field.reshape(*before, matrix.shape[1], -1)).reshape(*before, -1, *after)
    return field


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        stages, layers = len(GAPS), sum(map(len, GAPS))
        clues, c = OFFERS + CONTEXT + OPTICS + NEWS, CHANNELS

        def random(*shape, size):
            return nn.Parameter(torch.randn(*shape) * size)

        self.read = random(stages, c, clues, size=0.7 / clues**0.5)
        self.taps = random(layers, c, c, 3, 3, size=1 / (9 * c) ** 0.5)
        self.biases = random(layers, c, size=0)
        self.write = random(stages, OFFERS + NEWS + 1, c, size=0)
        self.usual = random(stages, OFFERS + NEWS + 1, size=0)
        self.notice = random(stages - 1, FEATURES, c, size=1 / c**0.5)
        self.weigh = random(stages - 1, c, FEATURES + 1, size=1 / FEATURES**0.5)
        self.tell = random(stages - 1, c, c, size=0)

    def forward(self, fields, clues, filters, optics):
        _, start, unit, noise, softness, misfit, precision = fields.unbind(1)
        shape = start.shape[1:]
        axes = list(range(-len(shape), 0))
        size = [*filters.shape[2:-1], 2 * filters.shape[-1] - 2]
        image = (..., *map(slice, shape))

        def filtered(field, transfer):
            spectrum = torch.fft.rfftn(field, size, axes)[:, None] * transfer
            return torch.fft.irfftn(spectrum, size, axes)[image]

        def planes(stack):
            flat = stack.movedim(1, -1).reshape(-1, *(1, *shape)[-2:], stack.shape[1])
            return flat.movedim(-1, 1)

        optics = optics.reshape(*optics.shape, *[1] * len(shape)).expand(-1, -1, *shape)
        picture, state, layer = start, 0, 0
        for stage, gaps in enumerate(GAPS):
            left = misfit
            if stage:
                left = left - precision * filtered(picture - start, filters[:, :1])[:, 0]
            seen = filtered(left, filters[:, 1:]) / 2
            above = below = picture
            if len(shape) == 3:
                above = torch.cat([picture[:, :1], picture[:, :-1]], 1)
                below = torch.cat([picture[:, 1:], picture[:, -1:]], 1)
            changes = torch.stack([picture - start, above - picture, below - picture], 1)
            changes = squashed(changes / unit[:, None])
            shown = torch.cat([clues, squashed(seen), changes, optics], 1)
            offers = [clues[:, :OFFERS], squashed(seen * noise[:, None]), changes]
            offers = planes(torch.cat([*offers, torch.full_like(unit, 0.5)[:, None]], 1))
            if stage:
                state = state + planes(self.survey(stage - 1, state, shape))
            state = state + functional.conv2d(planes(shown), self.read[stage, :, :, None, None])
            for gap in gaps:
                taps, bias = self.taps[layer], self.biases[layer]
                state = state.add(
                    functional.conv2d(state.relu(), taps, bias, 1, gap, gap), alpha=DAMPING
                )
                layer += 1
            shares = functional.conv2d(
                state, self.write[stage, :, :, None, None], self.usual[stage]
            )
            picture = picture + unit * (shares * offers).sum(1).reshape(picture.shape)
            picture = (picture + torch.sqrt(picture**2 + softness**2)) / 2
        return picture

    def survey(self, number, state, shape):
        field = functional.conv2d(state, self.notice[number, :, :, None, None]).relu()
        field = field.movedim(1, -1).reshape(-1, *shape, FEATURES)
        field = along_axes(field, [gather for gather, _ in map(dense_pooling, shape)])
        weigh = self.weigh[number]
        field = ((field + RARE).log() @ weigh[:, 1:].T + weigh[:, 0]).relu() @ self.tell[number].T
        return along_axes(field, [spread for _, spread in map(dense_pooling, shape)]).movedim(-1, 1)

    def exported(self):
        weights = {name: value.detach().numpy() for name, value in self.named_parameters()}
        weights |= {name: DAMPING * weights[name] for name in ("taps", "biases")}
        return {name: value.astype("float16") for name, value in weights.items()}

    def continue_from(self, planar):
        """Take the weights for 2D, less those of the clues that are always 0 there."""
        weights = {name: torch.tensor(value) for name, value in planar.items()}
        self.load_state_dict(
            weights | {name: weights[name] / DAMPING for name in ("taps", "biases")}
        )
        with torch.no_grad():
            self.read[..., -OPTICS - 2 : -OPTICS + 1] = 0
