"""Currents and winds from NetCDF files, as they are downloaded."""
