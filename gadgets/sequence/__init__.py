"""Pulseq files: what a sequence says of its data, written into the stream."""
