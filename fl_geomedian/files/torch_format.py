"""Read and write the files of `torch.save`. They are always read with `weights_only`."""

import pickle
import re
import warnings
import zipfile
from collections import OrderedDict
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from fl_geomedian.checks.arrays import BFLOAT16
from fl_geomedian.checks.quoting import quoted
from fl_geomedian.files.stored import Arrays, Checkpoint, Extras, Stored
from fl_geomedian.files.training_state import Foreign, find_model, plain

# Each vulnerability is listed with the first release of torch that fixes it, newest first.
_ADVISORIES = [((2, 10), "CVE-2026-24747"), ((2, 6), "CVE-2025-32434")]
_SETTINGS = "hyper_parameters"
_MOST_ENTRIES = 500
# Tied weights and expanded masks repeat stored bytes, so tensors may be larger than their file: by
# this factor, plus this many bytes.
_MOST_VIEWS = 100
_SPARE = 1 << 26
_NOT_A_STATE_DICT = "it is corrupt or holds more than tensors: save a state dict"


def open_torch(path: Path, key: str | None, *, may_be_bare: bool = False) -> Checkpoint:
    """Open the model in a torch file, under `key` if one is given.

    With `may_be_bare`, the file may lack that key.
    """
    content = _load(path)
    place, note = find_model(content, key, may_be_bare=may_be_bare)
    model = content
    for step in place:
        model = model[step]
    if isinstance(model, list | tuple):
        model = dict(enumerate(model))
    if isinstance(model, Mapping) and not all(type(name) in (str, int) for name in model):
        raise ValueError("its keys are neither text nor whole numbers")
    if isinstance(model, Mapping) and not model and getattr(model, "__dict__", None):
        raise ValueError(_NOT_A_STATE_DICT)  # The file holds a whole module.
    arrays = {}
    for name, value in model.items() if isinstance(model, Mapping) else [(None, model)]:
        if isinstance(value, Foreign | Mapping):
            raise ValueError(
                _NOT_A_STATE_DICT
                if name is None
                else f"at entry {quoted(name)}, {_NOT_A_STATE_DICT}"
            )
        if isinstance(value, list | tuple) and plain(value) is None:
            raise ValueError(f"entry {quoted(name)} is a list, but not a short list of numbers")
        arrays[name] = Stored.of(value, "its array" if name is None else f"entry {quoted(name)}")
    if sum(array.nbytes for array in arrays.values()) > _MOST_VIEWS * path.stat().st_size + _SPARE:
        raise ValueError(f"its tensors are views that expand to over {_MOST_VIEWS} times its size")
    versions = plain(getattr(model, "_metadata", None))
    extras = Extras(
        metadata={"format": "pt"},
        versions=versions if isinstance(versions, dict) else {},
        place=place,
        beside=_beside(content, place[0]) if place else {},
    )
    return Checkpoint(arrays, extras, (path,), (note,) if note else ())


def _beside(content: Mapping[Any, Any], model: Any) -> dict[str, Any]:
    """Return a checkpoint's entries other than the model. Lightning's hyperparameters become one
    entry each, because clients may agree on only some of them.
    """
    entries = {name: value for name, value in content.items() if name != model}
    settings = entries.get(_SETTINGS)
    if isinstance(settings, dict) and settings:
        del entries[_SETTINGS]
        entries |= {f"{_SETTINGS}.{k}": v for k, v in settings.items() if type(k) is str}
    names = [name for name in entries if type(name) is str][:_MOST_ENTRIES]
    copies = {name: plain(entries[name]) for name in names}
    return {k: Foreign if v is None and entries[k] is not None else v for k, v in copies.items()}


def entries_beside(path: Path, model: Any) -> dict[str, Any]:
    """Return the entries other than `model` that hold only tensors and plain data."""
    entries = {name: entry for name, entry in _load(path).items() if name not in (model, _SETTINGS)}
    return {
        name: entry
        for name, entry in entries.items()
        if type(name) is str and plain(entry, with_tensors=True) is not None
    }


def advisory() -> str | None:
    """Return a warning if `weights_only` has a known vulnerability in the installed torch."""
    import torch

    release = tuple(map(int, re.findall(r"\d+", torch.__version__)[:2]))
    unfixed = [name for fixed, name in _ADVISORIES if release < fixed]
    if not unfixed:
        return None
    return (
        f"in torch {torch.__version__}, a crafted file can run code in spite of weights_only "
        f"({', '.join(unfixed)}). Upgrade to torch 2.10 or later, or ask for .safetensors files"
    )


class _StandIn(type):
    """Replaces a class or function that a file names, so that nothing is ever imported."""

    def __call__(cls, *_: object) -> Any:
        if cls.__name__ == "builtins.getattr":  # The file looks up a method and then calls it.
            return Foreign
        return OrderedDict() if cls.__name__ == "collections.defaultdict" else Foreign()


def _stand_in(name: str) -> type:
    # torch sets items only on real dicts, and an object that `__new__` creates may need them.
    return _StandIn(name, (), {"__new__": lambda *_: OrderedDict()})


def _load(path: Path) -> Any:
    import torch

    # Only the start is checked: the older format may contain a zip's end marker by chance.
    with path.open("rb") as stream:
        zipped = stream.read(4) == b"PK\x03\x04"
    if zipped:
        with zipfile.ZipFile(path) as archive:
            if any(member.compress_type for member in archive.infolist()):
                raise ValueError("it is compressed, which torch.save never does")
            if any(name.endswith("/constants.pkl") for name in archive.namelist()):
                raise ValueError("it is a TorchScript program: save a state dict")
    try:
        with warnings.catch_warnings(action="ignore"):
            try:
                return torch.load(path, "cpu", weights_only=True, mmap=zipped)
            except pickle.UnpicklingError:
                can_list = hasattr(torch.serialization, "get_unsafe_globals_in_checkpoint")
                if not zipped or not can_list:
                    raise
            names = torch.serialization.get_unsafe_globals_in_checkpoint(path)
            with torch.serialization.safe_globals([Foreign, *((_stand_in(n), n) for n in names)]):
                return torch.load(path, "cpu", weights_only=True, mmap=True)
    except pickle.UnpicklingError:
        raise ValueError(_NOT_A_STATE_DICT) from None


def write_torch(stream: IO[bytes], arrays: Arrays, extras: Extras, *, wrapped: bool) -> None:
    """Write a tensor or a state dict.

    If `wrapped`, nest it under the same keys as in the inputs.
    """
    import torch

    def tensor(stored: Stored) -> Any:
        if stored.dtype == BFLOAT16:
            return torch.from_numpy(stored.raw().view(np.int16)).view(torch.bfloat16)
        return torch.from_numpy(stored.array())

    content: Any = {key: tensor(stored) for key, stored in arrays.items()}
    if None in content:
        content = content[None]
    elif extras.versions:
        content = OrderedDict(content)
        content._metadata = OrderedDict(extras.versions)
    if wrapped and extras.place:
        for step in reversed(extras.place):
            content = {step: content}
        beside: dict[str, Any] = {}
        for name, value in extras.beside.items():
            if name.startswith(f"{_SETTINGS}."):
                beside.setdefault(_SETTINGS, {})[name.partition(".")[2]] = value
            else:
                beside[name] = value
        content = beside | content
    torch.save(content, stream)
