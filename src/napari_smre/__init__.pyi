from .imaging.noise import Gaussian as Gaussian
from .imaging.noise import Poisson as Poisson
from .imaging.psf import DepletionPSF as DepletionPSF
from .imaging.psf import GaussianPSF as GaussianPSF
from .imaging.psf import MeasuredPSF as MeasuredPSF
from .imaging.psf import StedPSF as StedPSF
from .io.stores import restore_to_file as restore_to_file
from .pipeline.colocalisation import Colocalisation as Colocalisation
from .pipeline.colocalisation import colocalise as colocalise
from .pipeline.evidence import evidence_map as evidence_map
from .pipeline.objects import find_objects as find_objects
from .pipeline.profile import LineProfile as LineProfile
from .pipeline.profile import line_profile as line_profile
from .pipeline.regions import measure_regions as measure_regions
from .pipeline.residual import residual_map as residual_map
from .pipeline.restore import restore as restore
from .pipeline.restore import restore_iter as restore_iter
from .pipeline.result import Progress as Progress
from .pipeline.result import Result as Result
from .pipeline.result import Status as Status

__version__: str
