"""Parametric nonlinear programming in JAX."""

from . import problems
from .applications.adequacy import Adequacy, adequacy
from .applications.control.accuracy import discretisation_error
from .applications.control.controller import Controller
from .applications.control.horizon import shift_horizon, trajectory
from .applications.control.problem import control_problem
from .applications.control.refine import refine_mesh
from .applications.learning import WarmStart, fit_warm_start
from .applications.minimax.solve import Minimax, minimax
from .applications.pareto import ParetoFront, pareto
from .applications.training import train_through
from .backend.modes import execution
from .bilevel.problem import Bilevel
from .bilevel.solve import BilevelSolution, solve_bilevel
from .core.classification import Kind, Singularity
from .core.points import Points, Solution
from .core.status import Status
from .curves.arcs import Ending
from .curves.curve import Curve
from .curves.diagram import Diagram
from .curves.embeddings import modified_embedding, standard_embedding
from .curves.explore import explore
from .curves.follow import follow
from .curves.homotopy import Homotopy, homotopy
from .curves.path import Path
from .curves.perturb import perturb
from .curves.sensitivity import locate_singular
from .curves.situations import NoJump
from .curves.trace import trace
from .diagnosis.explain import Explanation, explain
from .fileformat.archive import LoadError
from .manifold.atlas import atlas
from .manifold.boundaries.trace import BoundaryCurve, trace_boundary
from .manifold.regions import Meaning
from .manifold.result import Atlas
from .model.problem import Problem
from .model.soft import soften
from .model.vary import vary
from .plotting import plot
from .search.situations import Situation
from .storage import pickling as _pickling  # noqa: F401
from .storage.embedded.source import save_c
from .storage.export import table
from .storage.files import load, save
from .storage.meshes import save_mesh
from .sweeps.solve import solve
from .sweeps.sweep import sweep

__version__ = "0.2.0"

__all__ = [
    "Adequacy",
    "Atlas",
    "Bilevel",
    "BilevelSolution",
    "BoundaryCurve",
    "Controller",
    "Curve",
    "Diagram",
    "Ending",
    "Explanation",
    "Homotopy",
    "Kind",
    "LoadError",
    "Meaning",
    "Minimax",
    "NoJump",
    "ParetoFront",
    "Path",
    "Points",
    "Problem",
    "Singularity",
    "Situation",
    "Solution",
    "Status",
    "WarmStart",
    "adequacy",
    "atlas",
    "control_problem",
    "discretisation_error",
    "execution",
    "explain",
    "explore",
    "fit_warm_start",
    "follow",
    "homotopy",
    "load",
    "locate_singular",
    "minimax",
    "modified_embedding",
    "pareto",
    "perturb",
    "plot",
    "problems",
    "refine_mesh",
    "save",
    "save_c",
    "save_mesh",
    "shift_horizon",
    "soften",
    "solve",
    "solve_bilevel",
    "standard_embedding",
    "sweep",
    "table",
    "trace",
    "trace_boundary",
    "train_through",
    "trajectory",
    "vary",
]
