"""What `median` writes loads in the library that wrote its inputs."""

import copy
import json
import re
import subprocess
import sys

import numpy as np
import pytest
import torch

from fl_geomedian import geometric_median
from tests.support.command import invoke
from tests.support.processes import ROOT

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("libraries")]  # they are slow to import
WORDS = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "a", "b"]


def tiny_bert():
    from transformers import BertConfig, BertModel

    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "intermediate_size": 24, "num_attention_heads": 2}
    return BertModel(BertConfig(vocab_size=len(WORDS), num_hidden_layers=2, **sizes)).eval()


@torch.no_grad()
def nudged(model, seed, size=0.05):
    torch.manual_seed(seed)
    for values in model.parameters():
        values += values.requires_grad * size * torch.randn_like(values)
    return model


def merged(folder, *options):
    result = invoke("median", *sorted(folder.glob("c?*")), "--output", folder / "out", *options)
    assert result.exit_code == 0, result.output
    return result


def edit(path, **fields):
    path.write_text(json.dumps(json.loads(path.read_text()) | fields, sort_keys=True))


class Mixed(torch.nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.table, self.conv = torch.nn.Embedding(14, 12), torch.nn.Conv2d(3, 12, 2)
        self.body, self.head = torch.nn.Linear(12, 12), torch.nn.Linear(12, 2)


@pytest.mark.parametrize("dora", [False, True])
def test_peft_adapters_of_any_ranks_and_scales(tmp_path, dora):
    from peft import LoraConfig, PeftModel, get_peft_model

    def changes(model):
        layers = (getattr(model.base_model.model, name) for name in targets)
        return [layer.get_delta_weight("default").detach().ravel() for layer in layers]

    targets, points = ["table", "conv", "body"], []
    kinds = [
        {},
        {"use_rslora": True},
        {"alpha_pattern": {"body": 3}},
        {"rank_pattern": {"conv": 1}},
    ]
    for k, kind in enumerate(kinds):
        shared = {"modules_to_save": ["head"], "use_dora": dora, "lora_alpha": 4 + k}
        config = LoraConfig(r=2 + k, target_modules=targets, **shared, **kind)
        model = nudged(get_peft_model(Mixed(), config), k, 1e12 if k == 1 else 0.3)
        model.save_pretrained(tmp_path / f"c{k}")
        edit(tmp_path / f"c{k}/adapter_config.json", target_modules=np.roll(targets, k).tolist())
        others = [v for key, v in model.named_parameters() if re.search("magni|to_save", key)]
        points.append(torch.cat([*changes(model), *(v.detach().ravel() for v in others)]))
    assert "--lora" in invoke("median", *tmp_path.glob("c?")).stderr
    for _ in range(2):  # the second replaces the first
        assert (
            json.loads(merged(tmp_path, "--lora", "--lora-rank", 14, "--json").stdout)["cut"] < 1e-6
        )
    found = torch.cat(changes(PeftModel.from_pretrained(Mixed(), tmp_path / "out")))
    torch.testing.assert_close(found, geometric_median(points).median[: len(found)])


def test_peft_adapters_without_the_option(tmp_path):
    from peft import LoraConfig, PeftModel, get_peft_model

    targets = ["query", "key", "value"]
    first = get_peft_model(tiny_bert(), LoraConfig(r=4, target_modules=targets))
    for k in range(3):
        nudged(copy.deepcopy(first), k, 0.01).save_pretrained(tmp_path / f"c{k}")
        edit(tmp_path / f"c{k}/adapter_config.json", target_modules=np.roll(targets, k).tolist())
    assert "--lora" not in merged(tmp_path).stderr
    assert PeftModel.from_pretrained(tiny_bert(), tmp_path / "out").peft_config["default"].r == 4
    edit(tmp_path / "c0/adapter_config.json", lora_alpha=64)
    assert "different scales" in merged(tmp_path).stderr


def test_transformers(tmp_path):
    from transformers import AutoModel

    models = [nudged(tiny_bert(), k) for k in range(3)]
    for k, model in enumerate(models):
        model.save_pretrained(tmp_path / f"c{k}", max_shard_size=20_000)
        edit(tmp_path / f"c{k}/config.json", transformers_version=f"5.{k}", _name_or_path=f"/{k}")
        (tmp_path / f"c{k}/modeling_own.py").write_text("")
        (tmp_path / f"c{k}/checkpoint-5").mkdir()
    notes = merged(tmp_path).stderr
    assert "'checkpoint-5', 'modeling_own.py'" in notes and "config.json" not in notes
    expected = geometric_median([model.state_dict() for model in models]).median
    found = AutoModel.from_pretrained(tmp_path / "out").state_dict()
    torch.testing.assert_close(found, expected)


def test_sentence_transformers(tmp_path):
    from sentence_transformers import SentenceTransformer
    from sentence_transformers.sentence_transformer import modules
    from transformers import BertTokenizer

    tiny_bert().save_pretrained(base := tmp_path / "base")
    BertTokenizer(vocab={word: k for k, word in enumerate(WORDS)}).save_pretrained(base)
    parts = modules.Transformer(str(base)), modules.Pooling(16), modules.Dense(16, 8)
    first = SentenceTransformer(modules=[*parts, modules.Normalize()], device="cpu")
    models = [nudged(copy.deepcopy(first), k) for k in range(3)]
    for k, model in enumerate(models):
        model.save(str(tmp_path / f"c{k}"), create_model_card=False)
    for _ in range(2):
        notes = merged(tmp_path).stderr
        assert "omits" not in notes and "without" not in notes
    first.load_state_dict(geometric_median([model.state_dict() for model in models]).median)
    found = SentenceTransformer(str(tmp_path / "out"), device="cpu").encode(["a b"])
    assert found.shape == (1, 8) and found == pytest.approx(first.encode(["a b"]), abs=1e-5)


def test_lightning(tmp_path):
    import lightning

    class Net(lightning.LightningModule):
        def __init__(self, width):
            super().__init__()
            self.save_hyperparameters()
            self.layer = torch.nn.Linear(width, 1)

        def training_step(self, batch):
            return self.layer(batch).square().mean()

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters())

    models, quiet = [Net(3) for _ in range(3)], {"logger": False, "enable_checkpointing": False}
    for k, model in enumerate(models):
        trainer = lightning.Trainer(max_steps=2, enable_progress_bar=False, **quiet)
        trainer.fit(model, torch.utils.data.DataLoader(torch.ones(4, 3)))
        trainer.save_checkpoint(tmp_path / f"c{k}.ckpt")
    assert not invoke("median", *tmp_path.glob("c*"), "--output", tmp_path / "o.ckpt").exit_code
    expected = geometric_median([model.state_dict() for model in models]).median
    torch.testing.assert_close(Net.load_from_checkpoint(tmp_path / "o.ckpt").state_dict(), expected)


def test_the_example_of_fine_tuning(tmp_path):
    from transformers import BertTokenizer

    from fl_geomedian.experiments.tasks.fortunes import SUBJECTS

    tiny_bert().save_pretrained(base := tmp_path / "base")
    BertTokenizer(vocab={word: k for k, word in enumerate(WORDS)}).save_pretrained(base)
    for subject in SUBJECTS:
        (tmp_path / subject).write_text("\n%\n".join(f"a b {subject} {k}" for k in range(30)))
    command = [sys.executable, ROOT / "examples/lora_fine_tuning.py", "--rounds", "1"]
    command += ["--model", base, "--data-dir", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert "100.0% of the same predictions" in done.stdout, done.stderr
