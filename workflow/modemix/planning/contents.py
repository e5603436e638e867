"""Hashes of the files that a config names."""

from modemix.config import Config, parts
from modemix.files.maps.rereading import frame_is_read_anew, weights_are_read_anew
from modemix.files.tables.rereading import beam_is_read_anew, theory_is_read_anew
from modemix.planning.fingerprints import Digests, fingerprint


def _weights_are_read_anew(config: Config, band: str) -> bool:
    files = {
        path: one.weight_map.settings_without({"path"})
        for one in config.receivers_in(band)
        if one.weight_map
        for path in config.weight_files(one)
    }
    return weights_are_read_anew(files)


def file_contents(config: Config, digests: Digests, *, with_splits: bool = True) -> dict[str, str]:
    """A hash of each spectrum, mask, beam, bandpass and map that a config names."""
    data, files = config.data, config.mask_files
    theories = [config.fiducial, *(test.spectrum for test in config.validation.values())]
    theories += data.theories if data else []
    theories += config.reference.spectra if config.reference else []
    theories = [one for one in theories if one.path not in parts.BUILT_IN_SPECTRA]
    splits = data.map_files if data and with_splits else []
    files += [data.template.file] if data and data.template else []
    paths = [*(one.path for one in theories), *(one.path for one in files + splits)]
    contents = {f"file:{path}": digests.of(path) for path in paths}
    for one in theories:
        if theory_is_read_anew(**one.model_dump()):
            contents[f"file:{one.path}"] = fingerprint(digests.of(one.path), "C_l")
    for file in files:
        if not file.frame and frame_is_read_anew(file.path):
            contents[f"file:{file.path}"] = fingerprint(digests.of(file.path), "frame")
    anew = {band: _weights_are_read_anew(config, band) for band in config.bands}
    for receiver in config.receivers:
        if weights := config.weight_files(receiver):
            hashes = [*map(digests.of, weights), *["header"] * anew[receiver.band]]
            contents[f"weights:{receiver.name}"] = fingerprint(hashes)
        if data and receiver.bandpass:
            contents[f"file:{receiver.bandpass.path}"] = digests.of(receiver.bandpass.path)
        if beam := receiver.beam_file:
            content = contents[f"file:{beam.path}"] = digests.of(beam.path)
            if beam_is_read_anew(lmax=config.input_length - 1, **beam.model_dump()):
                contents[f"beam:{receiver.name}"] = fingerprint(
                    content, beam.settings_without({"path"})
                )
    return contents
