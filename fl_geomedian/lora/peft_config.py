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
# With these, the product of the stored factors is not the change to the shared base model.
_REFUSED = ("target_parameters", "use_qalora", "use_bdlora", "arrow_config", "lora_bias")
_CHANGES_THE_BASE = ("pissa", "olora", "corda", "loftq", "lora_ga")
# A client's pattern is run as a regular expression, so only those that cannot take long pass.
_PLAIN = r"[\w.^$\\\[\]/-]*"
_QUICK = re.compile(rf"{_PLAIN}[*+?]?{_PLAIN}")
_LONGEST_NAME, _MOST_PATTERNS = 300, 2000


def config_of(model: Checkpoint) -> dict[str, Any] | None:
    """The config in an adapter's folder, or beside its adapter_model file."""
    path = model.extras.companions.get(NAME)
    if path is None and model.files[0].name.startswith("adapter_model."):
        path = model.files[0].with_name(NAME)
    if not isinstance(path, Path) or not path.is_file():
        return None
    if not isinstance(config := read_json(path, 1 << 20), dict):
        raise ValueError(f"its {NAME} holds no settings")
    return config


def scales_in(config: dict[str, Any], ranks: Mapping[Pair, int]) -> dict[Pair, float]:
    """Each layer's s. Raises `ValueError` for the kinds of adapter that are not supported."""
    start = str(config.get("init_lora_weights")).lower()
    odd = [name for name in _REFUSED if config.get(name)]
    odd += ["peft_type"] if config.get("peft_type", "LORA") != "LORA" else []
    odd += ["init_lora_weights"] if start.startswith(_CHANGES_THE_BASE) else []
    if odd:
        raise ValueError(
            f"its {NAME} sets {odd[0]} to {quoted(config[odd[0]])}, which is not supported: "
            "only plain LoRA on an unchanged base model is"
        )
    patterns, scales = _patterns(config.get("alpha_pattern") or {}), {}
    for pair, rank in ranks.items():
        name = _module(pair)[-_LONGEST_NAME:]
        matches = (alpha for pattern, alpha in patterns if pattern.search(name))
        alpha = next(matches, config.get("lora_alpha", 8))
        if type(alpha) not in (int, float) or not 1e-30 < alpha < 1e30:
            raise ValueError(f"its {NAME} gives alpha as {quoted(alpha)}, not a positive number")
        scales[pair] = alpha / (math.sqrt(rank) if config.get("use_rslora") else rank)
    return scales


def without_ranks(config: dict[str, Any]) -> dict[str, Any]:
    """The fields on which clients must agree."""
    return {name: value for name, value in config.items() if name not in _BY_RANK}


def rank_fields(layers: Mapping[Pair, tuple[int, float]]) -> dict[str, Any]:
    """The fields that give each layer its rank and scale."""
    ranks: dict[str, float] = {_module(pair): rank for pair, (rank, _) in layers.items()}
    alphas = {_module(pair): _whole(rank * scale) for pair, (rank, scale) in layers.items()}
    fields: dict[str, Any] = {"use_rslora": False}
    for usual, others, values in [("r", "rank", ranks), ("lora_alpha", "alpha", alphas)]:
        fields[usual] = Counter(values.values()).most_common(1)[0][0]
        fields[f"{others}_pattern"] = {
            f"^{re.escape(name)}": value for name, value in values.items() if value != fields[usual]
        }
    return fields


def _whole(number: float) -> float:
    return round(number) if math.isclose(number, round(number), rel_tol=1e-14) else number


def _module(pair: Pair) -> str:
    return pair.layer.removeprefix("base_model.model.")


def _patterns(given: Any) -> list[tuple[re.Pattern[str], Any]]:
    if not isinstance(given, dict) or len(given) > _MOST_PATTERNS:
        raise ValueError(f"its alpha_pattern is no table of up to {_MOST_PATTERNS} entries")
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
