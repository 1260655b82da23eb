"""Luke and Shefi's three experiments, with their parameters and their plain iteration.

python benchmarks/paper.py [FOLDER]        draws paper-*.png there; docs/images by default
"""

import sys
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
from common import print_table, sted_kernel
from matplotlib.figure import Figure

import napari_smre as smre
from napari_smre.imaging.grid import Grid
from napari_smre.imaging.specimens import simulate
from napari_smre.papc.convergence import norm
from napari_smre.papc.theory import observed_rate, paper_estimate
from napari_smre.pipeline.frame.choices import choices_for
from napari_smre.pipeline.settings import Settings

# With σ = 1 as the noise, the solver's units are the data's, as in the paper.
PLAIN = {"fit": 0, "nonnegative": False, "noise": smre.Gaussian(1), "dtype": "float64"}


@dataclass
class Run:
    name: str
    quoted: tuple[object, object]
    image: np.ndarray
    steps: np.ndarray
    distance: float
    fast_iterations: int

    def row(self) -> list[object]:
        rate = observed_rate(self.steps)
        ours = (f"{rate:.4f}", f"{paper_estimate(self.steps[-1], rate):.1e}")
        figures = [value for pair in zip(self.quoted, ours, strict=True) for value in pair]
        return [self.name, len(self.steps), *figures, f"{self.distance:.1e}", self.fast_iterations]


def start_of(data: np.ndarray, options: dict) -> np.ndarray:
    """Reported steps are relative to the first iterate's H-norm, which the paper's are not."""
    if options["objective"] == "tv":
        return data
    choices = choices_for(data, Settings(**options))
    grid = Grid(data.shape, choices.objective.optics.kernel, "float64")
    return choices.objective.first_guess(grid, choices.detector.observe(data))


def run(name: str, data: np.ndarray, tau: float, count: int, quoted: tuple, **options) -> Run:
    options = {"psf": None, **PLAIN, **options}
    plain = smre.restore(data, tau=tau, tol=0, max_iter=count, **options)
    solution = smre.restore(data, tol=1e-8, **options).image
    distance = norm(plain.image - solution)
    fast = (p for p in smre.restore_iter(data, tol=0, **options) if p.iteration)
    needed = next(
        p.iteration for p in islice(fast, 20_000) if norm(p.snapshot().image - solution) <= distance
    )
    steps = plain.history["step"] * norm(start_of(data, options)) / np.sqrt(tau)
    return Run(f"{name}, τ={tau}", quoted, plain.image, steps, distance, needed)


def draw(
    path: Path, data: np.ndarray, truth: np.ndarray, shown: list[Run], runs: list[Run]
) -> None:
    pictures = {"Truth": truth, "Data": data, **{run.name: run.image for run in shown}}
    figure = Figure(figsize=(2.4 * len(pictures) + 3.4, 2.7), layout="constrained")
    *panels, chart = figure.subplots(1, len(pictures) + 1, width_ratios=[1] * len(pictures) + [1.4])
    for panel, (title, picture) in zip(panels, pictures.items(), strict=True):
        panel.set_title(title, fontsize=10)
        if picture.ndim == 1:
            panel.plot(picture, linewidth=0.8)
        else:
            panel.imshow(picture, cmap="magma", vmin=0, vmax=data.max())
            panel.axis("off")
    for each in runs:
        chart.semilogy(each.steps, label=each.name, linewidth=1)
    chart.set(xlabel="Iteration", ylabel="Step in the H-norm")
    chart.legend(fontsize=7)
    figure.savefig(path, dpi=90)


def total_variation(folder: Path, rng: np.random.Generator) -> list[Run]:
    truth = np.repeat([0, 0.6, 0.2, 1, 0.5, 0.7, 0.3, 0], [30, 40, 26, 24, 46, 20, 40, 30])
    data = rng.normal(truth, 0.03)
    cases = ((0.05, (0.96, 1.0e-6)), (0.9, (0.985, 2.1e-5)))
    runs = [run("TV", data, tau, 220, said, objective="tv", tv_weight=0.05) for tau, said in cases]
    draw(folder / "paper-tv.png", data, truth, runs[:1], runs)
    return runs


def smre_1d(folder: Path, rng: np.random.Generator) -> list[Run]:
    t = np.linspace(0, 1, 512)
    bumps = ((0.15, 0.05, 0.5), (0.35, 0.008, 0.8), (0.55, 0.09, 0.35), (0.8, 0.02, 1.0))
    truth = sum(height * np.exp(-(((t - at) / width) ** 2) / 2) for at, width, height in bumps)
    data = rng.normal(truth, 0.02)
    options = {"objective": "quadratic", "q_absolute": 0.06, "decay": 0.93}
    quoted = {(10, 0.02): (0.9985, 1.09e-4), (10, 0.2): (0.999, 1.83e-3)}
    runs = [
        run(f"1D, L={L}", data, tau, 1200, quoted.get((L, tau), ("", "")), levels=L, **options)
        for L in (1, 10)
        for tau in (0.02, 0.2)
    ]
    draw(folder / "paper-1d.png", data, truth, runs[1::2], runs)
    return runs


def smre_2d(folder: Path, rng: np.random.Generator) -> list[Run]:
    kernel = sted_kernel(3)
    counts, truth = simulate("filaments", (64, 64), kernel, peak=2500, background=100, seed=5)
    data = counts / 2500
    options = {"psf": kernel, "levels": 3, "q_absolute": 0.07, "huber_alpha": 0.25}
    cases = (("huber", (0.9993, 2.4e-3)), ("quadratic", (0.9962, 1.5e-3)))
    runs = [run(f"2D, {J}", data, 0.02, 800, said, objective=J, **options) for J, said in cases]
    draw(folder / "paper-2d.png", data, truth / 2500, runs, runs)
    return runs


def main() -> None:
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parents[1] / "docs" / "images"
    folder.mkdir(exist_ok=True)
    rng = np.random.default_rng(0)
    runs = [run for part in (total_variation, smre_1d, smre_2d) for run in part(folder, rng)]
    header = ["Run", "k", "c, paper", "c, here", "Bound, paper", "Bound, here"]
    print_table([*header, "True ‖x − x*‖", "k with our steps"], (run.row() for run in runs))


if __name__ == "__main__":
    main()
