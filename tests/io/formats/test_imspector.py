"""Imspector's stacks, in small files built here."""

import struct
import zlib

import numpy as np
import pytest

from napari_smre.io.reading import read_images

PIXELS = np.arange(3 * 4 * 5, dtype="<u2").reshape(3, 4, 5)


def obf_bytes(dimensions, copies=1):
    """Version 2 stacks of PIXELS. ``dimensions`` is (label, unit, length) from X upwards."""
    labels, units, lengths = zip(*dimensions, strict=True)
    content = struct.pack("<10sLQL", b"OMAS_BF\n\xff\xff", 1, 26, 0)
    si = b"".join(
        struct.pack("<18ld", unit == "m", 1, 0, 1, unit == "s", 1, *[0, 1] * 6, 1.0)
        for unit in ("", *units, *[""] * 12)
    )
    footer = struct.pack("<L", 128 + len(si)) + bytes(124) + si
    footer += b"".join(struct.pack("<L", len(x)) + x for x in map(str.encode, labels))
    body = b"STED" + PIXELS.tobytes() + footer
    for left in reversed(range(copies)):
        head = struct.pack("<16sLL15L", b"OMAS_BF_STACK\n\xff\xff", 2, 3, 5, 4, 3, *[0] * 12)
        head += struct.pack("<30d", *lengths, *[0] * 27)
        following = len(content) + len(head) + 44 + len(body) if left else 0
        content += head + struct.pack("<5L3Q", 4, 0, 0, 4, 0, 0, PIXELS.nbytes, following) + body
    return content


def obf6_bytes(*stacks):
    """Version 6 stacks. Each has `data`, and may have `written`, `chunks`, `columns` and more."""
    content = struct.pack("<10sLQL", b"OMAS_BF\n\xff\xff", 1, 26, 0)
    for number, stack in enumerate(stacks):
        data, columns, chunks = stack["data"], stack.get("columns", ()), stack.get("chunks", ())
        end = len(content) + 368 + 4 + len(data)
        footer = struct.pack("<31L", 0, 0, bool(columns), *[0] * 28)
        footer += struct.pack("<18ld", 1, 1, *[0, 1] * 8, 1.0) * 16
        footer += struct.pack("<4QL3Q", 0, 0, 0, end, 1, end, stack.get("written", 60), len(chunks))
        footer = struct.pack("<L", len(footer) + 4) + footer
        footer += b"".join(struct.pack("<L", 1) + label for label in (b"X", b"Y", b"Z"))
        footer += np.array(columns, "<f8").tobytes() + np.array(chunks, "<u8").tobytes()
        sides = stack.get("sides", (5, 4, 3))
        content += struct.pack("<16sLL15L", b"OMAS_BF_STACK\n\xff\xff", 6, 3, *sides, *[0] * 12)
        content += struct.pack("<30d", 1e-7, 8e-8, 3e-7, *[0] * 27)
        following = (end + len(footer)) * (number + 1 < len(stacks))
        kind = stack.get("type", 4), stack.get("packed", 0)
        content += struct.pack("<5L3Q", *kind, 0, 4, 0, 0, len(data), following)
        content += b"STED" + data + footer
    return content


def test_stopped_chunked_and_unevenly_stepped_stacks_are_all_read(tmp_path):
    raw = PIXELS.tobytes()
    stacks = (
        {"data": raw[:50], "written": 25},
        {"data": zlib.compress(raw[:50]), "written": 25, "packed": 1},
        {"data": raw[:40] + b"other data" + raw[40:], "chunks": [(40, 50)]},
        {"data": raw, "columns": [0, 2e-7, 4e-7]},
        {"data": raw, "columns": [0, 1e-7, 9e-7]},
        {"data": raw, "type": 3},
    )
    (tmp_path / "a.msr").write_bytes(obf6_bytes(*stacks))
    stopped, packed, chunked, even, uneven = read_images(tmp_path / "a.msr")
    for image in (stopped, packed):
        np.testing.assert_array_equal(image.data, np.where(PIXELS < 25, PIXELS, np.nan))
        assert "stopped after 42%" in image.notes[0]
    np.testing.assert_array_equal(chunked.data, PIXELS)
    assert (even.pixel_size["Z"], uneven.pixel_size) == (200, {"X": 20, "Y": 20})
    assert "STED could not be read" in even.notes[-1]


def test_a_mutated_imspector_file_is_read_or_refused_in_words(tmp_path):
    rng, outcomes = np.random.default_rng(0), set()
    whole = obf6_bytes({"data": PIXELS.tobytes()}, {"data": PIXELS.tobytes()[:50], "written": 25})
    for _ in range(300):
        content = np.frombuffer(whole, np.uint8).copy()
        content[rng.integers(10, 420, 2)] = rng.integers(0, 256, 2)
        (tmp_path / "a.obf").write_bytes(content)
        try:
            outcomes.add(bool(read_images(tmp_path / "a.obf")))
        except ValueError as error:
            outcomes.add(str(error).split()[0])
    assert outcomes == {True, str(tmp_path / "a.obf")}


@pytest.mark.parametrize(
    ("third", "axes", "z"),
    [
        (("ExpControl Z", "m", 3e-7), "ZYX", {"Z": 100}),
        (("ExpControl T", "s", 30), "TYX", {}),
        (("Time", "s", 25e-9), "HYX", {}),
        (("Wavelength", "m", 3e-7), "EYX", {}),
        (("Power", "", 3), "QYX", {}),
    ],
)
def test_imspector_axes_and_stacks_of_one_name(tmp_path, third, axes, z):
    plane = [("ExpControl X", "m", 1e-7), ("ExpControl Y", "m", 1e-7)]
    (tmp_path / "a.obf").write_bytes(obf_bytes([*plane, third], copies=2))
    first, second = read_images(tmp_path / "a.obf")
    assert (first.name, second.name) == ("STED (1)", "STED (2)")
    assert (second.axes, second.pixel_size) == (axes, {"X": 20, "Y": 25} | z)
    np.testing.assert_array_equal(second.data, PIXELS)


@pytest.mark.parametrize(
    ("labels", "units", "lengths", "axes", "sizes"),
    [
        ("Exp X,Exp Y,Exp Z", ",,", (15e-8, 1e-7, 6e-7), "ZYX", {"X": 30, "Y": 25, "Z": 200}),
        ("Leica X,Leica Y,Ax1", ",,", (0.8, 0.64, 3), "QYX", {}),
        ("X (µm),Z / nm,Time [ms]", ",,", (0.15, 400, 30), "TZX", {"X": 30, "Z": 100}),
        ("x [m],y [m],z [m]", "m,m,m", (15e-8, 1e-7, 6e-7), "ZYX", {"X": 30, "Y": 25, "Z": 200}),
        (",,None", "m,m,m", (15e-8, 1e-7, 6e-7), "ZYX", {"X": 30, "Y": 25, "Z": 200}),
        (",,", "m,m,", (15e-8, 1e-7, 3), "QYX", {"X": 30, "Y": 25}),
        ("STAR LT,Exp X,Exp Y", ",,", (25e-9, 1e-7, 9e-8), "YXH", {"X": 25, "Y": 30}),
        (",,", "s,m,m", (25e-9, 1e-7, 9e-8), "YXH", {"X": 25, "Y": 30}),
        ("Exp X,Exp Y,Exp T", "m,m,s", (15e-8, 1e-7, 0), "TYX", {"X": 30, "Y": 25}),
    ],
)
def test_labels_and_units(tmp_path, labels, units, lengths, axes, sizes):
    dimensions = zip(labels.split(","), units.split(","), lengths, strict=True)
    (tmp_path / "a.obf").write_bytes(obf_bytes(dimensions))
    (image,) = read_images(tmp_path / "a.obf")
    assert (image.axes, image.pixel_size, image.states_time) == (axes, sizes, "T" in axes)
    is_assumed = units == ",," and "Exp" in labels
    assert any("only be metres" in note for note in image.notes) == is_assumed


@pytest.mark.parametrize("odd", [{"type": 3}, {"packed": 2}])
def test_an_unknown_kind_of_stack_is_not_called_damaged(tmp_path, odd):
    (tmp_path / "a.obf").write_bytes(obf6_bytes({"data": PIXELS.tobytes()} | odd))
    with pytest.raises(ValueError, match=r"a\.obf has an unknown"):
        read_images(tmp_path / "a.obf")


def test_a_header_that_claims_too_many_pixels_is_refused(tmp_path):
    stack = {"data": PIXELS.tobytes(), "sides": (200_000, 200_000, 3)}
    (tmp_path / "a.obf").write_bytes(obf6_bytes(stack))
    with pytest.raises(ValueError, match="it claims"):
        read_images(tmp_path / "a.obf")
