"""Commands that examine a file, a scan or the machine, and make no images of their own."""
