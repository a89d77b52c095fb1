"""``torch.distributions`` objects by class name and arguments. Only the classes listed here are ever built."""

from __future__ import annotations

from typing import Any

import torch

from ..exceptions import shorten
from .sections import TAG, NewerError

_ARGUMENTS = {
    **dict.fromkeys(["Cauchy", "Gumbel", "Laplace", "LogNormal", "Normal"], ("loc", "scale")),
    **dict.fromkeys(["Beta", "Kumaraswamy"], ("concentration1", "concentration0")),
    **dict.fromkeys(["Gamma", "InverseGamma"], ("concentration", "rate")),
    **dict.fromkeys(["HalfCauchy", "HalfNormal"], ("scale",)),
    "Chi2": ("df",),
    "Exponential": ("rate",),
    "FisherSnedecor": ("df1", "df2"),
    "GeneralizedPareto": ("loc", "scale", "concentration"),
    "Pareto": ("scale", "alpha"),
    "StudentT": ("df", "loc", "scale"),
    "Uniform": ("low", "high"),
    "VonMises": ("loc", "concentration"),
    "Weibull": ("scale", "concentration"),
    "Independent": ("base_dist", "reinterpreted_batch_ndims"),
    "MixtureSameFamily": ("mixture_distribution", "component_distribution"),
    "Categorical": ("probs",),
    "TransformedDistribution": ("base_dist", "transforms"),
    "AffineTransform": ("loc", "scale"),
    "PowerTransform": ("exponent",),
    **dict.fromkeys(["ExpTransform", "SigmoidTransform", "SoftplusTransform", "TanhTransform"], ()),
}
_PRECISIONS = {"float32": torch.float32, "float64": torch.float64, "int64": torch.int64}


def _written(value: Any) -> Any:
    """Raises ``LookupError`` for what the format cannot hold."""
    if isinstance(value, int | float):
        return _finite(value)
    if isinstance(value, list):
        return [_written(item) for item in value]
    if isinstance(value, torch.Tensor):
        names = {dtype: name for name, dtype in _PRECISIONS.items()}
        return {"dtype": names[value.dtype], "values": _finite(value).tolist()}
    name = type(value).__name__
    if getattr(torch.distributions, name, None) is not type(value):
        raise LookupError(name)
    return {TAG: "torch", "class": name, "arguments": [_written(getattr(value, key)) for key in _ARGUMENTS[name]]}


def _finite(value: Any) -> Any:
    if not torch.as_tensor(value, dtype=torch.float64).isfinite().all():
        raise LookupError(value)
    return value


def write_distribution(distribution: Any) -> dict[str, Any] | None:
    try:
        return _written(distribution)
    except LookupError:
        return None


def read_distribution(value: Any) -> Any:
    if isinstance(value, list):
        return [read_distribution(item) for item in value]
    if not isinstance(value, dict):
        return value
    if TAG not in value:
        return torch.tensor(value["values"], dtype=_PRECISIONS[value["dtype"]])
    if (name := value["class"]) not in _ARGUMENTS:
        raise NewerError(f"it holds a prior of the class {shorten(name)}")
    if not hasattr(torch.distributions, name):
        raise ImportError(f"the fit has a prior of the class {name}, which this PyTorch lacks: upgrade PyTorch")
    return getattr(torch.distributions, name)(*read_distribution(value["arguments"]))
