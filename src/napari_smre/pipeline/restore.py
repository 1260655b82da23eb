"""The one path from an image and settings to a result, for the API, widget and command."""

import inspect
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any, TypeVar

import numpy as np

from napari_smre.imaging.psf import PSF, MeasuredPSF
from napari_smre.pipeline.adapters import map_image, map_result
from napari_smre.pipeline.parts.assembly import assemble
from napari_smre.pipeline.result import Result, Run, finish
from napari_smre.pipeline.settings import Settings, make_settings
from napari_smre.pipeline.stack.axes import find_layout
from napari_smre.pipeline.stack.budget import require_memory
from napari_smre.pipeline.stack.channels import is_grey_as_rgb
from napari_smre.pipeline.stack.frames import Stack, as_stack
from napari_smre.pipeline.stack.inputs import as_image

F = TypeVar("F", bound=Callable[..., Any])


def takes_settings(function: F) -> F:
    """Show ``**options`` as what they are, the settings with their defaults, to help and IDEs."""
    signature = inspect.signature(function)
    own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
    options = [
        inspect.Parameter(field.name, inspect.Parameter.KEYWORD_ONLY, default=field.default)
        for field in fields(Settings)
        if field.name not in signature.parameters
    ]
    function.__signature__ = signature.replace(parameters=own + options)  # type: ignore[attr-defined]
    return function


@takes_settings
def restore(image: Any, psf: Any, *, client: Any = None, **options: Any) -> Result:
    """Denoise and deconvolve an image, so that it agrees with the data in every window.

    Minimises ``J(x) + fit * NLL(image | psf * x)`` over ``x >= 0``, subject to the sum of the
    re-blurred ``x`` over each window, at every position and side, lying inside the confidence
    interval that the data give for it [1]_.

    Parameters
    ----------
    image : array_like
        A line (X), image (Y, X), volume (Z, Y, X) or a stack of these, of any real dtype; numpy,
        dask or zarr. NaN, infinite and masked pixels are missing. It is not changed.
    psf : array_like, PSF model, None, or a list of these
        An array sampled like the image; `StedPSF`, `GaussianPSF`, `DepletionPSF` or
        `MeasuredPSF`; None to denoise only. A list has one for each channel.
    client : distributed.Client, optional
        Restore slices and tiles on this cluster, not on local threads.
    pixel_size : float or tuple of float, optional
        In nm: one number, or one for each space axis. A PSF given in nm needs it.
    objective : {"adaptive", "quadratic", "huber", "tv"}
        What ``J`` is. ``"adaptive"`` keeps detail only where the data show some. ``"tv"``
        is L2-TV denoising, with no PSF and no windows.
    fit : float or "auto"
        Weight of the likelihood. 0 gives the smoothest image that the data cannot reject.
    levels : int or sequence of int
        Window sides in pixels, in which evidence of detail is sought too. An int L means 1 to L.
    confidence : float
        Sets q so that the true image meets all windows at once this often.
    q : float, optional
        An interval's half-width in standard deviations of its window's noise, set by hand.
        It is also the evidence that detail needs.
    q_absolute, decay : float, optional
        The paper's rule: ``|window mean of residual| <= q_absolute * decay**(side - 1)``.
    huber_alpha, tv_weight : float, optional
        For those two objectives, in intensity units. Unset, the noise's standard deviation.
    noise : "auto", Poisson or Gaussian
        ``"auto"`` estimates it for each channel.
    saturation : float, optional
        Pixels from this value up are known only to be at least that bright.
    nonnegative : bool
        Whether to forbid negative intensities.
    tol : float
        Stop when the estimated relative L2 distance to the exact solution is below this.
    max_iter : int
        Stop after this many iterations.
    dtype : {"float32", "float64"}
        Working precision.
    tau : float, optional
        Run the paper's plain iteration with this step. The adaptive objective keeps its own.
    tile : int, optional
        Side in pixels of overlapping tiles. Unset, a frame is tiled if memory demands it.
    axes : str, optional
        A letter for each axis, such as ``"TCYX"``. Z, Y and X are space, C is channels, and any
        other is restored slice by slice. Unset, 1D and 2D are space; a 3D array is a volume if
        the PSF is 3D or ``pixel_size`` has three entries, else RGB(A) if its last axis has 3 or
        4 entries; anything else is refused. Axes of length 1 do not count.
    line_offset : int or "auto"
        Pixels by which odd lines lie to the right of even ones. 0 leaves them as they are.
    align : {"none", "lines", "slices", "both"}
        Whether to move jittering lines, and drifting slices or frames, into place.
    sum_axis : str, optional
        The letter of an axis to add up first. The result keeps it, with length 1.
    sum_range : (int, int), optional
        Start and stop on that axis, as in a slice.
    prove : bool
        Run until the proved bound, and not only the estimate, is below ``tol``.
    narrow_psf : bool
        Whether the adaptive objective may narrow a PSF that bright details show to be too wide.
    intervals : bool
        Whether the result has ``low`` and ``high``, each pixel's 95% interval for the specimen.
        It needs the adaptive objective.
    time_window : int
        How many frames along T each frame may draw on, itself included, wherever tests at ``q``
        find no change. Above 1 it needs the adaptive objective.

    Returns
    -------
    Result
        The image, in the input's shape and units less a detector offset, with its status and
        error. For slices and tiles, these are the worst one's.

    Raises
    ------
    ValueError
        If the image, the PSF or an option is not usable. The message says what to do.

    See Also
    --------
    restore_iter : The same, with progress.
    restore_to_file : The same, for images larger than memory.

    References
    ----------
    .. [1] D. R. Luke and R. Shefi, "A globally linearly convergent method for pointwise
           quadratically supportable convex-concave saddle point problems".

    Examples
    --------
    >>> import numpy as np
    >>> import napari_smre as smre
    >>> y, x = np.mgrid[-32:32, -32:32]
    >>> ring = 1 + 20 * np.exp(-((np.hypot(y, x) - 15) ** 2) / 18)
    >>> counts = np.random.default_rng(0).poisson(ring)
    >>> result = smre.restore(counts, smre.StedPSF(60), pixel_size=20)
    >>> result.image.shape, result.status == "converged", result.error < 0.01
    ((64, 64), True, True)
    """
    return finish(restore_iter(image, psf, client=client, **options))


@takes_settings
def restore_iter(image: Any, psf: Any, *, client: Any = None, **options: Any) -> Run[Result]:
    """`restore` as a generator: it yields `Progress`, and returns the `Result`.

    The arguments are checked at once. Closing the generator stops the work.

    Parameters
    ----------
    image, psf, client, **options
        As for `restore`.

    Yields
    ------
    Progress
        After each iteration of a single frame, and ten times a second for slices and tiles.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_smre as smre
    >>> counts = np.random.default_rng(0).poisson(10 + 8 * np.sin(np.arange(200) / 5))
    >>> for progress in smre.restore_iter(counts, None, tol=0):
    ...     if progress.iteration == 5:
    ...         early = progress.snapshot()
    ...         break
    >>> early.status == "stopped", early.image.shape
    (True, (200,))
    """
    restoring = run(image, make_settings(psf=psf, **options), client=client)
    return map_result(restoring, lambda result: replace(result, psf=like_given(result.psf, psf)))


def like_given(used: Any, given: Any) -> Any:
    """The PSF that was used, as a plain array wherever one was given."""
    if not isinstance(used, list):
        return used.array if isinstance(used, MeasuredPSF) and not isinstance(given, PSF) else used
    is_each = isinstance(given, list | tuple) and len(given) == len(used)
    return list(map(like_given, used, given if is_each else [given] * len(used)))


def run(image: Any, settings: Settings, *, client: Any = None) -> Run[Result]:
    """Check the image against the settings now, and give the run that restores it."""
    array = as_image(image)
    layout = find_layout(tuple(array.shape), settings)
    stack = Stack(array, layout, settings)
    require_memory(
        stack.array.size * np.dtype(settings.dtype).itemsize * (3 if settings.intervals else 1),
        f"The result for an image of shape {stack.layout.shape}",
        "Write it to disk instead, with restore_to_file or `napari-smre run`.",
    )
    if is_grey_as_rgb(array, layout, settings):
        grey = as_stack(array[..., :1], replace(settings, axes=layout.axes))
        return map_image(assemble(grey, client), lambda image: image.repeat(3, axis=-1))
    return assemble(stack, client)
