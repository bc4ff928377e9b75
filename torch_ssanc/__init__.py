"""Robust, spatially selective active noise control for hearables."""

from .closed_form import design
from .control import ControlFilter, load
from .cost import ExpectedCost, margin_penalty
from .errors import DesignWarning, InputError, MarginError
from .loop import Stability, stability
from .margin import stabilize
from .scene import Scene
from .spec import Spec
from .diagnostics import diagnose
from .evaluation import Scores, evaluate, render
from .identification import deconvolve_sweep, estimate_reirs, exponential_sweep, identify_path
from .reading import Responses, read_responses
from .resampling import resample_response
from .samplers import GaussianPaths, JitteredPaths, MeasuredPaths, PathSampler, RelativePaths
from .spectral import SpectralScorer
from .mixing import mix
from .objective import resolve
