"""How close the objects of two channels lie, beside what chance gives."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
import scipy

from napari_smre.imaging.objects.pairs import (
    SHIFT_REACH,
    common_shift,
    differences,
    displaced,
    scattered,
)
from napari_smre.imaging.psf.base import PixelSize, axis_sizes
from napari_smre.pipeline.stack.axes import CHANNELS, SPACE

# Places tried for what chance gives, which then has an error of 0.2% at most.
_TRIALS = 60_000


@dataclass(frozen=True, eq=False)
class Colocalisation:
    """What `colocalise` gives. Lengths are in `unit`, and shifts along (Z,) Y and X.

    Attributes
    ----------
    table
        The first objects, with ``neighbour``, the index of the nearest second one in the same
        frame, and ``distance`` and ``distance_error`` to it.
    share
        The share of them whose distance is at most `within`.
    chance, chance_interval
        The share that chance gives, and the range in which 95% of such counts lie.
    p_value
        How often chance gives as large a share.
    chance_distances
        A sample of the distances that chance gives.
    shift, shift_error
        How far the second channel lies from the first, as measured from these objects, and its
        standard deviation. NaN if they are not coupled.
    """

    table: pd.DataFrame = field(repr=False)
    within: float
    unit: str
    share: float
    chance: float
    chance_interval: tuple[float, float]
    p_value: float
    chance_distances: np.ndarray = field(repr=False)
    shift: tuple[float, ...]
    shift_error: tuple[float, ...]


def colocalise(
    first: pd.DataFrame,
    second: pd.DataFrame,
    within: float,
    *,
    mask: Any = None,
    shift: Sequence[float] | Literal["measured"] | None = None,
    pixel_size: PixelSize = None,
) -> Colocalisation:
    """Each object's nearest neighbour in another channel, and how many are close, against chance.

    Parameters
    ----------
    first, second : DataFrame
        The rows of `find_objects` for one channel each. Frames are compared one by one.
    within : float
        The distance that counts as close: in nm, or in pixels if no pixel size is known.
    mask : array_like, optional
        Where objects can lie, in the shape of the space axes. Only first objects inside count,
        and chance spreads them evenly over it. Without one, chance moves each by two to four
        times ``within`` towards another, which mostly keeps it in its organelle.
    shift : sequence of float or "measured", optional
        The shift of the second channel to take out: the ``shift`` that beads gave, or the one
        measured from these objects.
    pixel_size : float or sequence of float, optional
        In nm. Unset, it is the one with which the objects were found.

    Returns
    -------
    Colocalisation

    Raises
    ------
    ValueError
        If a table is empty or holds several channels, the mask does not suit them, or a shift is
        to be measured from objects that are not coupled.

    Examples
    --------
    >>> import numpy as np, pandas as pd, napari_smre as smre
    >>> red = pd.DataFrame(np.random.default_rng(0).uniform(0, 500, (200, 2)), columns=["y", "x"])
    >>> green = red[:100] + [0, 1]
    >>> found = smre.colocalise(red, green, 45, pixel_size=20)
    >>> round(found.share, 1), found.chance < 0.02, round(found.shift[1])
    (0.5, True, 20)
    """
    letters = _space_columns(first, second)
    if not isinstance(within, Real) or not 0 < float(within) < math.inf:
        raise ValueError(f"within must be a distance above 0, not {within!r}.")
    sizes = _pixel_sizes(first, letters, pixel_size)
    unit, sizes = ("px", np.ones(len(letters))) if sizes is None else ("nm", sizes)
    if mask is not None:
        mask = np.asarray(mask) > 0
        first = first[
            _inside(mask, first[letters].to_numpy(float), second[letters].to_numpy(float))
        ]
    ours, theirs = (table[letters].to_numpy(float) * sizes for table in (first, second))
    frames = list(_frames(first, second))
    pairs = [differences(ours[a], theirs[b], SHIFT_REACH * within) for a, b in frames]
    measured, error = common_shift(np.concatenate(pairs), within)
    theirs = theirs - _shift_to_remove(shift, measured)

    rng, by_chance = np.random.default_rng(0), []
    distance, nearest = np.full(len(ours), np.nan), np.zeros(len(ours), int)
    for a, b in frames:
        count, tree = -(-_TRIALS * len(a) // len(ours)), scipy.spatial.KDTree(theirs[b])
        if mask is None:
            places = displaced(ours[a], within, count, rng)
        else:
            places = scattered(mask, count, rng) * sizes
        by_chance.append(tree.query(places)[0])
        if len(b):
            distance[a], among = tree.query(ours[a])
            nearest[a] = b[among]

    variances = (_errors(first, letters) ** 2 + _errors(second, letters)[nearest] ** 2) * sizes**2
    # The error along the line between the two.
    shares = (theirs[nearest] - ours) ** 2 + 1e-30
    table = first.assign(
        neighbour=pd.Series(second.index[nearest]).convert_dtypes().where(distance >= 0).array,
        distance=distance,
        distance_error=np.sqrt(np.average(variances, 1, shares)) + 0 * distance,
    )
    chance_distances, count = np.concatenate(by_chance), len(table)
    chance, close = float(np.mean(chance_distances <= within)), int(np.sum(distance <= within))
    low, high = scipy.stats.binom.interval(0.95, count, chance)
    return Colocalisation(
        table,
        float(within),
        unit,
        close / count,
        chance,
        (float(low / count), float(high / count)),
        float(scipy.stats.binom.sf(close - 1, count, max(chance, 1 / _TRIALS))),
        chance_distances,
        tuple(measured.tolist()),
        tuple(error.tolist()),
    )


def _space_columns(first: pd.DataFrame, second: pd.DataFrame) -> list[str]:
    """The names of the coordinates, once both tables are checked."""
    found = []
    for name, table in (("first", first), ("second", second)):
        letters = [c for c in SPACE.lower() if c in getattr(table, "columns", ())]
        if not letters:
            raise ValueError(f"{name} must be a table of objects, as find_objects gives it.")
        if table.empty:
            raise ValueError(f"The {name} table has no objects, so there is nothing to compare.")
        for letter in CHANNELS.lower():
            if letter in table and table[letter].nunique() > 1:
                raise ValueError(
                    f"The {name} table holds several channels. Give the rows of one, such as "
                    f"table[table.{letter} == 0]."
                )
        if not np.isfinite(table[letters].to_numpy(float)).all():
            raise ValueError(f"The {name} table has objects without a position. Drop those rows.")
        # An axis of length 1 has an index, and no error.
        found.append([c for c in letters if f"{c}_error" in table] or letters)
    if found[0] != found[1]:
        raise ValueError(
            f"The tables have the coordinates {found[0]} and {found[1]}. Give two with the same."
        )
    return found[0]


def _pixel_sizes(table: pd.DataFrame, letters: list[str], given: PixelSize) -> np.ndarray | None:
    if given is None and (known := table.attrs.get("pixel_size")):
        given = [known[letter] for letter in letters]
    if given is None and "unit" in table and (table["unit"] == "nm").any():
        raise ValueError("The table is in nm, but no longer knows its pixel size. Give pixel_size.")
    return axis_sizes(given, len(letters))


def _inside(mask: np.ndarray, points: np.ndarray, others: np.ndarray) -> np.ndarray:
    reach = np.maximum(points.max(axis=0), others.max(axis=0))
    if mask.ndim != reach.size or np.any(reach > mask.shape):
        raise ValueError(
            f"The mask has shape {mask.shape}, but the objects reach to "
            f"{tuple(np.rint(reach).astype(int).tolist())}. Give one in the shape of the image's "
            "space axes."
        )
    inside = mask[tuple(np.clip(np.rint(points), 0, np.array(mask.shape) - 1).astype(int).T)]
    if not inside.any():
        raise ValueError("None of the first objects lies inside the mask. Check the mask.")
    return inside


def _frames(first: pd.DataFrame, second: pd.DataFrame) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The rows of both tables in each frame that the first has, and each file of a batch."""
    keys = [
        name
        for name in first.columns.intersection(second.columns)
        if name == "input" or (len(str(name)) == 1 and name not in (SPACE + CHANNELS).lower())
    ]
    if not keys:
        yield np.arange(len(first)), np.arange(len(second))
        return
    ours, theirs = (table.groupby(keys, dropna=False).indices for table in (first, second))
    for key, rows in ours.items():
        yield rows, theirs.get(key, np.empty(0, int))


def _errors(table: pd.DataFrame, letters: list[str]) -> np.ndarray:
    return table.reindex(columns=[f"{letter}_error" for letter in letters]).to_numpy(float)


def _shift_to_remove(shift: Any, measured: np.ndarray) -> np.ndarray:
    if shift is None:
        return np.zeros_like(measured)
    if isinstance(shift, str) and shift == "measured":
        if np.isnan(measured).any():
            raise ValueError(
                "Too few of these objects are coupled to show a shift between the channels. "
                "Measure it on beads, and give that shift."
            )
        return measured
    values = np.asarray(shift)
    if values.dtype.kind not in "iuf" or values.shape != measured.shape or np.isnan(values).any():
        raise ValueError(
            f"shift must be {measured.size} numbers, 'measured' or None, not {shift!r}."
        )
    return values
