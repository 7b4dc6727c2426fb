"""The compiled loops that lay out, sort, sum and measure a rank's blocks."""
