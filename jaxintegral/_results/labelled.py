"""Draws as an `xarray.Dataset`. This module needs xarray, so it is imported on first use."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray

from jaxintegral._results.engine import Draws, SiteLayout


class ScopedDataset(xarray.Dataset):
    """A dataset with the slashes of `handlers.scope` in its names, which NetCDF forbids."""

    __slots__ = ()

    def to_netcdf(self, *arguments: Any, **keywords: Any) -> Any:  # type: ignore[override]
        """As xarray's own, but a dot is written for each slash."""
        names = {name: str(name).replace("/", ".") for name in (*self.variables, *self.dims)}
        renamed = self.rename({old: new for old, new in names.items() if old != new})
        return xarray.Dataset.to_netcdf(renamed, *arguments, **keywords)


def as_dataset(
    draws: Draws, sites: Mapping[str, SiteLayout], attributes: dict[str, str]
) -> xarray.Dataset:
    """With the dimensions (chain, draw) of ArviZ."""
    dims = {
        site: ("chain", "draw", *(f"{site}_dim_{k}" for k in range(values.ndim - 1)))
        for site, values in draws.items()
    }
    if taken := [site for site in draws if any(site in site_dims for site_dims in dims.values())]:
        raise ValueError(f"The site {taken[0]!r} has the name of a dimension. Rename it.")
    variables = {site: (dims[site], values[None]) for site, values in draws.items()}
    kind = ScopedDataset if any("/" in site for site in draws) else xarray.Dataset
    dataset = kind(variables, attrs=attributes)
    coords: dict[Hashable, np.ndarray | list[str]] = {
        dim: np.arange(size) for dim, size in dataset.sizes.items()
    }
    for site, layout in sites.items():
        if layout.labels and site in draws:
            coords[dims[site][-1]] = layout.labels
    return dataset.assign_coords(coords)
