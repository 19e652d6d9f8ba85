"""Everything that opens a file: recordings, calibrations and weights in; results and exports out."""
