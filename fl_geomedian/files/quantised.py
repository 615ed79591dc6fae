"""Recognise weights that are packed or quantised, whose median would be noise."""

import re
from contextlib import suppress
from pathlib import Path

from fl_geomedian.checks.quoting import quoted
from fl_geomedian.files.stored import Checkpoint
from fl_geomedian.files.text import read_json

# These are the keys under which bitsandbytes, GPTQ, AWQ, HQQ, compressed-tensors and MXFP4 store
# quantised weights or their scales.
_MARKS = re.compile(
    r"(?:^|\.)(absmax|quant_state|SCB|qweight|qzeros|W_q|weight_packed|weight_scale)(?:\.|$)"
    r"|_proj_blocks$"
)


def check_not_quantised(model: Checkpoint) -> None:
    """Raise `ValueError` if the model has integer arrays that are quantised weights."""
    if not any(
        array.dtype.kind in "iu" and array.dtype.itemsize < 8 for array in model.arrays.values()
    ):
        return
    evidence = next((quoted(key) for key in model.arrays if _MARKS.search(str(key))), None)
    config = model.extras.companions.get("config.json")
    if isinstance(config, Path):
        with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
            method = read_json(config)["quantization_config"].get("quant_method")
            evidence = f"config.json names the method {quoted(method)}"
    if evidence:
        raise ValueError(
            f"its weights are quantised ({evidence}), so their median would be meaningless. "
            "Dequantise the models, or merge their adapters"
        )
