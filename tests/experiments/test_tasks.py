"""CIFAR, text, ResNet-20 and the options of local training."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from flwr.app import ArrayRecord

from fl_geomedian.experiments.config import RunConfig
from fl_geomedian.experiments.engines.run import run
from fl_geomedian.experiments.tasks.cifar import read_cifar
from fl_geomedian.experiments.tasks.data import load_task
from fl_geomedian.experiments.tasks.fortunes import SUBJECTS
from fl_geomedian.experiments.tasks.models import MODELS
from fl_geomedian.experiments.tasks.options import augmented
from fl_geomedian.experiments.tasks.training import ClientTrainer

PIXELS = np.random.default_rng(0).integers(256, size=(3, 3072), dtype=np.uint8)
NAMES = {10: [*(f"data_batch_{k}" for k in range(1, 6)), "test_batch"], 100: ["train", "test"]}
ONE_STEP = RunConfig(model="logistic", clients=5, byzantine=0, local_steps=1, rounds=4)


def write_cifar(folder, classes, binary):
    labels = [0, 3, classes - 1]
    for name in NAMES[classes]:
        if binary:
            heads = [[1, 1, 1], labels][classes == 10 :]
            (folder / f"{name}.bin").write_bytes(
                np.uint8(np.column_stack([*heads, PIXELS])).tobytes()
            )
        else:
            table = {b"data": PIXELS, b"labels" if classes == 10 else b"fine_labels": labels}
            (folder / name).write_bytes(pickle.dumps(table, protocol=3))


@pytest.mark.parametrize(
    ("classes", "name"),
    [
        (10, "cifar-10-batches-bin"),
        (10, "cifar-10-batches-py"),
        (100, "cifar-100-binary"),
        (100, "cifar-100-python"),
    ],
)
def test_cifar(tmp_path, classes, name):
    (tmp_path / name).mkdir()
    write_cifar(tmp_path / name, classes, "bin" in name)
    images, labels, _, test_labels = read_cifar(str(tmp_path), classes)
    assert images[1, 2, 5, 1] == PIXELS[1, 1024 + 2 * 32 + 5]  # planes of red, green and blue
    assert list(test_labels) == [0, 3, classes - 1] and len(labels) == 3 * (len(NAMES[classes]) - 1)
    assert load_task(f"cifar-{classes}", str(tmp_path / name)).test_inputs.shape == (3, 3, 32, 32)


def test_a_pickle_runs_nothing_and_damage_is_named(tmp_path):
    class Opens:
        def __reduce__(self):
            return open, (str(tmp_path / "made"), "w")

    with pytest.raises(ValueError, match="holds no cifar-100-binary"):
        read_cifar(str(tmp_path), 100)
    (tmp_path / "train").write_bytes(pickle.dumps({b"data": Opens()}))
    with pytest.raises(ValueError, match="open, which is not loaded"):
        read_cifar(str(tmp_path), 100)
    assert not (tmp_path / "made").exists()
    (tmp_path / "train.bin").write_bytes(bytes(3000))
    with pytest.raises(ValueError, match=r"train\.bin is not a CIFAR-100 file"):
        read_cifar(str(tmp_path), 100)


@pytest.mark.parametrize(("encoding", "end"), [("utf-8", "\n"), ("utf-16", "\r\n")])
def test_fortunes_are_split_once_each_and_can_be_learnt(tmp_path, encoding, end):
    for subject in SUBJECTS:
        texts = [f"About {subject},{end}100% of number {k}." for k in [*range(10), 0]]
        (tmp_path / subject).write_bytes(f"{end}%{end}".join(texts).encode(encoding))
    task = load_task("fortunes", str(tmp_path))
    assert (len(task.train_labels), len(task.test_labels)) == (64, 16)
    config = replace(ONE_STEP, dataset="fortunes", data_dir=str(tmp_path), split="iid", rounds=20)
    assert run(replace(config, learning_rate=1)).accuracy > 0.9


@pytest.mark.parametrize("name", ["resnet20", "resnet20-gn"])
def test_resnet20_has_its_published_size(name):
    model = MODELS[name]((3, 32, 32), 10)
    assert sum(parameter.numel() for parameter in model.parameters()) == 269_722
    assert MODELS[name]((1, 28, 28), 7)(torch.zeros(2, 1, 28, 28)).shape == (2, 7)


def step_of(server_round=1, **changes):
    trainer = ClientTrainer(replace(ONE_STEP, **changes))
    reply = trainer.train(trainer.initial, 0, server_round)
    start, end = (record.to_numpy_ndarrays()[0] for record in (trainer.initial, reply["arrays"]))
    return end - start, start, reply["metrics"], trainer


def doubled(model, inputs, labels):
    doubled.sizes.append(len(labels))
    return 2 * torch.nn.functional.cross_entropy(model(inputs), labels)


def test_decay_schedules_and_an_own_loss_change_the_step_as_stated():
    (plain, start, _, _), doubled.sizes = step_of(3), []
    for changes, expected in [
        ({"weight_decay": 0.5}, plain - 0.1 * 0.5 * start),
        ({"schedule": "cosine"}, plain / 2),
        ({"schedule": "step"}, plain / 10),
        ({"train_step": f"{__name__}:doubled"}, 2 * plain),
    ]:
        assert step_of(3, **changes)[0] == pytest.approx(expected, abs=1e-7)


def test_epochs_cover_a_clients_data_and_sizes_are_reported():
    doubled.sizes = []
    *_, metrics, trainer = step_of(
        local_epochs=2, weighting="size", train_step=f"{__name__}:doubled"
    )
    assert sum(doubled.sizes) == 2 * len(trainer.parts[0]) == 2 * metrics["num-examples"]
    models = [run(replace(ONE_STEP, weighting=way)).model["1.bias"] for way in ("equal", "size")]
    assert not np.allclose(*models)


def test_held_out_data_goes_to_no_client():
    trainer = ClientTrainer(replace(ONE_STEP, validation=0.25))
    dealt, labels = np.concatenate(trainer.parts), trainer.task.train_labels
    held = np.delete(labels, dealt)
    assert len(held) == np.ceil(len(labels) / 4)
    zeros = ArrayRecord({key: 0 * value for key, value in trainer.model.state_dict().items()})
    assert trainer.validate(zeros) == np.mean(held == 0)
    assert trainer.test(zeros)[1] == pytest.approx(np.log(10))


def test_flips_and_crops():
    images, rng = np.zeros((400, 1, 8, 8), np.float32), np.random.default_rng(0)
    images[:, 0, 3, 1] = 1

    def places(how):
        return {(y, x) for _, _, y, x in np.argwhere(augmented(images, how, rng))}

    assert places("flip") == {(3, 1), (3, 6)}
    assert places("crop") == {(y, x) for y in (2, 3, 4) for x in (0, 1, 2)}
    assert run(replace(ONE_STEP, augment="flip+crop")).status == "ok"
