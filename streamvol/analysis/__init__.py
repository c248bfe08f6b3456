"""Work on whole histories: backfill, calibration and reports."""
