"""The manual's commands, snippets and configs work as they stand."""

import os
import re
import subprocess
import sys

import numpy as np
import pytest
import references
import yaml
from running import PROGRAMS, ROOT, sections

from modemix.config import parse_config
from modemix.observe.pairs import OutputFiles

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    """The language and the text of each fenced block."""
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.mark.thorough
def test_the_tutorial_and_the_examples_that_follow_it(tmp_path):
    """A block that starts with a file's name is saved; `bash` and `python` blocks are run."""
    script = ["set -eu"]
    for name in ("docs/tutorial.md", "docs/api.md", "docs/formats.md"):
        snippets = []
        for language, text in blocks(ROOT / name):
            if saved := re.match(r"# (\S+\.(py|yaml))\n", text):
                script.append(f"cat > {saved[1]} <<'END'\n{text}END")
            elif language in ("bash", "python"):
                (script if language == "bash" else snippets).append(text)
        script.append(f"python <<'END'\n{''.join(snippets)}END")
    path = {"PATH": f"{PROGRAMS}{os.pathsep}{os.environ['PATH']}"}
    command = ["bash", "-c", "\n".join(script)]
    done = subprocess.run(
        command, cwd=tmp_path, env=os.environ | path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-5000:]
    assert "bicgstab: condition number" in done.stdout
    assert "With F_ℓ alone: r = " in done.stdout


@pytest.mark.thorough
def test_the_readmes_example_gives_a_sensible_matrix_and_no_warning(tmp_path):
    (example,) = [text for language, text in blocks(ROOT / "README.md") if language == "python"]
    saving = "np.save('block.npy', J.block(input='EE', output='EE'))"
    command = [sys.executable, "-c", example + saving]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-5000:]
    assert "warning" not in done.stderr.lower()
    assert [path.name for path in tmp_path.iterdir()] == ["block.npy"]

    # The filter takes little, so J is nearly the beam and a pixel's near-Gaussian window.
    ell, pixel = np.array([15.5, 31.5, 47.5]), np.sqrt(4 * np.pi / (12 * 32**2))
    variance = np.radians(1) ** 2 / np.log(256) + pixel**2 / 12
    without_guards = np.load(tmp_path / "block.npy")[:, 1:-1]
    np.testing.assert_allclose(
        without_guards[1:, 1:], np.diag(np.exp(-(ell[1:] ** 2) * variance)), atol=0.08
    )
    assert 0.6 < without_guards[0, 0] < np.exp(-(ell[0] ** 2) * variance)


def test_the_readme_lists_every_page():
    text = (ROOT / "README.md").read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in text] == ["index.md"]


def test_the_outlines_of_observers_compile_and_import():
    snippets = [text for kind, text in blocks(ROOT / "docs/observers.md") if kind == "python"]
    imports = re.findall(r"^from modemix.*", "".join(snippets), re.M)
    assert imports
    assert all(compile(text, "observers.md", "exec") for text in snippets)
    subprocess.run([sys.executable, "-c", "\n".join(imports)], check=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_configs_are_valid_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "maps").mkdir()
    for index in range(8):
        (tmp_path / f"maps/{(95, 150)[index % 2]}-split{index}.fits").touch()
        (tmp_path / f"split{index}.fits").touch()
        (tmp_path / "noise/0").mkdir(parents=True, exist_ok=True)
        (tmp_path / f"noise/0/split{index}.fits").touch()
    for language, text in blocks(page):
        if language == "yaml":
            parse_config(yaml.safe_load(text), check_files=False)
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            titles = re.findall(r"^#+ (.*)", references.filled_in(target.read_text()).lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]


def test_the_reference_describes_every_config_key():
    listed = {one for forms in references.headings().values() for one in forms}
    # The reference's own keys are copied into this kind, which no config names.
    for section in set(sections()) - {OutputFiles}:
        assert any(issubclass(one, section) for one in listed), section
    bare = [(one, key) for one in listed for key, text in references.keys(one).items() if not text]
    assert bare == []


def test_the_readmes_make_commands_exist():
    targets = re.findall(r"^make (\w+)", (ROOT / "README.md").read_text(), re.M)
    assert {"run", "test"} <= set(targets)
    subprocess.run(["make", "--dry-run", *targets], cwd=ROOT, check=True, capture_output=True)
