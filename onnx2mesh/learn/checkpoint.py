"""A training run's state, as an .npz of plain arrays: nothing in it is pickled."""

from __future__ import annotations

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..base.errors import Error, printable, quoted
from ..base.files import replacing

FORMAT = 1


def save(path: Path, run: dict[str, Any], step: int, model: torch.nn.Module, optimizer: torch.optim.Optimizer) -> None:
    """`run` says what is being trained, so that no other run resumes from it."""
    tensors = {f"model/{name}": value for name, value in model.state_dict().items()}
    for name, parameter in model.named_parameters():
        tensors |= {f"{key}/{name}": value for key, value in optimizer.state[parameter].items()}
    arrays: dict[str, Any] = {name: value.detach().cpu().numpy() for name, value in tensors.items()}
    with replacing(path) as temporary:
        np.savez(temporary, about=json.dumps({"format": FORMAT, "run": run, "step": step}), **arrays)


def restore(path: Path, run: dict[str, Any], model: torch.nn.Module, optimizer: torch.optim.Optimizer) -> int:
    """Returns the number of steps done: 0 if there is no checkpoint."""
    if not path.exists():
        return 0
    try:
        with np.load(path, allow_pickle=False) as stored:
            about = json.loads(str(stored["about"]))
            if about["format"] > FORMAT:
                raise Error(f"{quoted(path)} was written by a later onnx2mesh.\nUpgrade, or delete it to start again.")
            if differing := [name for name in run if about["run"].get(name) != run[name]]:
                raise Error(
                    f"{quoted(path)} belongs to a run with other settings: {', '.join(differing)}.\n"
                    "Repeat that run's command to resume it, or delete the file to start again."
                )
            model.load_state_dict({name: torch.from_numpy(stored[f"model/{name}"]) for name in model.state_dict()})
            state = {
                index: {key: torch.from_numpy(stored[f"{key}/{name}"]) for key in ("step", "exp_avg", "exp_avg_sq")}
                for index, (name, _) in enumerate(model.named_parameters())
            }
            optimizer.load_state_dict(optimizer.state_dict() | {"state": state})
            return int(about["step"])
    except (OSError, ValueError, KeyError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile) as error:
        raise Error(
            f"The checkpoint {quoted(path)} is damaged ({printable(error)}).\nDelete it to start again."
        ) from None
