"""The version of jgmm, which every saved file records."""

VERSION = "0.2.0"
UNRECORDED = "0.1.0"  # of all the releases whose files name none
