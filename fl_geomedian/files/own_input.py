"""Keep more of a user's own checkpoint than is safe to take from another party's."""

from dataclasses import replace
from pathlib import Path

from fl_geomedian.files import checkpoints, torch_format
from fl_geomedian.files.atomic import atomically
from fl_geomedian.files.places import belongs, snapshot_of
from fl_geomedian.files.stored import Checkpoint, Companion
from fl_geomedian.files.text import MIB
from fl_geomedian.files.training_state import Foreign

# A published folder often holds its weights in several formats. A library that loaded such a copy
# would train the first model again in every round.
_OTHER_WEIGHTS = (".h5", ".msgpack", ".ot", ".onnx", ".onnx_data", ".tflite", ".gguf", ".keras")
_LARGEST_FILE = 64 * MIB


def with_own_files(checkpoint: Checkpoint, source: Path) -> Checkpoint:
    """Add a folder's code and other small files to the checkpoint's companions."""
    extras = checkpoint.extras
    folder = snapshot_of(source) if source.is_dir() else source.parent
    companions: dict[str, Companion] = dict(extras.companions)
    unread = []
    for name in extras.unread:
        path = folder / name
        files = sorted(path.rglob("*.py")) if path.is_dir() else [path]
        kept = {file.relative_to(folder).as_posix(): file for file in files if _is_wanted(file)}
        companions |= kept
        if not kept:
            unread.append(name)
    extras = replace(extras, companions=companions, unread=tuple(unread))
    return replace(checkpoint, extras=extras)


def _is_wanted(file: Path) -> bool:
    holds_weights = checkpoints.suffix_of(file) or file.suffix in _OTHER_WEIGHTS
    return not holds_weights and belongs(file) and file.stat().st_size <= _LARGEST_FILE


def write_in_own_form(path: Path, model: Checkpoint, source: Path) -> None:
    """Write a model in the form of `source`, with any wrapper around its state dict.

    The wrapper keeps its entries of tensors and plain data, such as an optimiser's state.
    """
    if not model.extras.place:
        checkpoints.write_checkpoint(path, model)
        return
    beside = {name: entry for name, entry in model.extras.beside.items() if entry is not Foreign}
    with checkpoints.blaming(source):
        beside |= torch_format.entries_beside(source, model.extras.place[0])
    with atomically(path) as stream:
        extras = replace(model.extras, beside=beside)
        torch_format.write_torch(stream, model.arrays, extras, wrapped=True)
