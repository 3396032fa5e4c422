"""Reading recorded paths from files."""
