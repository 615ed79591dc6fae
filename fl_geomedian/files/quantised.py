"""Recognise weights that are packed or quantised, whose median would be noise."""

import re
from contextlib import suppress
from pathlib import Path

from fl_geomedian.checks.quoting import quoted
from fl_geomedian.files.stored import Checkpoint
from fl_geomedian.files.text import read_json

# What bitsandbytes, GPTQ, AWQ, HQQ, compressed-tensors and MXFP4 store beside or as the codes.
_MARKS = re.compile(
    r"(?:^|\.)(absmax|quant_state|SCB|qweight|qzeros|W_q|weight_packed|weight_scale)(?:\.|$)"
    r"|_proj_blocks$"
)


def check_not_quantised(model: Checkpoint) -> None:
    """Raise `ValueError` if the model has integer codes, and its keys or its config say why."""
    if not any(one.dtype.kind in "iu" and one.dtype.itemsize < 8 for one in model.arrays.values()):
        return
    sign = next((quoted(key) for key in model.arrays if _MARKS.search(str(key))), None)
    if isinstance(config := model.extras.companions.get("config.json"), Path):
        with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
            method = read_json(config)["quantization_config"].get("quant_method")
            sign = f"config.json names the method {quoted(method)}"
    if sign:
        raise ValueError(
            f"its weights are quantised ({sign}), and codes have no median. "
            "Dequantise the models, or merge their adapters"
        )
