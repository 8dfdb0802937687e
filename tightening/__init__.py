"""Offline design: from a saturated stochastic plant to exactly verified constraint tightenings."""

from tightening.common.version import __version__ as __version__
from tightening.designing.certify import certify
from tightening.designing.design import design
from tightening.errors import GuaranteeWarning, InfeasibleError, InputError, NoTubeError, SmpcError, VerificationError
from tightening.model.polytope import Polytope
from tightening.model.sensor import Sensor
from tightening.model.system import System
from tightening.model.uncertainty import Uncertainty
from tightening.noise.base import Noise
from tightening.noise.componentwise import Gamma, Laplace, StudentT, Uniform
from tightening.noise.gaussian import Gaussian, GaussianMixture
from tightening.noise.samples import Samples
from tightening.noise.scipy_stats import Independent
from tightening.tube.tube import Tube

__all__ = [
    "Gamma",
    "Gaussian",
    "GaussianMixture",
    "GuaranteeWarning",
    "Independent",
    "InfeasibleError",
    "InputError",
    "Laplace",
    "NoTubeError",
    "Noise",
    "Polytope",
    "Samples",
    "Sensor",
    "SmpcError",
    "StudentT",
    "System",
    "Tube",
    "Uncertainty",
    "Uniform",
    "VerificationError",
    "certify",
    "design",
]
