"""Run by a Python that has netCDF4: writes one cube under many packings into a folder, with netCDF4's reading of each.

It imports nothing of ours. Usage: python netcdf4_reference.py FOLDER COUNT
"""

import sys
from pathlib import Path

import netCDF4
import numpy as np

SHAPE = {"wavelength": 4, "y": 5, "x": 6}
TYPES = ("i1", "u1", "i2", "i2", "u2", "i4", "f4", "f8")


def packed(reflectance, dtype, random):
    """The values as `dtype`, with the attributes that unpack them. An offset spreads counts over their whole range."""
    if dtype.kind == "f" and random.random() < 0.7:
        return reflectance.astype(dtype), {}
    low, high = (-100, 100) if dtype.kind == "f" else (np.iinfo(dtype).min + 8, np.iinfo(dtype).max - 8)
    number = np.float64 if dtype.itemsize > 2 else random.choice([np.float32, np.float64])
    if random.random() < 0.6:
        attrs = {"scale_factor": number(1 / (high - low)), "add_offset": number(-low / (high - low))}
    else:
        attrs = {"scale_factor": number(1 / high)}
    return ((reflectance - attrs.get("add_offset", 0)) / attrs["scale_factor"]).astype(dtype), attrs


def write(file, seed):
    random = np.random.default_rng(seed)
    stored_type = np.dtype(TYPES[seed % len(TYPES)])
    is_unsigned = stored_type.kind == "i" and random.random() < 0.3
    meant_type = np.dtype(f"u{stored_type.itemsize}") if is_unsigned else stored_type
    values, attrs = packed(random.uniform(0.01, 0.99, tuple(SHAPE.values())), meant_type, random)
    ordered = np.sort(values, axis=None).view(stored_type)
    values = values.view(stored_type)
    limits = {"valid_min": ordered[5], "valid_max": ordered[-6], "valid_range": ordered[[9, -10]]}
    attrs |= {name: limit for name, limit in limits.items() if random.random() < 0.3}
    attrs |= {"_Unsigned": "true"} if is_unsigned else {}
    if count := random.choice([0, 1, 3]):
        attrs["missing_value"] = random.choice(ordered, count)
    fill = random.choice([None, ordered[40], stored_type.type(0), np.array(-1).astype(stored_type)[()]])
    if fill is None and (stored_type.itemsize == 1 or is_unsigned):
        fill = False  # netCDF4 assumes a default fill for bytes, against the users' guide
    is_classic = stored_type.kind != "u" and random.random() < 0.3
    with netCDF4.Dataset(file, "w", format="NETCDF3_CLASSIC" if is_classic else "NETCDF4") as root:
        for name, size in SHAPE.items():
            root.createDimension(name, size)
        root.createVariable("wavelength", "f8", ("wavelength",))[:] = [500, 600, 700, 800]
        cube = root.createVariable("reflectance", stored_type, tuple(SHAPE), fill_value=fill)
        cube.setncatts(attrs)
        cube.set_auto_maskandscale(False)
        written = SHAPE["y"] if fill is False else SHAPE["y"] - 1  # the library itself fills the last row
        cube[:, :written] = values[:, :written]


def main(folder, count):
    for seed in range(count):
        write(folder / f"{seed}.nc", seed)
        with netCDF4.Dataset(folder / f"{seed}.nc") as root:
            np.save(folder / f"{seed}.npy", root["reflectance"][:].astype(float).filled(np.nan))


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
