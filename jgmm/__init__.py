"""The generalized and simulated methods of moments, compiled with JAX.

Begin with `jgmm.set_precision("float64")`, then see `GMM`, `SMM` and `monte_carlo`.
"""

from jgmm import datasets
from jgmm.core.weightings.shrinkage import Shrunk
from jgmm.covariance.bootstrap import Bootstrap
from jgmm.covariance.cluster import Cluster
from jgmm.covariance.hac import HAC
from jgmm.covariance.homoskedastic import Homoskedastic
from jgmm.covariance.robust import Robust
from jgmm.covariance.standalone import long_run_covariance
from jgmm.errors import JgmmError, JgmmWarning
from jgmm.evaluators.matching.markov import Averages, Markov
from jgmm.execution.compilation import set_cache
from jgmm.execution.precision import set_precision
from jgmm.inference.hypothesis import HypothesisTest
from jgmm.inputs.constraints import Increasing, PositiveDefinite, Simplex
from jgmm.loading import load, merge
from jgmm.models.linear.model import LinearIV
from jgmm.models.matching.minimum_distance import MinimumDistance
from jgmm.models.matching.moments import moments_of
from jgmm.models.matching.smm import SMM
from jgmm.models.matching.smoothing import smooth_choice, smooth_indicator
from jgmm.models.panels.model import DynamicPanel
from jgmm.models.rows.gmm import GMM
from jgmm.models.rows.iv import IV
from jgmm.models.rows.optimal import OptimalInstruments
from jgmm.models.rows.score import score
from jgmm.previews.preview import Preview
from jgmm.release import VERSION as _VERSION
from jgmm.results.comparison import compare
from jgmm.results.estimate import Estimate
from jgmm.results.result import Result
from jgmm.results.tables.labels import Math
from jgmm.solvers.derivative_free import DerivativeFree
from jgmm.solvers.gauss_newton import GaussNewton
from jgmm.solvers.with_optax import Optax
from jgmm.status import Status
from jgmm.studies.bootstrap.running import bootstrap
from jgmm.studies.defining.estimator import Estimator
from jgmm.studies.monte_carlo import fit_many, monte_carlo
from jgmm.studies.reporting.collection import Studies
from jgmm.studies.reporting.study import Study

__version__ = _VERSION

__all__ = [
    "GMM",
    "HAC",
    "IV",
    "SMM",
    "Averages",
    "Bootstrap",
    "Cluster",
    "DerivativeFree",
    "DynamicPanel",
    "Estimate",
    "Estimator",
    "GaussNewton",
    "Homoskedastic",
    "HypothesisTest",
    "Increasing",
    "JgmmError",
    "JgmmWarning",
    "LinearIV",
    "Markov",
    "Math",
    "MinimumDistance",
    "Optax",
    "OptimalInstruments",
    "PositiveDefinite",
    "Preview",
    "Result",
    "Robust",
    "Shrunk",
    "Simplex",
    "Status",
    "Studies",
    "Study",
    "bootstrap",
    "compare",
    "datasets",
    "fit_many",
    "load",
    "long_run_covariance",
    "merge",
    "moments_of",
    "monte_carlo",
    "score",
    "set_cache",
    "set_precision",
    "smooth_choice",
    "smooth_indicator",
]
