"""The programs that feed the chain: thin, and all running the same stages."""
