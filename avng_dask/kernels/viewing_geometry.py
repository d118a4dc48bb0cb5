"""The fields of `viewing`, the float32 array (row, field, column) in which kernels get each pixel's viewing geometry.

`atmosphere.geometry.viewing_array` fills it. This module is imported as `at`: `viewing[:, at.SUN_COSINE]`.
"""

SUN_COSINE = 0
VIEW_COSINE = 1
SCATTERING_COSINE = 2
SCATTERING_ANGLE = 3  # degrees; 180 looks straight down the sun's beam
TO_REFLECTANCE = 4  # pi d^2 / cos(sun zenith), with d in AU

# Coordinates in the 6S table, each scaled to -1..1.
SUN = 5
VIEW_ALONG = 6  # view zenith x cos(relative azimuth)
VIEW_SQUARE = 7  # view zenith squared
GROUND = 8
HEIGHT = 9

PRESSURE = 10  # at the ground, over sea level's
AIR_BELOW = 11  # share of the air column under the sensor
AEROSOL_BELOW = 12

# Gas along the ray that the surface reflects, and along the one that scattering turns back (path radiance). Water is
# per g cm-2 of column, and the others are in sea-level vertical columns. DRY_ROOT is the square root.
WATER = 13
DRY_ROOT = 14
OZONE = 15
SCATTERED_WATER = 16
SCATTERED_DRY_ROOT = 17

DRY_AIR = 18  # share of the air under the sensor that lies above nearly all the water

FIELDS = 19
