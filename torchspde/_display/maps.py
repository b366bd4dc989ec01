"""Fields on a sphere as maps, in Mollweide's projection, which keeps areas.

The map is the ellipse X²/4 + Y² ≤ 1, with longitude 0 in its middle and north at the top.
"""

import math
from typing import TYPE_CHECKING, Annotated, NamedTuple

import numpy as np

from .frames import Coordinate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PIXELS_HIGH = 256
_DEGREES_BETWEEN_PARALLELS = 30
_DEGREES_BETWEEN_MERIDIANS = 60
# Its left, right, bottom and top.
MAP_EXTENT = (-2.0, 2.0, -1.0, 1.0)


class MapGrid(NamedTuple):
    """Even longitudes from 0, and rising latitudes, in radians."""

    lon: Coordinate
    lat: Coordinate


def _latitude_at(height: np.ndarray) -> np.ndarray:
    angle = np.arcsin(height)
    return np.arcsin((2 * angle + np.sin(2 * angle)) / math.pi)


def projected(
    grid: MapGrid, fields: Annotated[np.ndarray, "*lead lon lat"]
) -> Annotated[np.ndarray, "*lead X Y"]:
    """The fields at the map's pixels, by linear interpolation. They are NaN outside it."""
    X = (np.arange(2 * _PIXELS_HIGH) + 0.5) * 2 / _PIXELS_HIGH - 2
    Y = (np.arange(_PIXELS_HIGH) + 0.5) * 2 / _PIXELS_HIGH - 1
    lon = math.pi * X[:, None] / (2 * np.sqrt(1 - Y**2))

    rows = np.interp(_latitude_at(Y), grid.lat, np.arange(len(grid.lat)))
    south = rows.astype(int)
    north = np.minimum(south + 1, len(grid.lat) - 1)
    on_rows = fields[..., south] * (1 - rows % 1) + fields[..., north] * (rows % 1)

    count = len(grid.lon)
    columns = lon * count / (2 * math.pi)
    west = np.floor(columns).astype(int)
    share = np.where(np.abs(lon) > math.pi, np.nan, columns - west).astype(np.float32)
    on_rows = on_rows.astype(np.float32)
    row = np.arange(_PIXELS_HIGH)
    in_west = on_rows[..., west % count, row]
    in_east = on_rows[..., (west + 1) % count, row]
    return in_west * (1 - share) + in_east * share


def draw_graticule(panel: "Axes") -> None:
    """Draw the outline, some meridians and some parallels, in place of the panel's frame."""
    angles = np.linspace(-math.pi / 2, math.pi / 2, 181)
    faint = {"color": "black", "linewidth": 0.4, "alpha": 0.35}
    for lon in range(-180, 181, _DEGREES_BETWEEN_MERIDIANS):
        (line,) = panel.plot(lon / 90 * np.cos(angles), np.sin(angles), clip_on=False)
        line.set(**faint)
        if abs(lon) == 180:
            line.set(linewidth=0.8, alpha=1.0)
    heights = np.sin(angles[1:-1])
    for lat in range(-60, 61, _DEGREES_BETWEEN_PARALLELS):
        height = float(np.interp(math.radians(lat), _latitude_at(heights), heights))
        half_width = 2 * math.sqrt(1 - height**2)
        (line,) = panel.plot([-half_width, half_width], [height, height])
        line.set(**faint)
    panel.set(xlim=MAP_EXTENT[:2], ylim=MAP_EXTENT[2:], aspect="equal")
    panel.set_axis_off()
