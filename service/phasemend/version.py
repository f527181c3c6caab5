"""The release's number. The package's metadata is built from this file."""

VERSION = "0.3.1"
