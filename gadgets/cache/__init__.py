"""The calibration cache: a folder that several processes share, and the rule for which entry a scan gets."""
