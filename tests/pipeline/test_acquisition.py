"""Every tool works from the same frames, noise and PSF."""

import pickle

import numpy as np
import pytest
from pipeline.scenes import PSF, counts
from scipy.signal import fftconvolve

import napari_smre as smre
from napari_smre.imaging.notes import Kind
from napari_smre.io.methods import methods_paragraph
from napari_smre.pipeline.acquisition import prepare
from napari_smre.pipeline.evidence import find_evidence
from napari_smre.pipeline.preview import Preview
from napari_smre.pipeline.result import finish
from napari_smre.pipeline.settings import Settings
from napari_smre.pipeline.stack.frames import as_stack

SHAPE = (80, 80)
WIDE = smre.StedPSF(5, unit="px")


def points(psf, photons=30_000, seed=0):
    truth = np.zeros(SHAPE)
    truth[14::17, 14::17] = photons
    mean = fftconvolve(truth, psf.sample(SHAPE, 20).kernel, "same")
    return np.random.default_rng(seed).poisson(mean + 2)


BEADS = points(smre.StedPSF(4, unit="px"))


def rejected(image, result, **options):
    worst = smre.residual_map(image, result.image, result.psf, **options)[..., 12:-12, 12:-12]
    return np.mean(np.abs(worst) > 1.05 * result.q)


def test_every_tool_uses_the_narrowed_psf():
    result, settings = smre.restore(BEADS, WIDE), Settings(psf=WIDE)
    assert isinstance(result.psf, smre.StedPSF) and result.psf.fwhm < 4.5
    assert result.status == "converged" and not rejected(BEADS, result)
    assert finish(Preview(BEADS).run(settings)).psf == result.psf

    exact = {"psf": result.psf, "narrow_psf": False}
    evidence = finish(find_evidence(BEADS, settings))
    assert evidence.notes == result.notes
    assert np.array_equal(evidence.strength, smre.evidence_map(BEADS, **exact))
    line = {"start": (31, 23), "end": (31, 39), "width": 3}
    message = smre.line_profile(BEADS, **exact, **line).message
    assert smre.line_profile(BEADS, WIDE, **line).message == f"{message} {result.notes[0]}"
    methods = methods_paragraph(result, settings)
    assert f"was a STED model of FWHM {result.psf.fwhm:g} px (narrowed" in methods


@pytest.mark.parametrize("options", [{"narrow_psf": False}, {"objective": "quadratic", "fit": 1}])
def test_the_psf_stays_as_given_on_request_and_for_the_papers_objectives(options):
    assert smre.restore(BEADS, WIDE, max_iter=1, **options).psf == WIDE


@pytest.mark.parametrize(
    ("true", "given"),
    [
        (smre.GaussianPSF(80), smre.GaussianPSF(100)),
        (smre.DepletionPSF(saturation=8), smre.DepletionPSF(saturation=5)),
        (smre.StedPSF(80), smre.MeasuredPSF(smre.StedPSF(100).sample((99, 99), 10).kernel, 10)),
        (smre.StedPSF(80), smre.StedPSF(100).sample(SHAPE, 20).kernel),
    ],
)
def test_a_narrowed_psf_is_of_the_kind_given(true, given):
    used = smre.restore(points(true), given, pixel_size=20, max_iter=1).psf
    assert type(used) is type(given)
    assert Settings(psf=used).psf.sample(SHAPE, 20).fwhm[0] == pytest.approx(
        true.fwhm / 20, rel=0.1
    )


@pytest.mark.parametrize(("fwhm", "error"), [(2.6, 1.25), (4.4, 1.38)])
def test_bright_points_tell_the_width_to_a_tenth(fwhm, error):
    fine = np.zeros((240, 240))
    fine[31::53, 32::49] = 3000 * fwhm**2
    fine = fftconvolve(fine, smre.StedPSF(3 * fwhm, unit="px").sample(fine.shape).kernel, "same")
    image = np.random.default_rng(6).poisson(1 + fine.reshape(80, 3, 80, 3).sum((1, 3)))
    stack = as_stack(image, Settings(psf=smre.StedPSF(error * fwhm, unit="px")))
    assert finish(prepare(stack)).psf.fwhm == pytest.approx(fwhm, rel=0.1)


def test_one_slices_evidence_has_the_whole_stacks_psf():
    movie, settings = np.stack([BEADS, points(WIDE, 200)]), Settings(psf=WIDE, axes="TYX")
    dim = finish(find_evidence(movie, settings, (1,)))
    assert dim.strength.shape == SHAPE and dim.notes[0].kind is Kind.PSF_NARROWED
    assert len(dim.features()[1]) == 1 + 16


def test_channels_are_narrowed_and_checked_one_by_one():
    image = np.stack([points(WIDE) + 100, BEADS], axis=1)
    result = smre.restore(image, WIDE, axes="YCX")
    assert result.psf[0] == WIDE and result.psf[1].fwhm < 4.5
    worst = smre.residual_map(image, result.image, result.psf, axes="YCX")
    assert np.abs(worst[12:-12, :, 12:-12]).max() < 1.05 * result.q


def test_the_residual_map_aligns_a_movie_as_restore_does():
    movie = np.stack([np.roll(counts((64, 64), peak=200), 3 * n, 1) for n in range(3)])
    result = smre.restore(movie, PSF, axes="TYX", align="slices")
    assert not rejected(movie, result, axes="TYX", align="slices")
    assert rejected(movie, result, axes="TYX") > 0.1


def test_what_still_holds_is_not_measured_again():
    first = finish(prepare(as_stack(BEADS, Settings(psf=WIDE))))
    assert not list(prepare(as_stack(BEADS, Settings(psf=WIDE, q=3)), previous=first))
    for change in ({"narrow_psf": False}, {"noise": smre.Gaussian(500)}):
        stack = as_stack(BEADS, Settings(psf=WIDE, **change))
        assert finish(prepare(stack, previous=first)).psf == WIDE != first.psf


def test_the_methods_name_saturated_and_discarded_pixels():
    image = counts().astype(float)
    image[5, 5], image[30, 30] = np.nan, 3000
    hot = pickle.loads(pickle.dumps(smre.restore(image, PSF)))
    assert [note.kind for note in hot.notes] == [Kind.MISSING, Kind.DISCARDED]
    clipped = smre.restore(counts(), PSF, saturation=20, tile=32)
    assert "left out: 1." in methods_paragraph(hot, Settings(psf=PSF))
    assert "Saturated" in methods_paragraph(clipped, Settings(psf=PSF))
    told = [note for note in clipped.notes if note.kind is Kind.SATURATED]
    assert sum(int(note.split()[-1][:-1]) for note in told) == np.sum(counts() >= 20)


@pytest.mark.parametrize("tool", [smre.restore, smre.evidence_map])
def test_an_image_with_nothing_but_missing_pixels_is_refused(tool):
    with pytest.raises(ValueError, match="Every pixel of the image is missing"):
        tool(np.ma.masked_all((2, 20, 30)), PSF, axes="TYX")
