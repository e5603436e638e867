import shlex
import sys
from pathlib import Path

import healpy as hp
import numpy as np
import pytest

from modemix import InputError
from modemix.observe.command import CommandObserver
from modemix.observe.interface import MapSkies

MAPS = np.random.default_rng(0).normal(size=(2, 3, 48)).astype(np.float32)
PIXELS = np.array([0, 7, 30, 47])
AWKWARD = """it's "a" {input} $HOME; b"""


@pytest.fixture
def scratch(tmp_path):
    return tmp_path / AWKWARD


def script(path, text):
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return path


def observe(command, scratch, maps=MAPS):
    return CommandObserver(command, AWKWARD, scratch).observe(MapSkies(maps), PIXELS)


def test_values_arrive_as_whole_arguments_and_output_goes_to_our_log(tmp_path, scratch, capfd):
    program = script(
        tmp_path / "my $prog", 'cp "$1" "$2"; shift 2; printf "%s\\n" "$@"; echo e >&2'
    )
    words = """{input} {output} --for={receiver} {nside} '{"a": {"b": 1}}' {{x}} $HOME '>'"""
    observed = observe(f"{shlex.quote(str(program))} {words}", scratch)
    np.testing.assert_array_equal(observed, MAPS[:, :, PIXELS].T)
    printed = capfd.readouterr()
    expected = [f"--for={AWKWARD}", "2", '{"a": {"b": 1}}', "{x}", "$HOME", ">"]
    assert (printed.out.splitlines(), printed.err) == (2 * expected, "e\ne\n")
    assert not list(scratch.iterdir())


def test_a_manifest_runs_once_for_the_batch(scratch, capfd):
    swap = """
import json, shutil, sys
manifest = json.load(open(sys.argv[1]))
print(manifest["format"], manifest["version"], *(entry["sky"] for entry in manifest["maps"]))
for one, other in zip(manifest["maps"], manifest["maps"][::-1]):
    shutil.copy(one["input"], other["output"])
"""
    observed = observe(["{python}", "-c", swap, "{manifest}"], scratch)
    np.testing.assert_array_equal(observed, MAPS[::-1, :, PIXELS].T)
    assert capfd.readouterr().out == "modemix-manifest 1 sky0 sky1\n"


def test_files_are_the_program_and_the_files_it_is_given(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("run.py", "r1.toml"):
        Path(name).touch()
    command = "{python} run.py --with={receiver}.toml absent.txt . {input} {output}"
    expected = [Path(sys.executable), Path("run.py"), Path("r1.toml")]
    assert CommandObserver(command, "r1", tmp_path).files == expected


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("", "empty"),
        ("cp '{input} {output}", "cannot be split"),
        ("cp {input} {out}", "{out} is not a placeholder"),
        ("cp {input}", "needs either"),
        ("cp {input} {output} {manifest}", "needs either"),
        ("cat {input} > {output}", "> needs a shell"),
        ("cp {input} {output} 2>&1", "2>&1 needs a shell"),
        (["cp", "{input}", "{output}", "&&", "true"], "&& needs a shell"),
        ("A=1 cp {input} {output}", "env A=1"),
        ("no-such-program {manifest}", "not on PATH"),
        ("./plain {manifest}", r"chmod \+x"),
        ("here {manifest}", "Write ./here"),
    ],
)
def test_bad_commands_are_refused_at_once(tmp_path, monkeypatch, command, cause):
    monkeypatch.chdir(tmp_path)
    Path("plain").touch()
    script(Path("here"), "")
    with pytest.raises(InputError, match=f"observer.command: .*{cause}"):
        CommandObserver(command, "r1", tmp_path)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("exit 3", "status 3"),
        ("kill -9 $$", "signal 9"),
        ("true", "sky0.*is missing"),
        (': > "$2"', "sky0.*is empty"),
        ('head -c 6000 "$1" > "$2"', "sky0.*cut off"),
    ],
)
def test_a_failure_names_its_cause_and_leaves_nothing(tmp_path, scratch, text, cause):
    with pytest.raises(InputError, match=f"observer.command: .*{cause}"):
        observe([str(script(tmp_path / "prog", text)), "{input}", "{output}"], scratch)
    assert not list(scratch.iterdir())


def test_only_a_zero_sky_may_come_back_all_unseen(tmp_path, scratch):
    hp.write_map(tmp_path / "unseen.fits", np.full((3, 48), hp.UNSEEN), dtype=np.float32)
    program = script(tmp_path / "prog", 'cp "$1" "$3"')
    command = [str(program), str(tmp_path / "unseen.fits"), "{input}", "{output}"]
    assert not observe(command, scratch, 0 * MAPS).any()
    with pytest.raises(InputError, match="every pixel unseen"):
        observe(command, scratch)
