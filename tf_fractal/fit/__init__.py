"""All the code that reaches into Keras's `fit`.

Keras's batch hooks see no data, and only a running mean of the loss. So an adapter takes the place
of `model.train_function`, and each training step passes one way:

    fit -> adapter -> Dispatcher -> listeners (this package's callbacks)

The step's path:
    callback: The callbacks' base class, which signs a listener up for each batch.
    adapters: One `train_function` for each back end. It runs the model's own step.
    meter: Measures the loss, rate and weights around that step.
    records: `Step`, the result of that measurement, and the other records.
    dispatcher: Asks the listeners before a step, and gives them the `Step` after it.
    listener: The hooks that the dispatcher calls.
    updates: Numbers the updates, and merges accumulated batches.
    custom_loop, embeddings: Two special cases of measuring a step.

Tools for listeners:
    variables, snapshot, training_state: Read variables, and put earlier values back.
    checkpoint: Compares saved weights with the present ones on the same batches.
    trials: Runs training steps that are undone afterwards.
    recent_batches, batch_sample: Keep batches to compare and to measure on.
    settled: Hides a cycle's planned overshoot from other callbacks.
    optimizers, progress: Say which optimizers a model has, and how much of a run is left.
    savers: Keeps Keras's saving callbacks from overwriting a good file.
"""
