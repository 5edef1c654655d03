"""The optimizer that steps in whitened coordinates."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import keras
import tensorflow as tf

from tf_fractal import checks
from tf_fractal.optimizer import archive
from tf_fractal.optimizer.blocks import Block, Shape

FORMAT_VERSION = 1


class Workspace:
    """What AutoFractal sets up. Keras does not look inside a plain object, so it is saved by hand.

    Attributes:
        tuning: Returns AutoFractal's own state, to be saved with the optimizer's.
        loaded: Such a state from a file, until AutoFractal takes it.
        driven: Whether AutoFractal is setting the rate of the present step.
    """

    def __init__(self) -> None:
        self.variables: list[keras.Variable] = []
        self.blocks: list[Block] = []
        self.block_of: dict[int, Block] = {}
        self.waiting: dict[tuple[int, str], tuple[tf.Tensor, tf.Variable]] = {}
        self.tuning: Callable[[], dict[str, Any] | None] = lambda: None
        self.loaded: dict[str, Any] | None = None
        self.driven = False


@keras.saving.register_keras_serializable("tf_fractal")
class PreconditionedSGD(keras.optimizers.Optimizer):
    """Gradient descent in coordinates in which each layer's inputs are white.

    It has no rate to choose. `tf_fractal.AutoFractal()`, which must be among `fit`'s callbacks,
    measures its factors and sets its rate.

    Args:
        weight_decay: Decoupled decay: each update multiplies the weights by 1 − rate × this.
        clipnorm: Scale each layer's gradient so that no variable's part exceeds this norm.
        clipvalue: Scale each layer's gradient so that no entry exceeds this size.
        global_clipnorm: Clip the whole gradient to this norm.
        loss_scale_factor: A fixed loss scale, as for any Keras optimizer.
        gradient_accumulation_steps: Batches to average for each update.
        name: The optimizer's name.
    """

    def __init__(
        self,
        *,
        weight_decay: float | None = None,
        clipnorm: float | None = None,
        clipvalue: float | None = None,
        global_clipnorm: float | None = None,
        loss_scale_factor: float | None = None,
        gradient_accumulation_steps: int | None = None,
        name: str | None = None,
    ) -> None:
        if keras.backend.backend() != "tensorflow":
            raise ValueError(
                "PreconditionedSGD needs Keras's TensorFlow back end. "
                f"Received: {keras.backend.backend()}"
            )
        sizes = {
            "weight_decay": weight_decay or None,
            "clipnorm": clipnorm,
            "clipvalue": clipvalue,
            "global_clipnorm": global_clipnorm,
            "loss_scale_factor": loss_scale_factor,
        }
        super().__init__(
            learning_rate=0.0,
            gradient_accumulation_steps=gradient_accumulation_steps,
            name=name,
            **{key: checks.positive(key, size) for key, size in sizes.items() if size is not None},
        )
        self.workspace = Workspace()

    @property
    def clips(self) -> bool:
        return bool(self.clipnorm or self.clipvalue or self.global_clipnorm)

    @property
    def variables(self) -> list[keras.Variable]:
        """The blocks' state comes last, and exists from the first `fit` or from loading."""
        state = [part for block in self.workspace.blocks for part in block.state.values()]
        return super().variables + state

    def build(self, variables: Sequence[keras.Variable]) -> None:
        if not self.built:
            super().build(variables)
            self.workspace.variables = list(variables)
            self._strategy = tf.distribute.get_strategy()

    def arrange(self, shapes: Sequence[Shape]) -> bool:
        """Gives the optimizer these blocks, and says whether they are new."""
        space = self.workspace
        if [block.shape for block in space.blocks] == list(shapes):
            return False
        with self._strategy.scope():
            space.blocks = [Block(shape, space.variables) for shape in shapes]
        space.block_of = {index: block for block in space.blocks for index in block.shape.indices}
        return True

    @contextlib.contextmanager
    def driven(self, has_driver: bool) -> Iterator[None]:
        """Lets the optimizer step within the block, or says what is missing."""
        self.workspace.driven = has_driver
        try:
            self._require_driver()
            yield
        finally:
            self.workspace.driven = False

    def _require_driver(self) -> None:
        if not self.workspace.driven:
            raise ValueError(
                "PreconditionedSGD gets its rate and its factors from AutoFractal. "
                "Pass `callbacks=[tf_fractal.AutoFractal()]` to `fit`."
            )

    def apply(self, grads: Any, trainable_variables: Any = None) -> None:
        self._require_driver()
        self.workspace.waiting.clear()
        if self.clipnorm or self.clipvalue:
            grads = self._shrunk(list(grads), trainable_variables or self.workspace.variables)
        super().apply(grads, trainable_variables)

    def _shrunk(self, grads: list[Any], variables: Sequence[Any]) -> list[Any]:
        """Meets the limit with one factor for each whitened block, leaving Keras nothing to clip.

        Whitening takes small differences of a block's entries, which clipping them apart ruins.
        """
        limit = (self.clipnorm or self.clipvalue) * (self.loss_scale_factor or 1)
        places = {self._get_variable_index(v): place for place, v in enumerate(variables)}
        for block in self.workspace.blocks:
            own = [places[i] for i in block.shape.indices if grads[places[i]] is not None]
            if block.shape.whitened and own:
                parts = [tf.convert_to_tensor(grads[place]) for place in own]
                sizes = [tf.norm(g) if self.clipnorm else tf.reduce_max(abs(g)) for g in parts]
                factor = limit / tf.maximum(tf.reduce_max(sizes), limit)
                for place, part in zip(own, parts, strict=True):
                    grads[place] = factor * part
        return grads

    def update_step(self, gradient: Any, variable: tf.Variable, learning_rate: Any) -> None:
        space, index = self.workspace, self._get_variable_index(variable)
        block = space.block_of[index]
        parts = {index: (tf.cast(tf.convert_to_tensor(gradient), block.dtype), variable)}
        indices = block.shape.indices
        # A kernel and its bias move together, when the second of their gradients arrives.
        for other in set(indices) - {index}:
            if (other, variable.device) not in space.waiting:
                space.waiting[index, variable.device] = parts[index]
                return
            parts[other] = space.waiting.pop((other, variable.device))
        kernel, *bias = (parts[i][0] for i in indices)
        matrix = block.matrix(kernel, bias[0] if bias else None)
        step = block.step(matrix, tf.cast(learning_rate, block.dtype))
        for i, move in zip(indices, block.parts(step), strict=True):
            self.assign_sub(parts[i][1], move)

    def get_state(self) -> dict[str, Any]:
        """Returns the blocks, their state and AutoFractal's, as arrays and plain values."""
        space = self.workspace
        return {
            "format_version": FORMAT_VERSION,
            "shapes": [dataclasses.asdict(block.shape) for block in space.blocks],
            "blocks": [{name: block.read(name) for name in block.state} for block in space.blocks],
            "tuning": space.loaded or space.tuning(),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        if state["format_version"] > FORMAT_VERSION:
            raise ValueError(
                f"PreconditionedSGD's state has format {state['format_version']}, and this "
                f"release reads up to {FORMAT_VERSION}. Upgrade tf_fractal."
            )
        self.arrange([Shape(**{**x, "axes": tuple(x["axes"])}) for x in state["shapes"]])
        for block, values in zip(self.workspace.blocks, state["blocks"], strict=True):
            block.write(**values)
        self.workspace.loaded = state["tuning"]

    def save_own_variables(self, store: Any) -> None:
        own = [variable.numpy() for variable in super().variables]
        archive.save(store, {**self.get_state(), "own": own, "sizes": self._sizes()})

    def load_own_variables(self, store: Any) -> None:
        state = archive.load(store)
        if state is None or state["sizes"] != self._sizes():
            super().load_own_variables({})  # Keras warns that it skips another model's state.
            return
        for variable, value in zip(super().variables, state["own"], strict=True):
            variable.assign(value)
        self.set_state(state)

    def get_config(self) -> dict[str, Any]:
        fixed = ("learning_rate", "use_ema", "ema_momentum", "ema_overwrite_frequency")
        return {name: value for name, value in super().get_config().items() if name not in fixed}

    def _sizes(self) -> list[list[int]]:
        return [list(variable.shape) for variable in super().variables + self.workspace.variables]
