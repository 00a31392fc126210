"""From the result of an analysis to its files, its headline and its section of the report."""
