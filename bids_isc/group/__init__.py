"""The group level from start to end."""
