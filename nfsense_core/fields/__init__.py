"""Field terms: their basis, frames, timing and fit to probes."""
