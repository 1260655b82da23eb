"""imaging/objectives/adaptive/network.py again, in torch, for batches of small examples.

The weights file holds an input and this model's output, which the tests replay on the package's.
"""

from functools import cache

import torch
from torch import nn
from torch.nn import functional

from napari_smre.imaging.objectives.adaptive.excitation import RARE, pooling
from napari_smre.imaging.objectives.adaptive.features import squashed
from napari_smre.imaging.objectives.adaptive.network import DILATIONS

CHANNELS, SQUEEZED, HIDDEN = 32, 16, 48
# How many fields of each sort there are. The news are two views of the residual and three changes.
DETAILS, CONTEXT, NEWS, OPTICS = 6, 3, 5, 5
# The pixels of a 2×2 cell are channels.
CELL = 4
# Layers start, and learn, at this share of their weights, which keeps the state's size steady.
DAMPING = 0.4


@cache
def dense_pooling(size):
    spread, blur = pooling(size)
    return torch.tensor((blur @ spread.T).toarray()), torch.tensor(spread.toarray())


def along_axes(field, matrices):
    """Each matrix times its axis of a field whose first is the batch and last the channels."""
    for axis, matrix in enumerate(matrices, 1):
        before, after = field.shape[:axis], field.shape[axis + 1 :]
        field = matrix.to(field.dtype) @ field.reshape(*before, matrix.shape[1], -1)
        field = field.reshape(*before, -1, *after)
    return field


class Cells:
    """Between stacks with axes (batch, fields, *shape) and (planes, fields, CELL, cells)."""

    def __init__(self, shape):
        self.shape = shape
        self.planes, self.rows, self.columns = (1, 1, *shape)[-3:]
        self.grid = (self.planes, max(self.rows // 2, 1), self.columns // 2)

    def of(self, stack):
        count, (_, rows, columns) = stack.shape[1], self.grid
        stack = stack.reshape(len(stack), count, self.planes, rows, -1, columns, 2)
        stack = stack.expand(-1, -1, -1, -1, 2, -1, -1).permute(0, 2, 1, 4, 6, 3, 5)
        return stack.reshape(-1, count, CELL, rows * columns)

    def image(self, field):
        field = field.reshape(-1, self.planes, 2, 2, *self.grid[1:])[:, :, : self.rows]
        return field.permute(0, 1, 4, 2, 5, 3).reshape(-1, *self.shape)


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        rounds, layers, c = len(DILATIONS), sum(map(len, DILATIONS)), CHANNELS
        inputs, outputs = CELL * (DETAILS + CONTEXT + NEWS), CELL * (DETAILS + NEWS + 1)

        def random(*shape, size):
            return nn.Parameter(torch.randn(*shape) * size)

        self.read = random(rounds, c, inputs, size=0.7 / inputs**0.5)
        self.read_optics = random(rounds, c, OPTICS, size=0.15)
        self.kernels = random(layers, c, c, 3, 3, size=1 / (9 * c) ** 0.5)
        self.biases = random(layers, c, size=0)
        self.write = random(rounds, outputs, c, size=0)
        self.write_biases = random(rounds, outputs, size=0)
        self.squeeze = random(rounds - 1, SQUEEZED, c, size=1 / c**0.5)
        self.gate = random(rounds - 1, c, SQUEEZED + 1, size=1 / SQUEEZED**0.5)
        self.excite = random(rounds - 1, c, c, size=0)
        self.head_state = random(HIDDEN, c, size=0.5 / c**0.5)
        self.head_local = random(HIDDEN, CELL * 3, size=0.3)
        self.head_biases = random(HIDDEN, size=0)
        self.head_write = random(CELL * 3, HIDDEN, size=0)
        self.head_write_biases = random(CELL * 3, size=0)

    def forward(self, fields, features, filters, optics, dtype=torch.float32):
        """The picture, its standard deviation, and its interval. The layers run in `dtype`."""
        cells = Cells(fields.shape[2:])
        first, *_, residual, precision = fields.unbind(1)
        start, unit, noise, softness = cells.of(fields[:, :4]).split(1, 1)
        features = cells.of(features)
        details, features = features[:, :DETAILS].float(), features.flatten(1, 2).to(dtype)
        optics = optics.repeat_interleave(cells.planes, 0)
        known = features.shape[1]
        # In a plane, the planes on either side do not differ.
        used = NEWS if cells.planes > 1 else NEWS - 2

        picture, image, state = start, first, 0
        layers = zip(DAMPING * self.kernels, DAMPING * self.biases, strict=True)
        for number, dilations in enumerate(DILATIONS):
            left = residual
            if number:
                left = left - precision * filtered(image - first, filters[:, :1])[:, 0]
            views = cells.of(filtered(left, filters[:, 1:] / 2))
            changes = picture - start
            if cells.planes > 1:
                above = torch.cat([image[:, :1], image[:, :-1]], 1)
                below = torch.cat([image[:, 1:], image[:, -1:]], 1)
                changes = torch.cat(
                    [changes, cells.of(torch.stack([above, below], 1)) - picture], 1
                )
            changes = squashed(changes / unit)
            news = torch.cat([squashed(views), changes], 1).flatten(1, 2).to(dtype)

            read = self.read[number].to(dtype).T.expand(len(news), -1, -1)
            added = (optics @ self.read_optics[number].T)[:, None].to(dtype)
            if number:
                added = added + state + self.excitation(number - 1, state, cells)
            state = added.baddbmm(features.mT, read[:, :known])
            state = state.baddbmm(news.mT, read[:, known : known + CELL * used])
            state = state.unflatten(1, cells.grid[1:]).permute(0, 3, 1, 2)
            for gap in dilations:
                kernels, biases = (weights.to(dtype) for weights in next(layers))
                state = state + functional.conv2d(state.relu(), kernels, biases, 1, gap, gap)
            state = state.permute(0, 2, 3, 1).flatten(1, 2)

            shares = written(self.write[number], self.write_biases[number], state)
            of_details, of_views, of_changes, _, of_one = shares.split(
                [DETAILS, 2, used - 2, NEWS - used, 1], 1
            )
            terms = of_details * details, of_views * squashed(views * noise), of_changes * changes
            picture = picture + unit * sum((term.sum(1, True) for term in terms), 0.5 * of_one)
            picture = (picture + torch.sqrt(picture**2 + softness**2)) / 2
            image = cells.image(picture)
        return image, *map(cells.image, self.errors(state, picture.detach(), start, unit, noise))

    def excitation(self, number, state, cells):
        field = (state @ self.squeeze[number].to(state.dtype).T).relu()
        field = field.reshape(-1, *cells.grid, SQUEEZED)
        gathers, spreads = zip(*map(dense_pooling, cells.grid), strict=True)
        field, gate = along_axes(field, gathers).float(), self.gate[number]
        field = ((field + RARE).log() @ gate[:, 1:].T + gate[:, 0]).relu() @ self.excite[number].T
        return along_axes(field.to(state.dtype), spreads).reshape(state.shape)

    def errors(self, state, picture, start, unit, noise):
        local = [squashed((picture - start) / unit), (picture / unit + 0.1).log().clip(max=5) / 2]
        local = torch.cat([*local, noise.log() / 2], 1).flatten(1, 2).to(state.dtype)
        own, other, biases = (
            w.to(state.dtype) for w in (self.head_state, self.head_local, self.head_biases)
        )
        hidden = (functional.linear(state, own, biases) + local.mT @ other.T).relu()
        logs = written(self.head_write, self.head_write_biases, hidden).clip(-6, 6)
        size, down, up = logs.exp().split(1, 1)
        deviation = 0.5 * unit * size
        reach = 2 * deviation.detach()
        low = picture * torch.exp(-reach * down / (picture + 1e-6 * unit))
        return deviation, low, picture + reach * up

    def exported(self):
        weights = {name: value.detach().numpy() for name, value in self.named_parameters()}
        weights |= {name: DAMPING * weights[name] for name in ("kernels", "biases")}
        return {name: value.astype("float16") for name, value in weights.items()}

    def load(self, exported):
        weights = {name: torch.tensor(exported[name]).float() for name in self.state_dict()}
        self.load_state_dict(weights | {n: weights[n] / DAMPING for n in ("kernels", "biases")})

    def forget_planes(self):
        """Zero the weights of the inputs that are always 0 in 2D, and so were never trained."""
        with torch.no_grad():
            self.read[..., -2 * CELL :] = 0
            self.read_optics[..., 0] = 0


def written(weights, biases, state):
    """Fields with axes (planes, fields, CELL, cells), each a weighted sum of the channels."""
    weights = weights.to(state.dtype).expand(len(state), -1, -1)
    return ((weights @ state.mT).float() + biases[:, None]).unflatten(1, (-1, CELL))


def filtered(images, transfers):
    """Each image under each of its transfers."""
    axes = list(range(1 - images.ndim, 0))
    size = [*transfers.shape[2:-1], 2 * transfers.shape[-1] - 2]
    spectrum = torch.fft.rfftn(images, size, axes)[:, None] * transfers
    return torch.fft.irfftn(spectrum, size, axes)[(..., *map(slice, images.shape[1:]))]
