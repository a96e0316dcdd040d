"""The methods, by name. Each sees a federation, a set and its settings, and nothing else."""

from typing import Any

from fedvi_server.methods.adaptive import Adaptive
from fedvi_server.methods.base import Method
from fedvi_server.methods.certified import Certified, CertifiedQuasiNewton
from fedvi_server.methods.extragradient import Extragradient
from fedvi_server.methods.golden_ratio import GoldenRatio
from fedvi_server.methods.sliding import Sliding
from fedvi_server.methods.surrogates import (
    ExactJacobian,
    LazyJacobian,
    LocalJacobian,
    ResidualQuasiNewton,
)

METHODS: dict[str, type[Method[Any]]] = {
    "adaptive": Adaptive,
    "certified": Certified,
    "certified-qn": CertifiedQuasiNewton,
    "residual-qn": ResidualQuasiNewton,
    "local-jacobian": LocalJacobian,
    "exact-jacobian": ExactJacobian,
    "lazy-jacobian": LazyJacobian,
    "extragradient": Extragradient,
    "golden-ratio": GoldenRatio,
    "sliding": Sliding,
}
