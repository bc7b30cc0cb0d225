"""The `Recorder`, the summary statistics that it takes, and the shape of its tables."""
