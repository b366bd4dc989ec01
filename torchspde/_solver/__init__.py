"""The time loop: batching, chunking, saving and gradients."""
