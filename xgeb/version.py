"""The release. An editable install's metadata would keep the old number after `git pull`."""

VERSION = "0.3.0"
