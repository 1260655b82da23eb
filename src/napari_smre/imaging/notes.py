"""Notes on what was found in the data and done to them, and the one table that words them."""

from collections.abc import Iterable
from enum import Enum, Flag, auto
from itertools import chain, repeat
from typing import Any, Self


class Role(Flag):
    """Who needs a note, besides the reader of the result."""

    NONE = 0
    # The methods paragraph: it is needed to repeat the work.
    METHODS = auto()
    # The user, who may want to act on it.
    WARNING = auto()
    # The diagnosis: an artefact of the scan, not corrected, that can put windows in conflict.
    ARTEFACT = auto()


class Kind(Enum):
    """Each kind's role and sentence. The names are stored in result files."""

    SUMMED = Role.METHODS, "Summed axis {axis}, entries {first} to {last}."
    ALIGNED = Role.METHODS, "Aligned: {moved} of {total} {what} were moved{reason}."
    LINES_MOVED = (
        Role.METHODS,
        "Bidirectional scan: the odd lines lay {shift} of the even ones, as {source}, and were "
        "moved back (line_offset={offset}; 0 turns this off).",
    )
    LINE_OFFSET = (
        Role.ARTEFACT,
        "Bidirectional scan: the odd lines lie {shift} of the even ones. Set line_offset to auto "
        "to correct that.",
    )
    COLUMN_OFFSET = (
        Role.ARTEFACT,
        "Bidirectional scan along the columns: every other one is {size:.1f} pixels off. "
        "Transpose the image to have that corrected.",
    )
    JITTER = (
        Role.ARTEFACT,
        "Line jitter: lines start early or late, by {size:.1f} pixels or more. Set align to lines "
        "to correct that.",
    )
    FLICKER = (
        Role.ARTEFACT,
        "The lines flicker: their brightness varies by about {share:.0%}, which leaves stripes. "
        "Check the laser and the detector.",
    )
    SLICE_DRIFT = (
        Role.ARTEFACT,
        "Drift: the slices move against each other, by {size:.0f} pixels or more. Set align to "
        "slices to correct that.",
    )
    FRAME_DRIFT = (
        Role.WARNING,
        "Drift: the frames move against each other, by {size:.0f} pixels or more. Set align to "
        "slices to correct that.",
    )

    BLANKS = Role.METHODS, "Blank, and so taken as missing data: {places}."
    BLANK_SLICE = (
        Role.METHODS,
        "The slice is blank: it holds no data, and its result shows nothing.",
    )
    MISSING = Role.METHODS, "Missing pixels, filled in from their surroundings: {count}."
    DISCARDED = Role.METHODS, "Pixels sharper than the PSF allows, and so left out: {count}."
    SATURATED = (
        Role.METHODS,
        "Saturated pixels, taken to be at least as bright as they read: {count}.",
    )
    SATURATED_KEPT = Role.METHODS, "Saturated pixels, taken as they are: {count}."
    CORRELATED = (
        Role.METHODS,
        "The noise is correlated between neighbouring pixels ({shares}), as after {detector}"
        "interpolation or smoothing. The noise model and the PSF allow for that.",
    )
    GAIN_ACROSS_FIELD = (
        Role.METHODS,
        "The gain varies smoothly across the field, by a factor of {ratio:.2g}, as after a "
        "flat-field correction. The noise model follows it.",
    )
    GAIN_BETWEEN_FRAMES = (
        Role.METHODS,
        "The gain varies between frames, by a factor of {ratio:.2g}, as after a bleach correction. "
        "The noise model follows it.",
    )
    CLIPPED = (
        Role.METHODS,
        "The lowest counts are cut off, as by adaptive illumination, a subtracted scan or a "
        "display floor. The noise model allows for that, but dim parts have lost light, and "
        "structure looks narrower than the PSF made it.",
    )
    BACKGROUND_SUBTRACTED = (
        Role.METHODS,
        "A background of about {level:.3g} had been subtracted. Its noise is allowed for, and the "
        "result is without it too.",
    )
    BACKGROUND_PUT_BACK = (
        Role.METHODS | Role.WARNING,
        "More background had been subtracted than the darkest parts hold, so {level:.3g} was put "
        "back. The result is that much brighter than the input.",
    )

    PSF_NARROWED = (
        Role.WARNING,
        "The brightest details are sharper than the PSF allows, so it was narrowed to {scale:.0%} "
        "of its width. Check the FWHM and the pixel size.",
    )
    PSF_TOO_WIDE = Role.WARNING, "The data fit a PSF {scale:.0%} as wide."
    FWHM_GUESSED = (
        Role.METHODS | Role.WARNING,
        "The FWHM is a guess from the image itself, and was not measured.",
    )
    AXIAL_ASSUMED = (
        Role.METHODS | Role.WARNING,
        "No axial FWHM was given, so {fwhm:.3g} {unit} was assumed.",
    )
    UNDERSAMPLED = (
        Role.WARNING,
        "The pixels undersample the PSF: its FWHM is {fwhm:.2f} pixels, and detail is lost below "
        "2. Scan with smaller pixels if you can.",
    )
    PSF_FLAT = Role.METHODS | Role.WARNING, "The PSF is 2D, so no blur between planes was assumed."
    PSF_SETS_PIXEL = Role.NONE, "The image has no pixel size, so it was taken to be the PSF's."
    PSF_UNWRAPPED = (
        Role.NONE,
        "The PSF was centred on the array's corner, and was moved to the middle.",
    )
    PSF_BACKGROUND = (
        Role.METHODS,
        "A background of {percent:.2g}% of the PSF's peak was subtracted.",
    )
    PSF_TAILS = Role.METHODS, "The PSF's noisy tails were replaced by their averages over rings."
    PSF_CLIPPED = Role.METHODS, "The PSF's negative values were set to zero."
    PSF_EVEN = Role.NONE, "The PSF is even-sized ({shape}), and was given a centre pixel."
    PSF_CENTRED = Role.NONE, "The PSF was off centre by ({distances}) pixels, and was centred."
    PSF_RESAMPLED = (
        Role.METHODS,
        "The PSF was resampled to the image's pixel size, by factors ({factors}).",
    )
    PSF_CROPPED = Role.NONE, "The PSF is larger than the image, and was cropped to {shape}."

    POOLED = (
        Role.METHODS,
        "Each frame was pooled over up to {count} frames, after their brightness and smooth motion "
        "had been matched, wherever local tests found no change. Its windows were its own.",
    )
    NO_TIME_AXIS = (
        Role.WARNING,
        "time_window was not used: the image has no axis T with several frames. Check the axes.",
    )
    CHANNEL = Role.METHODS, "{noise}{fit}."
    ALPHA_COPIED = Role.NONE, "The alpha channel was copied."
    TILED = Role.NONE, "Restored in tiles of {shape} pixels."
    UNPROVABLE = (
        Role.NONE,
        "This objective's distance to the solution cannot be proved; the run ends on the estimate.",
    )
    GRADIENT_PROVABLE = (
        Role.NONE,
        "This objective's distance to the solution cannot be proved; only its gradient's can.",
    )
    # From a file that does not say, so it may be needed to repeat the work.
    UNKNOWN = Role.METHODS, ""

    def __init__(self, role: Role, sentence: str) -> None:
        self.role, self.sentence = role, sentence


class Note(str):
    """A sentence that knows its `kind`. Code asks the kind, and never reads the words."""

    kind: Kind

    def __new__(cls, kind: Kind, **values: Any) -> Self:
        return cls.stored(kind.sentence.format(**values), kind.name)

    @classmethod
    def stored(cls, sentence: str, kind: str) -> Self:
        """A note as a file holds it: worded already, and with the name of its kind."""
        note = str.__new__(cls, sentence)
        note.kind = Kind.__members__.get(kind, Kind.UNKNOWN)
        return note

    def __reduce__(self) -> tuple[Any, ...]:
        return Note.stored, (str(self), self.kind.name)

    def at(self, place: str) -> "Note":
        """The same note, said of one channel, slice or tile."""
        return Note.stored(f"{place}: {self}", self.kind.name) if place else self

    def and_more(self, count: int) -> "Note":
        """What stands for further notes of this kind."""
        return Note.stored(f"{count} more notes like these are left out.", self.kind.name)


def with_role(notes: tuple[Note, ...], role: Role) -> tuple[Note, ...]:
    return tuple(note for note in notes if role & note.kind.role)


def kinds_of(notes: Iterable[str]) -> list[str]:
    """The names that a file stores beside the sentences."""
    return [getattr(note, "kind", Kind.UNKNOWN).name for note in notes]


def stored_notes(sentences: Iterable[str], kinds: Iterable[str]) -> tuple[Note, ...]:
    """Notes from a file, which may lack their kinds."""
    return tuple(map(Note.stored, sentences, chain(kinds, repeat(""))))
