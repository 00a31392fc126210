"""What is said of a result: its files, its headline, its section of the report and its methods text."""
