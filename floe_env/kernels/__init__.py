"""Support for compiled code: the cache, threads and vector instructions."""
