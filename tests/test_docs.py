"""The Python in the README, the docs and examples/ runs, and the docs' links lead somewhere."""

import re
import subprocess
import sys

import pytest

from tests.support.processes import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCKS = {
    f"{page.name}-{number}": code
    for page in PAGES
    for number, code in enumerate(re.findall(r"```python\n(.*?)```", page.read_text(), re.S))
}
EXAMPLES = {
    "byzantine_clients.py": ([], r"GeoMedian ends 0\.0"),
    "pytorch_loop.py": ([], r"Round 15: accuracy 9\d\.\d%, suspects \['site-7'\]\n.*report\.html"),
    "basis_pursuit.py": ([], r"f (2\.3014)\d+ .*\nLP solver f \1"),
    "serverless_training.py": (
        ["--rounds", "6"],
        r"accuracy 9\d\.\d%, (model \w+)\n(.* \1\n){6}",  # the same bits at all seven
    ),
    "private_training.py": (["--dataset", "digits", "--rounds", "2"], "ε"),
    "paper_figures.py": (["--exchanges", "3"], "n=150, d=100, ratio 0.3"),
}
SCRIPTS = {path.name for path in ROOT.glob("examples/*.py")}
RUN_ELSEWHERE = {"lora_fine_tuning.py"}  # in tests/files/test_libraries.py


@pytest.mark.parametrize("name", BLOCKS)
def test_python_block(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile(BLOCKS[name], name, "exec"), {"__name__": "__main__"})


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted(SCRIPTS - RUN_ELSEWHERE))
def test_example(script, tmp_path):
    arguments, expected = EXAMPLES[script]
    command = [sys.executable, ROOT / "examples" / script, *arguments]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert re.search(expected, done.stdout), done.stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
