"""Running the closure: replayed randomness and buffers, chunks, and the results of all ranks."""
