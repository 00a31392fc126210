"""Write files and their sidecars, so that a result is either whole or absent."""
