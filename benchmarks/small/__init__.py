"""Small, varied models, on none of which PreconditionedSGD may end clearly behind `Adam()`."""
