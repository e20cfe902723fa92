"""xarray's DataArrays and Datasets, to and from the image record."""
