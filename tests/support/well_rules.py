"""The rules of The Well's format, as its docs/data_format.md and its scripts state them."""

import h5py
import numpy as np


def _names(item, attribute):
    names = item.attrs[attribute]
    assert isinstance(names, np.ndarray) and all(isinstance(name, str) for name in names)
    return list(names)


def _leading_axes(file, item):
    """The samples and the times, where `item` says that it varies along them."""
    flags = [item.attrs["sample_varying"], item.attrs["time_varying"]]
    assert all(isinstance(flag, np.bool_) for flag in flags)
    sizes = file.attrs["n_trajectories"], len(file["dimensions/time"])
    return tuple(size for size, flag in zip(sizes, flags, strict=True) if flag)


def _check_boundary(file, name, group, sizes):
    (axis,) = _names(group, "associated_dims")
    kind, mask = group.attrs["bc_type"], group["mask"][()]
    assert kind in ("PERIODIC", "WALL", "OPEN") and kind.lower() in name and axis in name
    assert set(_names(group, "associated_fields")) <= set(file["t0_fields"])
    assert mask.dtype == bool and mask.shape == (*_leading_axes(file, group), sizes[axis])
    assert mask.any() and not mask[1:-1].any()
    if kind == "WALL":
        values, along = group["values"], sizes | {axis: mask.sum()}
        space = np.array(list(along.values()))[values.attrs["dim_varying"]]
        assert values.shape == (*_leading_axes(file, values), *space)
        assert values.attrs["dim_varying"][list(sizes).index(axis)]


def check_format(path):
    with h5py.File(path) as file:
        root, dimensions = file.attrs, file["dimensions"]
        assert isinstance(root["dataset_name"], str) and root["grid_type"] == "cartesian"
        assert all(isinstance(root[n], np.integer) for n in ("n_spatial_dims", "n_trajectories"))
        assert all(
            n in root and n in file["scalars"] for n in _names(file, "simulation_parameters")
        )
        sizes = {name: len(dimensions[name]) for name in _names(dimensions, "spatial_dims")}
        assert len(sizes) == root["n_spatial_dims"]
        assert dimensions["time"].shape == _leading_axes(file, dimensions["time"])
        assert all(dimensions[n].shape[:-1] == _leading_axes(file, dimensions[n]) for n in sizes)
        for points in dimensions.values():
            np.testing.assert_allclose(np.diff(points), points[1] - points[0], rtol=1e-3)
        for order, name in enumerate(["scalars", "t0_fields", "t1_fields", "t2_fields"], -1):
            assert sorted(_names(file[name], "field_names")) == sorted(file[name])
            for item in file[name].values():
                space = () if order < 0 else np.array([*sizes.values()])[item.attrs["dim_varying"]]
                assert item.shape == (*_leading_axes(file, item), *space, *[len(sizes)] * order)
                assert np.isfinite(item).all()
        for name, group in file["boundary_conditions"].items():
            _check_boundary(file, name, group, sizes)
