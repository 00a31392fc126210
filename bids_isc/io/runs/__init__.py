"""Finding the runs that fMRIPrep or another pipeline wrote, and reading their timing and confounds."""
