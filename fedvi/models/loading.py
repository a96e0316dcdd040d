"""Opening a saved model."""

import json
from pathlib import Path

from fedvi.runs.folder import MODEL_FILE
from fedvi_common.errors import InputError
from fedvi_common.problems.model import Model


def load_model(run: str | Path) -> Model:
    """`run` is a saved run's folder, or the model file itself."""
    path = Path(run) / MODEL_FILE if Path(run).is_dir() else Path(run)
    try:
        data = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(
            f"cannot read {path}: {error.strerror}; `fedvi solve --out DIR` saves a model "
            "for problems that learn from rows"
        ) from None
    except (ValueError, RecursionError):
        raise InputError(f"{path} is damaged, or is not a model: it is not JSON") from None
    return Model.from_json(data, str(path))
