"""A field camera's own files, merged into a scan's stream as the waveforms that the chain reads."""
