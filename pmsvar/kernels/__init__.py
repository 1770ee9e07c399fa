"""Arrays in, arrays out: nothing here knows of pandas, xarray or PyMC."""
