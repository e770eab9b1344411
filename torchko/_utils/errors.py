"""An error that must be known without importing torch."""


class RunFailed(RuntimeError):
    """An external program gave no output at this θ."""
