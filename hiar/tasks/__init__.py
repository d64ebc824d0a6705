"""Two class paths that users' configs name. The classes are in `hiar.training`."""
