"""Quality and speed beside Richardson-Lucy and pyproximal.

python benchmarks/compare.py [--data FOLDER] [PART ...]
"""

import argparse
from pathlib import Path

import error_bars
import primal_dual
import quality
import real_images
import speed

from napari_smre.pipeline.frame.solve import warm_up


def main() -> None:
    parts = {
        "real": lambda: options.data and real_images.thinning(options.data),
        "twins": lambda: options.data and real_images.twins(options.data),
        "simulated": quality.simulated,
        "foreign": quality.foreign,
        "beside-bright": quality.beside_bright,
        "figure": quality.figure,
        "background": quality.background,
        "volumes": quality.volumes,
        "error-bars": error_bars.coverage,
        "faint-spots": error_bars.faint_spots,
        "wide": quality.wide,
        "speed": lambda: speed.at_one_megapixel(options.data),
        "stack": lambda: speed.volume(options.data),
        "live": speed.live,
        "scaling": speed.scaling,
        "pyproximal": primal_dual.race,
        "start-up": lambda: speed.start_up(options.against),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--data", type=Path, help="real images; see docs/benchmarks.md")
    parser.add_argument("--against", type=Path, help="another version's src/, for the start-up")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()}")
    warm_up()
    for name in options.parts or parts:
        print(f"## {name}\n", flush=True)
        parts[name]()


if __name__ == "__main__":
    main()
