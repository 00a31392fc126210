"""The participant level and the group level from start to end, with their dry runs and the checks of the data."""
