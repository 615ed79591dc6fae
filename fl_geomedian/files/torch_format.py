"""Files from `torch.save`, read with `weights_only`."""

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

# The first release with the fix, newest first.
_ADVISORIES = [((2, 10), "CVE-2026-24747"), ((2, 6), "CVE-2025-32434")]
_SETTINGS, _MOST_ENTRIES = "hyper_parameters", 500
_MOST_VIEWS, _SPARE = 100, 1 << 26  # tied weights and expanded masks repeat stored bytes
_MORE = "it is corrupt or holds more than tensors: save a state dict"


def open_torch(path: Path, key: str | None, *, may_be_bare: bool = False) -> Checkpoint:
    """Find the model, under `key` if given. With `may_be_bare`, the file may lack that key."""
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
        raise ValueError(_MORE)  # a whole module
    arrays = {}
    for name, value in model.items() if isinstance(model, Mapping) else [(None, model)]:
        if isinstance(value, Foreign | Mapping):
            raise ValueError(_MORE if name is None else f"at entry {quoted(name)}, {_MORE}")
        if isinstance(value, list | tuple) and plain(value) is None:
            raise ValueError(f"entry {quoted(name)} is a list, and no short one of numbers")
        arrays[name] = Stored.of(value, "its array" if name is None else f"entry {quoted(name)}")
    if sum(one.nbytes for one in arrays.values()) > _MOST_VIEWS * path.stat().st_size + _SPARE:
        raise ValueError(f"its tensors are views that unfold to over {_MOST_VIEWS} times its size")
    versions = plain(getattr(model, "_metadata", None))
    extras = Extras(
        metadata={"format": "pt"},
        versions=versions if isinstance(versions, dict) else {},
        place=place,
        beside=_beside(content, place[0]) if place else {},
    )
    return Checkpoint(arrays, extras, (path,), (note,) if note else ())


def _beside(content: Mapping[Any, Any], model: Any) -> dict[str, Any]:
    """Lightning's hyperparameters count one by one, since clients differ in some."""
    entries = {name: value for name, value in content.items() if name != model}
    if isinstance(settings := entries.get(_SETTINGS), dict) and settings:
        del entries[_SETTINGS]
        entries |= {f"{_SETTINGS}.{k}": v for k, v in settings.items() if type(k) is str}
    names = [name for name in entries if type(name) is str][:_MOST_ENTRIES]
    copies = {name: plain(entries[name]) for name in names}
    return {k: Foreign if v is None and entries[k] is not None else v for k, v in copies.items()}


def advisory() -> str | None:
    """A warning, if `weights_only` is known not to hold in the installed torch."""
    import torch

    release = tuple(map(int, re.findall(r"\d+", torch.__version__)[:2]))
    if not (unfixed := [name for fixed, name in _ADVISORIES if release < fixed]):
        return None
    return (
        f"in torch {torch.__version__}, a crafted file can run code in spite of weights_only "
        f"({', '.join(unfixed)}). Upgrade to torch 2.10 or later, or ask for .safetensors files"
    )


class _StandIn(type):
    """Takes the place of a class or function that a file names, so that none is ever imported."""

    def __call__(cls, *_: object) -> Any:
        if cls.__name__ == "builtins.getattr":  # a method, which the file goes on to call
            return Foreign
        return OrderedDict() if cls.__name__ == "collections.defaultdict" else Foreign()


def _stand_in(name: str) -> type:
    # torch fills nothing but true dicts, and an object that is made by `__new__` may be a dict.
    return _StandIn(name, (), {"__new__": lambda *_: OrderedDict()})


def _load(path: Path) -> Any:
    import torch

    with path.open("rb") as stream:  # the older format may hold a zip's last mark by chance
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
                if not zipped or not hasattr(
                    torch.serialization, "get_unsafe_globals_in_checkpoint"
                ):
                    raise
            names = torch.serialization.get_unsafe_globals_in_checkpoint(path)
            with torch.serialization.safe_globals([Foreign, *((_stand_in(n), n) for n in names)]):
                return torch.load(path, "cpu", weights_only=True, mmap=True)
    except pickle.UnpicklingError:
        raise ValueError(_MORE) from None


def write_torch(stream: IO[bytes], arrays: Arrays, extras: Extras, *, wrapped: bool) -> None:
    """Write a tensor or a state dict. If `wrapped`, put it where the inputs had theirs."""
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
