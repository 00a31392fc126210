"""The read-only data that analyses start from: conditions, locations and their series."""
