"""Reads labelled images, however they are stored. Nothing here knows about training.

`loading.load` is the entry point. It returns `splits.Splits`, from one of three sources:

- A folder of image files (`folder`). `layout` finds its classes and splits, `image_files` reads
  each file, and `disk` holds the result.
- A `.npz` file (`npz`), whose arrays `arrays` checks and converts.
- tensorflow-datasets (`tfds_source`), whose arrays go the same way.

For every source, `pixels` puts the images on one scale, and `classes` numbers the labels.
"""
