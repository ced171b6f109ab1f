"""The search of a model that is called from Python, one request at a time: `jit=False` and `AskTell`."""
