"""Writing files and sidecars, so that a result is either whole or absent."""
