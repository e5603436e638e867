"""Hashes of the files that a config names."""

from modemix.config import Config, parts
from modemix.files.tables.rereading import beam_is_read_anew, theory_is_read_anew
from modemix.planning.fingerprints import Digests, fingerprint


def file_contents(config: Config, digests: Digests) -> dict[str, str]:
    """A hash of each spectrum, mask, beam and map that a config names."""
    data, files = config.data, config.mask_files
    theories = [config.fiducial, *(test.spectrum for test in config.validation.values())]
    theories += data.theories if data else []
    theories += filter(None, [config.reference.spectrum] if config.reference else [])
    theories = [one for one in theories if one.path not in parts.BUILT_IN_SPECTRA]
    files += data.map_files if data else []
    paths = [*(one.path for one in theories), *(one.path for one in files)]
    contents = {f"file:{path}": digests.of(path) for path in paths}
    for one in theories:
        if theory_is_read_anew(**one.model_dump()):
            contents[f"file:{one.path}"] = fingerprint(digests.of(one.path), "C_l")
    for receiver in config.receivers:
        if weights := config.weight_files(receiver):
            contents[f"weights:{receiver.name}"] = fingerprint([*map(digests.of, weights)])
        if beam := receiver.beam_file:
            content = contents[f"file:{beam.path}"] = digests.of(beam.path)
            if beam_is_read_anew(lmax=config.input_length - 1, **beam.model_dump()):
                contents[f"beam:{receiver.name}"] = fingerprint(
                    content, beam.settings_without({"path"})
                )
    return contents
