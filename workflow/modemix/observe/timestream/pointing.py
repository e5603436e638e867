"""The pointing matrix P: each sample's pixel and its weights for Q and U."""

from typing import TypeAlias

import numpy as np

from modemix.grids import Grid, takes_nside
from modemix.native.compiled import compiled, inlined
from modemix.observe.timestream.scans.scan import Block
from modemix.spectra import Array

#: A grid as compiled code takes it: CAR's steps, columns, has_poles and offset, or an nside and 0s.
GridNumbers: TypeAlias = tuple[float, float, float, float]

# arctan(t)/t as a polynomial in t², to 1e-14 for |t| ≤ tan(π/8). Unlike libm's, it vectorizes.
_ARCTAN = tuple(
    np.polynomial.Chebyshev.interpolate(
        lambda u: np.arctan(np.sqrt(u)) / np.sqrt(u), 9, domain=[0, 0.1716]
    )
    .convert(kind=np.polynomial.Polynomial)
    .coef[::-1]
)


@inlined
def _quarter_turns(x: float, y: float) -> float:
    """The longitude of (x, y), in [0, 4]."""
    small, large = min(abs(x), abs(y)), max(abs(x), abs(y))
    beyond = small > 0.41421356237309503 * large
    t = (small - large if beyond else small) / ((small + large if beyond else large) + 1e-300)
    series = 0.0
    for coefficient in _ARCTAN:
        series = series * (t * t) + coefficient
    turns = t * series * (2 / np.pi) + (0.5 if beyond else 0.0)
    turns = 1 - turns if abs(y) > abs(x) else turns
    turns = 2 - turns if x < 0 else turns
    return 4 - turns if y < 0 else turns


@inlined
def _ring_pixel(nside: float, z: float, sin2: float, turns: float) -> float:
    """The RING pixel (Górski et al. 2005), in floats and without branches so that it vectorizes."""
    middle, tilt = nside * (0.5 + turns), 0.75 * nside * z
    rising, falling = np.floor(middle - tilt), np.floor(middle + tilt)
    ring = nside + rising - falling
    place = np.floor(0.5 * (rising + falling - nside + 1 + (ring - 2 * np.floor(0.5 * ring))))
    place = place - 4 * nside if place >= 4 * nside else place
    belt = 2 * nside * (nside - 1) + 4 * nside * ring + place

    across, radius = turns - np.floor(turns), nside * np.sqrt(3 * sin2 / (1 + abs(z)))
    ring = np.floor(across * radius) + np.floor((1 - across) * radius) + 1
    place = min(np.floor(turns * ring), 4 * ring - 1)
    cap = place + (2 * ring * (ring - 1) if z > 0 else 12 * nside * nside - 2 * ring * (ring + 1))
    return belt if abs(z) <= 2 / 3 else cap


@inlined
def _car_pixel(grid: GridNumbers, north: float, south: float, turns: float) -> float:
    """As `Car.pixels_at`, given cos² and sin² of half the colatitude."""
    steps, columns, has_poles, offset = grid
    ring = np.floor(steps * _quarter_turns(np.sqrt(north), np.sqrt(south)) + 0.5 * has_poles)
    place = np.floor(0.25 * columns * turns + 0.5 - offset)
    place = place - columns if place >= columns else place
    place = place + columns if place < 0 else place
    return min(ring, steps - 1 + has_poles) * columns + place


@inlined
def _point(
    is_car: bool,
    grid: GridNumbers,
    frame: Array,
    quat: Array,
    angle: float,
    efficiency: float,
    pixel: Array,
    q: Array,
    u: Array,
) -> None:
    dx, dy, dz, dw = quat[0], quat[1], quat[2], quat[3]
    cos_angle, sin_angle = efficiency * np.cos(2 * angle), efficiency * np.sin(2 * angle)
    for i in range(len(pixel)):
        bx, by, bz, bw = frame[0, i], frame[1, i], frame[2, i], frame[3, i]
        x = bw * dx + bx * dw + by * dz - bz * dy
        y = bw * dy - bx * dz + by * dw + bz * dx
        z = bw * dz + bx * dy - by * dx + bz * dw
        w = bw * dw - bx * dx - by * dy - bz * dz
        # As Euler angles (φ, θ, α): w + iz = cos(θ/2) e^i(φ+α)/2, y − ix = sin(θ/2) e^i(φ−α)/2.
        north, south = w * w + z * z, x * x + y * y
        sin2 = 4 * north * south
        turns = _quarter_turns(w * y + z * x, z * y - w * x)
        if is_car:
            pixel[i] = np.int32(_car_pixel(grid, north, south, turns))
        else:
            pixel[i] = np.int32(_ring_pixel(grid[0], north - south, sin2, turns))
        a, b = w * y - z * x, z * y + w * x
        scale = 4 / (sin2 + 1e-300)
        cos_sky, sin_sky = (a * a - b * b) * scale, 2 * a * b * scale
        cos_turn = frame[4, i] * cos_angle - frame[5, i] * sin_angle
        sin_turn = frame[5, i] * cos_angle + frame[4, i] * sin_angle
        q[i] = cos_sky * cos_turn - sin_sky * sin_turn
        u[i] = sin_sky * cos_turn + cos_sky * sin_turn


@compiled("void(UniTuple(f8, 4), f8[:, ::1], f8[::1], f8, f8, i4[::1], f8[::1], f8[::1])")
def point_on(
    grid: GridNumbers,
    frame: Array,
    quat: Array,
    angle: float,
    efficiency: float,
    pixel: Array,
    q: Array,
    u: Array,
) -> None:
    """`point`, for compiled code. Each kind of grid gets a loop of its own, with no branch."""
    if grid[1]:
        _point(True, grid, frame, quat, angle, efficiency, pixel, q, u)
    else:
        _point(False, grid, frame, quat, angle, efficiency, pixel, q, u)


@takes_nside
def point(
    grid: Grid,
    frame: Array,
    quat: Array,
    angle: float,
    efficiency: float,
    pixel: Array,
    q: Array,
    u: Array,
) -> None:
    """Fill `pixel`, `q` and `u` for one detector, along a `boresight_frame`."""
    point_on(grid.pointing_numbers, frame, quat, angle, efficiency, pixel, q, u)


def boresight_frame(block: Block, start: int, stop: int) -> Array:
    """What detectors share in one sweep: rows x, y, z, w, cos and sin of 4 × the plate angle."""
    frame = np.empty((6, stop - start))
    frame[:4] = block.boresight[start:stop].T
    plate = block.plate[start:stop]
    plate = 4 * (plate[:1] if np.all(plate == plate[0]) else plate)
    frame[4], frame[5] = np.cos(plate), np.sin(plate)
    # Flagged samples may hold anything, and are pointed with the rest.
    norm = np.sqrt(np.einsum("ij,ij->j", frame[:4], frame[:4]))
    frame[:4] /= np.where(norm > 0, norm, 1)
    return frame
