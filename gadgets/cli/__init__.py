"""The `nfsense` command."""
