"""Read LoRA's scales from peft's adapter_config.json, and write one that fits a result."""

import math
import re
import warnings
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fl_geomedian.checks.quoting import quoted
from fl_geomedian.files.stored import Checkpoint
from fl_geomedian.files.text import read_json
from fl_geomedian.lora.keys import Pair

NAME = "adapter_config.json"
_BY_RANK = ("r", "lora_alpha", "use_rslora", "rank_pattern", "alpha_pattern")
# With any of these options, the product of the stored factors is not the change to the base model.
_REFUSED = ("target_parameters", "use_qalora", "use_bdlora", "arrow_config", "lora_bias")
_CHANGES_THE_BASE = ("pissa", "olora", "corda", "loftq", "lora_ga")
# A client's pattern is run as a regular expression, so only patterns that cannot backtrack for long
# are accepted.
_PLAIN = r"[\w.^$\\\[\]/-]*"
_QUICK = re.compile(rf"{_PLAIN}[*+?]?{_PLAIN}")
_LONGEST_NAME = 300
_MOST_PATTERNS = 2000


def config_of(model: Checkpoint) -> dict[str, Any] | None:
    """Read the config in an adapter's folder or beside its adapter_model file, if there is one."""
    path = model.extras.companions.get(NAME)
    if path is None and model.files[0].name.startswith("adapter_model."):
        path = model.files[0].with_name(NAME)
    if not isinstance(path, Path) or not path.is_file():
        return None
    config = read_json(path, 1 << 20)
    if not isinstance(config, dict):
        raise ValueError(f"its {NAME} holds no settings")
    return config


def scales_in(config: dict[str, Any], ranks: Mapping[Pair, int]) -> dict[Pair, float]:
    """Return each layer's scale s. Raises `ValueError` for unsupported kinds of adapter."""
    unsupported = [name for name in _REFUSED if config.get(name)]
    if config.get("peft_type", "LORA") != "LORA":
        unsupported.append("peft_type")
    if str(config.get("init_lora_weights")).lower().startswith(_CHANGES_THE_BASE):
        unsupported.append("init_lora_weights")
    if unsupported:
        option = unsupported[0]
        raise ValueError(
            f"its {NAME} sets {option} to {quoted(config[option])}, which is not supported: "
            "only plain LoRA on an unchanged base model is"
        )
    patterns = _patterns(config.get("alpha_pattern") or {})
    scales = {}
    for pair, rank in ranks.items():
        name = _module(pair)[-_LONGEST_NAME:]
        matches = (alpha for pattern, alpha in patterns if pattern.search(name))
        alpha = next(matches, config.get("lora_alpha", 8))
        if type(alpha) not in (int, float) or not 1e-30 < alpha < 1e30:
            raise ValueError(f"its {NAME} gives alpha as {quoted(alpha)}, not a positive number")
        scales[pair] = alpha / (math.sqrt(rank) if config.get("use_rslora") else rank)
    return scales


def without_ranks(config: dict[str, Any]) -> dict[str, Any]:
    """Return the fields on which clients must agree, which are all but those for rank and scale."""
    return {name: value for name, value in config.items() if name not in _BY_RANK}


def rank_fields(layers: Mapping[Pair, tuple[int, float]]) -> dict[str, Any]:
    """Return the config fields that give each layer its rank and scale."""
    ranks: dict[str, float] = {_module(pair): rank for pair, (rank, _) in layers.items()}
    alphas = {_module(pair): _whole(rank * scale) for pair, (rank, scale) in layers.items()}
    fields: dict[str, Any] = {"use_rslora": False}
    for default, prefix, values in [("r", "rank", ranks), ("lora_alpha", "alpha", alphas)]:
        fields[default] = Counter(values.values()).most_common(1)[0][0]
        fields[f"{prefix}_pattern"] = {
            f"^{re.escape(name)}": value
            for name, value in values.items()
            if value != fields[default]
        }
    return fields


def _whole(number: float) -> float:
    return round(number) if math.isclose(number, round(number), rel_tol=1e-14) else number


def _module(pair: Pair) -> str:
    return pair.layer.removeprefix("base_model.model.")


def _patterns(given: Any) -> list[tuple[re.Pattern[str], Any]]:
    if not isinstance(given, dict) or len(given) > _MOST_PATTERNS:
        raise ValueError(f"its alpha_pattern is not a table of up to {_MOST_PATTERNS} entries")
    patterns = []
    for text, alpha in given.items():
        try:
            if len(text) > _LONGEST_NAME or not _QUICK.fullmatch(text):
                raise re.error("only names, with at most one of * + ? and no groups, are read")
            with warnings.catch_warnings(action="error"):
                patterns.append((re.compile(rf"(?:^|\.)(?:{text})$"), alpha))
        except (re.error, OverflowError, Warning) as error:
            raise ValueError(f"its alpha_pattern holds {quoted(text)}: {error}") from None
    return patterns
