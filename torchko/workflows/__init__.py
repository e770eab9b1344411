"""The tasks users ask for: each checks its input, then calls the layers below."""
