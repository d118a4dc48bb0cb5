"""The aerosol that the correction took out."""

from __future__ import annotations

from avng_dask.layers.base import Layer
from avng_dask.layers.variables import Picture, Plane, Values
from avng_dask.raster.zarr import SmallArray, small_array
from avng_dask.retrieval.correction import Corrected
from avng_dask.retrieval.scene import Scene

AOD_STANDARD_NAME = "atmosphere_optical_thickness_due_to_ambient_aerosol_particles"
AOD = Plane(
    "aod550",
    {"standard_name": AOD_STANDARD_NAME, "long_name": "aerosol optical depth at 550 nm, as applied", "units": "1"},
    Picture("Aerosol optical depth at 550 nm", colours="YlOrBr"),
)


class AerosolDepth(Layer):
    name = "aerosol"
    summary = "aerosol optical depth"
    variables = (AOD,)
    optional = False

    def map(self, block: Corrected, fit: None) -> Values:
        return {AOD: block.state.aod}

    def small_arrays(self, scene: Scene) -> list[SmallArray]:
        dims, described = (
            ("box_y", "box_x"),
            "aerosol optical depth at 550 nm, as retrieved in each box of 20 x 20 pixels",
        )
        return [
            small_array(
                "aod550_box",
                dims,
                scene.aerosol.box_aod,
                standard_name=AOD_STANDARD_NAME,
                long_name=described,
                units="1",
            ),
            small_array(
                "aod550_box_uncertainty",
                dims,
                scene.aerosol.box_error,
                long_name="one standard deviation of aod550_box",
                units="1",
            ),
        ]


LAYERS = (AerosolDepth(),)
