"""Work in pieces, dealt out to threads, processes and devices."""
