"""Locations on disks, in buckets and on web servers, and the one way to commit an output."""
