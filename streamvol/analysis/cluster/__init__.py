"""Backfill on a Dask cluster. Bars go from worker to worker, and never through the client.

Workers survey the files, and the client names the series from what they found. Workers then read
the files again and deal the bars to parts, each of whole series, and estimate and write each part.
"""
