"""The adaptive objective's fitted constants. benchmarks/fit_constants.py finds and prints them.

Lengths are in resolved details, and variances in units of the noise's.
"""

from dataclasses import dataclass


@dataclass
class Constants:
    # Atoms.
    finest_atom: float = 0.24  # Its standard deviation, under a PSF 3 pixels wide,
    finest_power: float = 0.41  # and the power of the PSF's width by which that grows.
    price: float = 0.54  # Standard deviations that an atom must explain where there is evidence,
    surcharge: float = 1.2  # and how many more where there is none.
    first_share: float = 0.6  # Light that an atom starts with, relative to the next coarser one.
    restraint: float = 0.0028  # Pull of the finest atoms towards their start,
    restraint_growth: float = 7.8  # its factor from each size to the next,
    restraint_relief: float = 0.44  # and the power of the evidence that eases it.
    refund: float = 0.47  # Share of its price that an atom gets back at the end.
    # Steering.
    stiffness: float = 0.77  # Weight of the curvature, under a PSF 3 pixels wide,
    stiffness_power: float = 4.3  # and the power of the PSF's width by which that grows.
    pace: float = 0.29  # The dual step, which sets how far the short solves get.
    curvature_power: float = 0.78  # How the expected curvature grows with that seen,
    contrast_power: float = 0.17  # and with the height above the background.
    direction_window: float = 0.81  # Over which a direction is judged,
    coherence_window: float = 0.72  # and whether there is one.
    coherence_power: float = 0.42
    line_isotropy: float = 0.012  # Curvature allowed along a line, relative to that across it,
    round_isotropy: float = 0.18  # and the same where there is no direction.
    round_freedom: float = 6.0  # Further curvature allowed there.
    hold: float = 0.0012  # Pull towards the atoms where there is fine evidence,
    blind_hold: float = 1.2  # and where there is none.
    # The test of each band.
    solid: float = 0.18  # The solidity at which a thing vouches half as much for finer detail.
    plainness: float = 0.38  # Share of q up to which an uneven box is still flattened.
    leeway: float = 0.24  # The final prior's variance where all detail is supported.


FITTED = Constants()
