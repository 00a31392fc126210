"""Short descriptions of results, for printing."""

from dataclasses import fields
from typing import Any

import numpy as np


def brief(result: Any) -> str:
    """Describe a dataclass by the shapes of its arrays."""
    arrays = {field.name: getattr(result, field.name) for field in fields(result)}
    shapes = [f"{name}: {values.shape}" for name, values in arrays.items() if isinstance(values, np.ndarray)]
    return f"{type(result).__name__}({', '.join(shapes)})"
