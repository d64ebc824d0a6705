"""A recording's files to a `Recording`: named sensors on one clock, in SI, with labels. No torch."""
