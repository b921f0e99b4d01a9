"""One MRD connection, from its first byte to its last. The server and the Gadgetron gadget share all of it."""
