"""What is measured: arrays in, arrays out. Start with `series` for the form of the data, and `estimators` for ISC."""
