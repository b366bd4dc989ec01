"""One module for each task, with its `Options` and a function `run(config, options, job)`."""
