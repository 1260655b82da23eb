"""``napari-smre run``: a batch from the flags, with its progress and outcome on the screen."""

import argparse
import sys
from contextlib import AbstractContextManager, closing, nullcontext, suppress
from typing import Any

from napari_smre.batch.engine import Batch
from napari_smre.batch.extras import EXTRAS
from napari_smre.batch.request import Remedies, Request
from napari_smre.cli.flags import files_from, settings_from
from napari_smre.cli.outcomes import ExitCode, exit_code, format_table
from napari_smre.cli.progress import Bar

_REMEDIES = Remedies(
    overwrite="Add --overwrite, or change -o.",
    output="Give -o a folder.",
    axes="Give --axes {count} letters",
    pixel_size="Add --pixel-size {form} in nm, or give the FWHM in pixels, as in --fwhm 3px.",
)


def run_batch(flags: argparse.Namespace) -> ExitCode:
    settings, notes = settings_from(flags)
    size = getattr(flags, "pixel_size", None)
    with _connect(flags.scheduler) as client:
        batch = Batch(
            flags.inputs,
            flags.output,
            settings,
            also_read=files_from(flags),
            extras=tuple(name for name in EXTRAS if getattr(flags, name) is not None),
            within=Request.within if flags.colours is None else flags.colours,
            overwrite=flags.overwrite,
            bits=flags.bits,
            one_psf=not getattr(flags, "narrow_psf", False),
            lateral_size=None if isinstance(size, tuple) else size,
            notes=notes,
            client=client,
            remedies=_REMEDIES,
        )
        for file in batch.passed_over:
            print(f"{file} is passed over, since napari-smre wrote it.", file=sys.stderr)
        try:
            with suppress(KeyboardInterrupt):
                _follow(batch)
        finally:
            print(format_table(batch.rows))
    for name, path in {"summary": batch.summary, **batch.tables}.items():
        if path:
            print(f"{name.capitalize()}: {path}")
    if (code := exit_code(batch.rows)) is ExitCode.INTERRUPTED:
        print("Interrupted. Run the same command again to pick up the rest.", file=sys.stderr)
    return code


def _follow(batch: Batch) -> None:
    with closing(batch.run()) as updates, closing(Bar()) as bar:
        for number, file, _, progress, row in updates:
            if progress:
                bar.show(progress, f"{number + 1}/{len(batch.inputs)} {file.name[:30]}")
            if row:
                bar.close()
                label = "" if row.message.startswith(row.input) else f"{row.label}: "
                print(label + row.message, file=sys.stderr)


def _connect(address: str | None) -> AbstractContextManager[Any]:
    if address is None:
        return nullcontext()
    try:
        from distributed import Client

        return Client(address, set_as_default=False)
    except ImportError as error:
        raise ValueError('--scheduler needs: pip install "napari-smre[cluster]"') from error
    except OSError as error:
        raise ValueError(f"No dask scheduler answers at {address}. Check the address.") from error
