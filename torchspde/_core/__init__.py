"""What every layer uses: errors, input checks, users' functions and PyTorch's quirks."""
