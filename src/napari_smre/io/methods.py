"""A paragraph for a paper's methods section, true to the run that it describes."""

import math
from importlib.metadata import version

from napari_smre.imaging.noise import Poisson
from napari_smre.imaging.notes import Kind, Role, with_role
from napari_smre.imaging.objectives import is_current
from napari_smre.imaging.psf import PSF, DepletionPSF, GaussianPSF, StedPSF
from napari_smre.pipeline.result import Result, Status, percent_up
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
    result: Result, settings: Settings, release: str = "", *, is_first_method: bool = False
) -> str:
    """What was done, with which numbers and to what accuracy, followed by the citation.

    ``release`` is the version that made a stored result, and ``is_first_method`` says that
    this was made by the adaptive objective of format version 1.
    """
    action = "denoised" if settings.psf is None else "denoised and deconvolved"
    sentences = [
        f"Images were {action} with napari-smre {release or version('napari-smre')}.",
        *_model(result, settings, is_first_method),
        *with_role(result.notes, Role.METHODS),
        _ending(result),
    ]
    if set(settings.axes or "") - set(SPACE):
        sentences.append("For channels and slices, these figures are the worst one's.")
    if math.isfinite(result.uncertainty):
        sentences.append(
            f"The restored image is an estimated {result.uncertainty:.0%} from the specimen "
            "(relative L2 distance); this estimate is calibrated on simulations, and not proved."
        )
    return f"{' '.join(sentences)}\n\n[1] {CITATION}"


def _model(result: Result, settings: Settings, is_first_method: bool) -> list[str]:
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
        objective += f" plus the misfit to the raw data (weight {result.fit:.3g}{chosen})"
    noise = result.noise
    noise_model = (
        f"Poisson (gain {noise.gain:.3g}, offset {noise.offset:.6g}"
        + (f", read noise {noise.read_noise:.3g})" if noise.read_noise else ")")
        if isinstance(noise, Poisson)
        else f"Gaussian (σ = {noise.sigma:.3g})"
    )
    return [
        *preparation,
        f"The result is the {'non-negative ' * settings.nonnegative}image that minimises "
        f"{objective}, among those that, blurred again, agree with the raw data to within their "
        f"noise in all windows of side {', '.join(map(str, settings.levels))} pixels "
        f"{_STRIPS * (settings.windows == 'lines')}"
        f"({_threshold(result, settings)}; statistical multiresolution estimation [1]).",
        f"The noise was modelled as {noise_model}"
        f"{', estimated from the data' if settings.noise == 'auto' else ''}.",
        _blur(result, settings),
    ]


def _threshold(result: Result, settings: Settings) -> str:
    if settings.q_absolute is not None:
        return f"window means within {settings.q_absolute:.3g} × {settings.decay:g}^(side − 1)"
    q = f"q = {result.q:.3g} standard deviations"
    return q if settings.q else f"{q}, for a joint confidence of {100 * settings.confidence:.12g}%"


def _blur(result: Result, settings: Settings) -> str:
    if settings.psf is None:
        return "No deconvolution was applied."
    used, size = Settings(psf=result.psf).psf or settings.psf, settings.pixel_size
    sizes = size if isinstance(size, tuple) else (size,) if size else ()
    text = f"The point spread function was{_listed(used)}"
    if any(note.kind is Kind.PSF_NARROWED for note in result.notes):
        text += (
            " (narrowed until it fitted the sharpest details in the data; the one given "
            f"was{_listed(settings.psf)})"
        )
    pixel = f", and the pixel size {' × '.join(f'{nm:.4g}' for nm in sizes)} nm" if sizes else ""
    return f"{text}{pixel}."


def _listed(psf: PSF | tuple[PSF | None, ...] | None) -> str:
    psfs = psf if isinstance(psf, tuple) else (psf,)
    if len(set(psfs)) == 1:
        return f" {_describe(psfs[0])}"
    return f", by channel: {'; '.join(map(_describe, psfs))}"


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


def _ending(result: Result) -> str:
    ending = f"The solver (PAPC [1]) {_ENDINGS[result.status]} after {result.iterations} iterations"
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
