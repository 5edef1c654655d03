"""The one training path of both trainers, from flags to a work directory."""
