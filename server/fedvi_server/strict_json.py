"""JSON that every parser reads."""

import json
from typing import Any


def strict_json(data: Any) -> str:
    """ASCII text in which floats keep their bits. JSON has no NaN or infinity: they become null."""
    try:
        return json.dumps(data, allow_nan=False)
    except ValueError:
        return json.dumps(json.loads(json.dumps(data), parse_constant=lambda _: None))
