"""The MRD node around `nfsense_core`. Its commands, settings and configs are public; its modules are internal."""
