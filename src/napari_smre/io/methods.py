"""A paragraph for a paper's methods section, true to the run that it describes."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from importlib.metadata import version

import numpy as np

from napari_smre.imaging.noise import Poisson
from napari_smre.imaging.notes import Kind, Note, Role, with_role
from napari_smre.imaging.objectives import is_current
from napari_smre.imaging.psf import PSF, DepletionPSF, GaussianPSF, StedPSF
from napari_smre.io.channel_notes import channel_names, merged
from napari_smre.io.result_file import settings_of_channel
from napari_smre.pipeline.parts.tally import Tally
from napari_smre.pipeline.result import Result, Status, percent_up, without_pictures
from napari_smre.pipeline.settings import Settings
from napari_smre.pipeline.stack.axes import SPACE

CITATION = (
    'D. Russell Luke and Ron Shefi, "A Globally Linearly Convergent Method for Pointwise '
    'Quadratically Supportable Convex-Concave Saddle Point Problems", arXiv:1702.08770 (2017), '
    "doi:10.48550/arXiv.1702.08770."
)
_EARLIER_METHOD = "a quadratic penalty adapted to a first estimate (an earlier default method)"
_ENDINGS = {
    Status.CONVERGED: "converged",
    Status.MAX_ITER: "reached its iteration limit without converging",
    Status.STOPPED: "was stopped before convergence",
    Status.INFEASIBLE: "found that no image meets all constraints, and ended",
}
_STRIPS = "and in strips at many angles, as wide as the point spread function "


def methods_paragraph(
    result: Result,
    settings: Settings,
    release: str = "",
    *,
    is_first_method: bool = False,
    names: Sequence[str] = (),
    others: Sequence[tuple[Result, Settings]] = (),
    measured: str = "",
) -> str:
    """What was done, with which numbers and to what accuracy, followed by the citation.

    ``release`` is the version that made a stored result, and ``is_first_method`` says that
    this was made by the adaptive objective of format version 1. ``names`` are the channels'.
    ``others`` are further images, whose settings differ in PSF and pixel size at most.
    ``measured`` says what was measured on them.
    """
    runs = _Runs([(result, settings), *others], names)
    action = "denoised" if settings.psf is None else "denoised and deconvolved"
    sentences = [
        f"Images were {action} with napari-smre {release or version('napari-smre')}.",
        *_model(runs, is_first_method),
        *runs.notes(),
        _ending(runs.results),
    ]
    if runs.results[1:] or set(settings.axes or "") - set(SPACE):
        parts = "images, channels and slices" if others else "channels and slices"
        sentences.append(f"For {parts}, these figures are the worst one's.")
    if distances := [x.uncertainty for x in runs.results if math.isfinite(x.uncertainty)]:
        sentences.append(
            f"The restored image{'s are' if others else ' is'} an estimated "
            f"{_span(distances, '.0%')} from the specimen (relative L2 distance); this estimate "
            "is calibrated on simulations, and not proved."
        )
    return f"{' '.join(filter(None, [*sentences, measured]))}\n\n[1] {CITATION}"


class _Runs:
    """The result and settings of each channel, in every image."""

    def __init__(self, images: list[tuple[Result, Settings]], names: Sequence[str]) -> None:
        self.settings = images[0][1]
        each = [
            [(own, settings_of_channel(settings, n)) for n, own in enumerate(result.channels)]
            or [(result, settings)]
            for result, settings in images
        ]
        self.channels = list(zip(*each, strict=True))
        self.names = channel_names(names, len(self.channels))
        self.results = [result for image in each for result, _ in image]
        self.pixel_sizes = [settings.pixel_size for _, settings in images]

    def by_channel(self, describe: Callable[[Sequence[tuple[Result, Settings]]], str]) -> str:
        texts = [describe(channel) for channel in self.channels]
        if len(set(texts)) == 1:
            return texts[0]
        return " and ".join(f"{x} for {name}" for x, name in zip(texts, self.names, strict=True))

    def notes(self) -> list[Note]:
        each = []
        for channel in self.channels:
            counts = Counter(x for own, _ in channel for x in dict.fromkeys(own.notes))
            some = {x: f"In {n} of {len(channel)} images" for x, n in counts.items()}
            wanted = with_role(tuple(counts), Role.METHODS)
            each.append([x.at(some[x] * (counts[x] < len(channel))) for x in wanted])
        return merged(each, self.names, "For {}")


def _span(values: Iterable[float], style: str = ".3g") -> str:
    ordered = sorted(values)
    return " to ".join(dict.fromkeys(format(end, style) for end in (ordered[0], ordered[-1])))


def _model(runs: _Runs, is_first_method: bool) -> list[str]:
    settings, result = runs.settings, runs.results[0]
    kind = settings.objective_class
    objective = kind.describe(getattr(settings, kind.parameter) if kind.parameter else None)
    if not kind.has_windows:
        return [f"The method was {objective}."]
    preparation = kind.preparation
    if preparation and not is_current(result.method, settings.objective):
        objective, preparation = _EARLIER_METHOD, ()
    if result.fit:
        searches = is_first_method or kind.searches_fit
        chosen = ", chosen from the data" if settings.fit == "auto" and searches else ""
        weight = _span(x.fit for x in runs.results)
        objective += f" plus the misfit to the raw data (weight {weight}{chosen})"
    return [
        *preparation,
        f"The result is the {'non-negative ' * settings.nonnegative}image that minimises "
        f"{objective}, among those that, blurred again, agree with the raw data to within their "
        f"noise in all windows of side {', '.join(map(str, settings.levels))} pixels "
        f"{_STRIPS * (settings.windows == 'lines')}"
        f"({_threshold(runs)}; statistical multiresolution estimation [1]).",
        f"The noise was {'estimated from the data and ' * (settings.noise == 'auto')}modelled as "
        f"{runs.by_channel(_noise)}.",
        *_blur(runs),
    ]


def _threshold(runs: _Runs) -> str:
    settings = runs.settings
    if settings.q_absolute is not None:
        return f"window means within {settings.q_absolute:.3g} × {settings.decay:g}^(side − 1)"
    q = f"q = {_span(x.q for x in runs.results)} standard deviations"
    return q if settings.q else f"{q}, for a joint confidence of {100 * settings.confidence:.12g}%"


def _noise(channel: Sequence[tuple[Result, Settings]]) -> str:
    noises, models = [result.noise for result, _ in channel], []
    if counted := [x for x in noises if isinstance(x, Poisson)]:
        values = [f"gain {_span(x.gain for x in counted)}"]
        values.append(f"offset {_span((x.offset for x in counted), '.6g')}")
        if any(x.read_noise for x in counted):
            values.append(f"read noise {_span(x.read_noise for x in counted)}")
        models.append(f"Poisson ({', '.join(values)})")
    if sigmas := [x.sigma for x in noises if not isinstance(x, Poisson)]:
        models.append(f"Gaussian (σ = {_span(sigmas)})")
    return " or ".join(models)


def _blur(runs: _Runs) -> list[str]:
    if runs.settings.psf is None:
        return ["No deconvolution was applied."]
    used = runs.by_channel(lambda own: _listed(Settings(psf=x.psf).psf or y.psf for x, y in own))
    if any(note.kind is Kind.PSF_NARROWED for x in runs.results for note in x.notes):
        given = runs.by_channel(lambda own: _listed(settings.psf for _, settings in own))
        used += f" (narrowed where the sharpest details demanded it; the one given was {given})"
    sentences = [f"The point spread function was {used}."]
    sizes = [np.atleast_1d(size).tolist() for size in runs.pixel_sizes if size]
    # A size that all axes share is given once.
    texts = (" × ".join(f"{nm:.4g}" for nm in (x if len(set(x)) > 1 else x[:1])) for x in sizes)
    if sizes:
        sentences.append(f"The pixel size was {' or '.join(dict.fromkeys(texts))} nm.")
    return sentences


def _listed(psfs: Iterable[PSF | tuple[PSF | None, ...] | None]) -> str:
    """One channel's PSF in each image. A result that keeps no channels apart has them all."""
    texts = []
    for psf in psfs:
        own = [*map(_describe, psf if isinstance(psf, tuple) else (psf,))]
        texts.append(own[0] if len(set(own)) == 1 else f"{' and '.join(own)}, by channel")
    return " or ".join(dict.fromkeys(texts))


def _describe(psf: PSF | None) -> str:
    if isinstance(psf, StedPSF | GaussianPSF):
        kind = "a STED model" if isinstance(psf, StedPSF) else "a Gaussian"
        axial = f" ({psf.axial_fwhm:.4g} {psf.unit} axially)" if psf.axial_fwhm else ""
        return f"{kind} of FWHM {psf.fwhm:.4g} {psf.unit}{axial}"
    if isinstance(psf, DepletionPSF):
        return (
            f"a {psf.mode.replace('cw', 'CW')} STED model (wavelength {psf.wavelength:g} nm, "
            f"NA {psf.na:g}, saturation {psf.saturation:g}, confocal pedestal {psf.pedestal:g})"
        )
    return "none" if psf is None else "a measured one"


def _ending(results: list[Result]) -> str:
    tally = Tally(len(results), "runs")
    for number, each in enumerate(results):
        tally.add(number, "", without_pictures(each))
    result = tally.result(())
    ending = f"The solver (PAPC [1]) {_ENDINGS[result.status]} after {result.iterations} iterations"
    if result.status == Status.INFEASIBLE:
        return f"{ending}."
    claims = []
    if math.isfinite(result.error) and not result.error_is_bound:
        claims.append(f"an estimated {100 * result.error:.2g}%")
    if math.isfinite(bound := result.error if result.error_is_bound else result.bound):
        claims.append(f"provably at most {percent_up(bound)}")
    if not claims:
        return f"{ending}, with no estimate of its error."
    ending += (
        f", {' and '.join(claims)} (relative L2 distance) from the exact solution of this problem."
    )
    if math.isnan(result.uncertainty):
        ending += " That is not its distance to the specimen."
    if math.isfinite(result.gradient_bound):
        ending += f" Its gradient is provably within {percent_up(result.gradient_bound)}."
    return ending
