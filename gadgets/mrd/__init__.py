"""MRD itself: header, messages, wire format and files."""
