"""A matrix described in a few lines of text."""

from typing import Any

import numpy as np

from modemix.files.maps.car import grid_in
from modemix.spectra import SPECTRA
from modemix.transfer.matrix import NAMES, TransferMatrix
from modemix.transfer.solve import solved_columns


def condition_numbers(matrix: TransferMatrix) -> dict[str, float]:
    """Of the blocks TT→TT, EE→EE and BB→BB, and of all that a binned matrix inverts."""
    columns = solved_columns(matrix.in_band)
    square = matrix.values[:, slice(None) if matrix.bins else columns, :, columns]
    numbers = {
        f"{name}→{name}": float(np.linalg.cond(square[s, :, s]))
        for s, name in enumerate(SPECTRA[:3])
    }
    if matrix.bins:
        numbers["all"] = float(np.linalg.cond(square.reshape(6 * len(matrix.bins), -1)))
    return numbers


def advice(matrix: TransferMatrix) -> str:
    """The leave-one-out errors of J^interp, and the columns worth adding."""
    found = matrix.info["interpolation"]
    if not found["nodes"]:
        return f"{found['method']}; no node can be left out to test it"
    errors = np.max(list(found["leave_one_out"].values()), axis=0)
    worst = f"{errors.max():.1%} at ℓ = {found['nodes'][errors.argmax()]}"
    more = (
        f"add {found['add_nodes']} to interp.nodes"
        if found["add_nodes"]
        else "no column need be added"
    )
    typical = f"leave-one-out error {np.median(errors):.1%} at the median"
    return f"{found['method']}; {typical}, {worst}" + f"; {more}" * ("precision" not in matrix.info)


def describe_outcome(outcome: dict[str, Any] | None) -> str | None:
    """What a run with `precision` or `max_maps` has reached."""
    if not outcome:
        return None
    noise = f" with {outcome['noise']:g} μK·arcmin of noise" * bool(outcome["noise"])
    others = "".join(f", and {count} for {name}" for name, count in outcome["other_maps"].items())
    return (
        f"The matrices are good to {outcome['reached']:g}σ of one sky{noise}. Each receiver made "
        f"{outcome['maps']:,} maps for them{others}."
    )


def _geometry(settings: dict[str, Any]) -> str:
    if header := settings.get("header"):
        return str(grid_in("geometry", {key.upper(): one for key, one in header.items()})[0])
    return "CAR, " + ", ".join(f"{key} {value}" for key, value in settings.items())


def matrix_summary(matrix: TransferMatrix) -> dict[str, str]:
    info, config = matrix.info, matrix.info.get("config", {})
    outputs = (
        f"bins with edges {list(matrix.bins.edges)}"
        if matrix.bins
        else f"ℓ = 0 to {matrix.ell_out[-1]}"
    )
    inputs = (
        f"bins with edges {list(matrix.input_bins.edges)}"
        if matrix.input_bins
        else f"ℓ = 2 to {matrix.ell_in[-1]}"
    )
    diagonal = [matrix.block(input=name, output=name) for name in SPECTRA[:3]]
    errors = [matrix.error(input=name, output=name) for name in SPECTRA[:3]]
    noise = np.linalg.norm(errors) / (np.linalg.norm(diagonal) or 1)
    rows = {
        "kind": f"{matrix.kind}, {NAMES[matrix.kind]}",
        "bands": " × ".join(info.get("bands", ())),
        "shape": f"6 × {len(matrix.ell_out)} outputs by 6 × {len(matrix.ell_in)} inputs",
        "spectra": ", ".join(SPECTRA),
        "outputs": outputs,
        "inputs": inputs,
        "aliased": matrix.aliased and f"up to ℓ = {matrix.input_length - 1}, in wide columns",
        "geometry": _geometry(config["geometry"]) if config.get("geometry") else None,
        **{
            key: config.get(key)
            for key in ("nside", "realizations", "sampling", "cross_inputs", "estimator")
            if key not in (config.get("chosen") or ())
        },
        "precision": describe_outcome(info.get("precision")),
        "observer": config.get("observer", {}).get("kind"),
        "error": f"{noise:.2%} rms on TT→TT, EE→EE and BB→BB"
        if np.isfinite(noise)
        else "unknown: too few realizations",
        "condition": ", ".join(
            f"{name} {value:.3g}" for name, value in condition_numbers(matrix).items()
        ),
        "interpolation": advice(matrix) if "interpolation" in info else None,
    }
    if isinstance(settings := rows["estimator"], dict):
        rows["estimator"] = ", ".join(f"{key} {value}" for key, value in settings.items() if value)
    return {name: str(text) for name, text in rows.items() if text}


def describe_matrix(matrix: TransferMatrix) -> str:
    lines = (f"{name:15}{text}" for name, text in matrix_summary(matrix).items())
    return "\n".join([*lines, *matrix.cautions])
