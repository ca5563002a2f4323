import pickle

import numpy as np
import pytest

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.formats.geography import LONLAT, Projection, axes_of

pyproj = pytest.importorskip("pyproj")


def test_utm_has_its_false_easting_on_the_central_meridian():
    x, y = Projection("EPSG:32610").to_mesh([-123, 237], 0)
    np.testing.assert_allclose([x, y], [[500_000, 500_000], [0, 0]], atol=1e-6)


@pytest.mark.parametrize(
    ("lon", "lat"),
    [
        ([237.4, -122.3], [37.7, 38.0]),
        ([179.8, -179.7], [-17.0, -16.6]),
        ([359.8, 0.3], [51.0, 51.2]),
        ([10.0, 200.0], [89.8, 89.7]),
    ],
    ids=["mixed ranges", "date line", "Greenwich", "pole"],
)
def test_the_chosen_projection_keeps_distances_and_can_be_undone(lon, lat):
    projection = Projection.around(lon, lat)
    x, y = projection.to_mesh(lon, lat)
    distance = pyproj.Geod(ellps="WGS84").inv(lon[0], lat[0], lon[1], lat[1])[2]
    assert np.hypot(*np.diff([x, y])) == pytest.approx(distance, rel=1e-4)
    expected = [(np.array(lon) + 180) % 360 - 180, lat]
    np.testing.assert_allclose(projection.to_lonlat(x, y), expected, atol=1e-7)
    assert pickle.loads(pickle.dumps(projection)).is_local


def test_north_turns_with_longitude_on_a_polar_map():
    projection = Projection("+proj=stere +lat_0=90 +lon_0=0 +datum=WGS84")
    points = np.array(projection.to_mesh([0, 90], 70))
    axes = axes_of(LONLAT, projection.crs, points)
    np.testing.assert_allclose(axes[..., 0], np.eye(2), atol=1e-8)
    np.testing.assert_allclose(axes[..., 1], [[0, -1], [1, 0]], atol=1e-8)


@pytest.mark.parametrize("shape", [(), (0,), (1,), (2, 3)])
def test_shapes_are_kept(shape):
    x, y = Projection("EPSG:32631").to_mesh(np.full(shape, 3.0), 50.0)
    assert x.shape == y.shape == shape


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: Projection("EPSG:4326"), "not a projection in metres"),
        (lambda: Projection("EPSG:2227"), "not a projection in metres"),
        (lambda: Projection("EPSG:0"), "not known"),
        (lambda: Projection("EPSG:32610").to_mesh(37.8, -122.4), "not a latitude"),
        (lambda: Projection.around([0, 120, 240], [0, 0, 0]), "too much of the globe"),
    ],
)
def test_refusals(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()
