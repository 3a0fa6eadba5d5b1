"""A pass runs one model, with one adapter, over one set of images, into the cache."""
