"""Random LoRA adapters, and their products formed in full."""

import numpy as np

LAYERS = {"q": (24, 20), "v": (16, 20)}  # out, in


def adapter(rng, rank, size=1.0, layers=LAYERS, dtype="f4"):
    arrays = {}
    for name, (rows, columns) in layers.items():
        arrays[f"{name}.lora_A.weight"] = rng.normal(size=(rank, columns)) / columns**0.5
        arrays[f"{name}.lora_B.weight"] = rng.normal(size=(rows, rank)) * size
    return {key: values.astype(dtype) for key, values in arrays.items()}


def turned(model, rng):
    """The same products in other bases."""
    model = dict(model)
    for a in [key for key in model if "lora_A" in key]:
        b, rank = a.replace("_A", "_B"), len(model[a])
        turn = np.linalg.qr(rng.normal(size=(rank, rank)))[0] * rng.choice([-2, -1, 1, 2], rank)
        model[a] = (np.linalg.inv(turn) @ model[a]).astype(model[a].dtype)
        model[b] = (model[b] @ turn).astype(model[b].dtype)
    return model


def formed(model, scale=lambda rank: 1):
    """One vector of the products and the other arrays."""
    model, parts = {key: np.asarray(values, float) for key, values in model.items()}, []
    for key in sorted(model):
        if "lora_A" in key:
            parts.append(scale(len(model[key])) * model[key.replace("_A", "_B")] @ model[key])
        elif "lora_B" not in key:
            parts.append(model[key])
    return np.concatenate([part.ravel() for part in parts])
