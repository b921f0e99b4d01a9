"""What a Pulseq file says of its data, written into the stream; and the files of a gradient response."""
