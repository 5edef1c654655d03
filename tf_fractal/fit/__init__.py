"""All that reaches into `fit`. No other code knows how Keras runs a step."""
