"""Find the runs that a pipeline wrote or that the user lists, and read their timing and confounds."""
