import json
import re
from dataclasses import replace

import pytest

from tests.support.command import invoke


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_flags_override_the_config_and_json_stands_alone(tmp_path, encoding):
    config = tmp_path / "run.toml"
    config.write_text("format = 1\r\nrounds = 9\r\nlocal-steps = 2\r\n", encoding)
    output = json.loads(invoke("run", config, "--rounds", 2, "--json").stdout)
    assert (output["config"]["rounds"], output["config"]["local_steps"]) == (2, 2)
    assert 0 < output["accuracy"] == output["curve"][2] < 1


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('attack = "signflip"', "Did you mean 'sign-flip'"),
        ("round = 3", "Did you mean 'rounds'"),
        ("rounds = 0", "rounds must be at least 1"),
        ('clients = "many"', "clients must be a whole number"),
        ("byzantine = 30", "below clients"),
        ("seed = [0, 1]", "fl-geomedian sweep"),
        ("format = 2", "formats up to 1"),
        ('format = "1"', "format must be a whole number"),
        ("", "holds no settings"),
        ("rounds =", "not valid TOML"),
    ],
)
def test_bad_configs_get_one_clear_line(tmp_path, text, words):
    (tmp_path / "run.toml").write_text(text)
    result = invoke("run", tmp_path / "run.toml")
    assert result.exit_code == 2
    assert words in result.stderr


@pytest.mark.slow
def test_demo_prints_a_table_and_draws_a_plot(tmp_path, monkeypatch):
    from fl_geomedian.experiments.report import demo

    monkeypatch.setattr(demo, "CONFIGS", [replace(config, rounds=15) for config in demo.CONFIGS])
    result = invoke("demo", "--out", tmp_path)
    assert result.exit_code == 0
    assert all(word in result.stdout for word in ("fedavg", "filter-reported", "sign-flip", "%"))
    attacked = dict(re.findall(r"(\S+) +│ [\d.]+% +│ ([\d.]+)%", result.stdout))
    assert float(attacked.pop("fedavg")) < 20 and len(attacked) == 4
    assert min(map(float, attacked.values())) > 60
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")
