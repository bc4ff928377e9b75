"""Robust, spatially selective active noise control for hearables."""

from .closed_form import design
from .control import ControlFilter, load
from .cost import ExpectedCost, margin_penalty
from .device.adaptive import AdaptiveController
from .device.controller import Controller, Signals
from .device.fxnlms import FxNLMS
from .device.personalization import personalize
from .device.simulation import PathChange, simulate, simulate_signals
from .diagnostics import diagnose
from .errors import DesignWarning, InputError, MarginError
from .evaluation import Scores, evaluate, render
from .export import export_filter
from .identification import deconvolve_sweep, estimate_reirs, exponential_sweep, identify_path
from .loop import Stability, stability
from .margin import stabilize
from .mixing import mix
from .objective import resolve
from .reading import Responses, read_responses
from .resampling import resample_response
from .samplers import GaussianPaths, JitteredPaths, MeasuredPaths, PathSampler, RelativePaths
from .scene import Scene
from .spec import Spec
from .spectral import SpectralScorer
from .synthetic import simulated_guard_paths, simulated_paths

__all__ = [
    "AdaptiveController",
    "ControlFilter",
    "Controller",
    "DesignWarning",
    "ExpectedCost",
    "FxNLMS",
    "GaussianPaths",
    "InputError",
    "JitteredPaths",
    "MarginError",
    "MeasuredPaths",
    "PathChange",
    "PathSampler",
    "RelativePaths",
    "Responses",
    "Scene",
    "Scores",
    "Signals",
    "Spec",
    "SpectralScorer",
    "Stability",
    "deconvolve_sweep",
    "design",
    "diagnose",
    "estimate_reirs",
    "evaluate",
    "exponential_sweep",
    "export_filter",
    "identify_path",
    "load",
    "margin_penalty",
    "mix",
    "personalize",
    "read_responses",
    "render",
    "resample_response",
    "resolve",
    "simulate",
    "simulate_signals",
    "simulated_guard_paths",
    "simulated_paths",
    "stability",
    "stabilize",
]
