"""Folders of shards, written and read by the safetensors library."""

import json

import safetensors.torch

INDEX = "model.safetensors.index.json"


def save_folder(folder, state, shards=2):
    folder.mkdir()
    homes = {
        key: f"model-{k % shards + 1:05}-of-{shards:05}.safetensors" for k, key in enumerate(state)
    }
    for name in set(homes.values()):
        shard = {key: value for key, value in state.items() if homes[key] == name}
        safetensors.torch.save_file(shard, folder / name, {"format": "pt"})
    (folder / INDEX).write_text(json.dumps({"metadata": {"total_size": 0}, "weight_map": homes}))
    (folder / "config.json").write_text('{"layers": 2}')
    return folder


def load_folder(folder):
    shards = [safetensors.torch.load_file(file) for file in folder.glob("*.safetensors")]
    return {key: value for shard in shards for key, value in shard.items()}
