"""The former home of `restore`."""

from torchko.results.export import restore as restore
