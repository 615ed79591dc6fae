"""Fine-tuning the last block of a pretrained encoder, which these tests download."""

import pytest
import torch

from fl_geomedian.experiments.tasks.fortunes import SUBJECTS, split_for_testing
from fl_geomedian.experiments.tasks.pretrained import ENCODER, LastBlock, encode_fortunes

transformers = pytest.importorskip("transformers")


@pytest.mark.slow
def test_the_block_continues_the_encoder_from_the_stored_inputs(tmp_path):
    try:
        tokenizer = transformers.AutoTokenizer.from_pretrained(ENCODER)
        encoder = transformers.AutoModel.from_pretrained(ENCODER).eval()
    except OSError as error:
        pytest.skip(f"{ENCODER} cannot be downloaded: {error}")
    texts = ["Fortune" + " favours" * number for number in range(len(SUBJECTS))]
    for subject, text in zip(SUBJECTS, texts, strict=True):
        (tmp_path / subject).write_text(f"{text}\n%\n{text} {'long ' * 30}\n")
    inputs, labels, _, _ = encode_fortunes(str(tmp_path))
    assert labels.tolist() == split_for_testing(len(texts))[0].tolist()
    block = LastBlock(inputs.shape[1:], len(SUBJECTS)).eval()
    with torch.no_grad():
        tokens = tokenizer([texts[label] for label in labels], padding=True, return_tensors="pt")
        expected = block.head(encoder(**tokens).last_hidden_state[:, 0])
        assert block(torch.as_tensor(inputs)).numpy() == pytest.approx(expected.numpy(), abs=1e-4)
