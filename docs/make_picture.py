"""Draw matrix.png, the picture of what J is: `python docs/make_picture.py`."""

from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import modemix

# The built-in flight. Plain pseudo-spectra leave the leakage from E to B in plain sight.
CONFIG = {
    "nside": 32,
    "bins": [8, 32, 56],
    "buffer": 40,
    "matrices": ["full"],
    "sampling": "stratified",
    "realizations": 200,
    "receivers": [{"name": "r1", "band": 150, "fwhm": 29}],
    "observer": {"flight": {"sweeps": 200, "detectors": 12, "sample_rate": 20}},
    "estimator": "anafast",
}
STOP, INPUT = 72, 30
COLOURS = {"EE": "tab:blue", "BB": "tab:orange"}


def draw(matrix: modemix.TransferMatrix) -> Figure:
    """A sky with E modes at one multipole, the matrix, and the spectra that come out."""
    true = np.zeros((6, matrix.input_length))
    true[modemix.SPECTRA.index("EE"), INPUT] = 1
    figure = Figure(figsize=(10, 3.9), layout="constrained")
    panels = figure.subplot_mosaic(
        [["true", "EE→EE", "BB→EE", "observed"], ["true", "EE→BB", "BB→BB", "observed"]],
        width_ratios=[1.4, 1, 1, 1.4],
    )
    for name, spectra, title, axis in (
        ("true", true, f"True spectra:\nEE at ℓ′ = {INPUT} alone", "ℓ′"),
        ("observed", matrix.apply(true), "Observed spectra:\nspread in ℓ, and into BB", "ℓ"),
    ):
        for spectrum, colour in COLOURS.items():
            values = spectra[modemix.SPECTRA.index(spectrum), :STOP]
            panels[name].plot(values, color=colour, label=spectrum, drawstyle="steps-mid")
        panels[name].set(title=title, xlabel=axis, ylabel="Power [μK²]")
        panels[name].legend(frameon=False)
    peak = matrix.block(input="EE", output="EE").max()
    for source in COLOURS:
        for target in COLOURS:
            block = matrix.block(input=source, output=target)[:STOP, :STOP]
            panel, scale = panels[f"{source}→{target}"], LogNorm(peak / 300, peak)
            panel.imshow(block.clip(peak / 300), norm=scale, cmap="Greys", aspect="auto")
            panel.text(0.96, 0.88, f"{source}→{target}", ha="right", transform=panel.transAxes)
            if source == "EE":
                panel.axvline(INPUT, color=COLOURS[target], linewidth=1.2)
                panel.set_ylabel("Output ℓ")
            if target == "BB":
                panel.set_xlabel("Input ℓ′")
            panel.tick_params(labelleft=source == "EE", labelbottom=target == "BB")
    figure.text(0.525, 0.91, "→      J (4 of its 36 blocks)      →", ha="center", size=13)
    return figure


if __name__ == "__main__":
    full = modemix.measure(CONFIG)["150x150"]["full"]
    draw(full).savefig(Path(__file__).with_name("matrix.png"), dpi=85)
