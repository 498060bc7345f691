"""What stands between the ``floe`` command's options and a library call."""
