"""Reading what users supply, and writing files. Nothing above this package knows about file formats."""
