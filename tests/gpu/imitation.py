"""Imitates on a CPU what differs on a GPU. It needs two logical CPUs.

TensorFlow has no public way to list its kernels or to change an operation, so this file alone
reaches inside it. `test_rehearsal.py` checks that each imitation catches what it is for.
"""

import contextlib
import gc
from unittest import mock

import tensorflow as tf
from tensorflow.python.framework import kernels, op_def_library  # noqa: TID251

PRODUCTS = {
    "MatMul": ("a", "b"),
    "BatchMatMulV2": ("x", "y"),
    "BatchMatMulV3": ("x", "y"),
    "Einsum": ("inputs",),
    "Conv2D": ("input", "filter"),
    "Conv2DBackpropInput": ("filter", "out_backprop"),
    "Conv2DBackpropFilter": ("input", "out_backprop"),
}


def integers_on_the_host():
    """TensorFlow keeps a GPU's int32 variables in the host's memory, out of XLA's reach."""

    def create(make, **options):
        is_int32 = options.get("dtype") is not None and tf.as_dtype(options["dtype"]) == tf.int32
        with tf.init_scope(), tf.device("/cpu:1") if is_int32 else contextlib.nullcontext():
            return make(**options)

    return tf.variable_creator_scope(create)


def tf32_products():
    """In graphs traced meanwhile, the factors of products keep 10 of their 23 bits."""
    make = op_def_library._apply_op_helper

    def rounded(x):
        if (x := tf.convert_to_tensor(x)).dtype != tf.float32:
            return x
        bits = tf.bitwise.bitwise_and(tf.bitcast(x, tf.int32) + 0x1000, -0x2000)
        return x + tf.stop_gradient(tf.bitcast(bits, tf.float32) - x)

    def make_rounded(kind, name=None, **inputs):
        if tf.config.experimental.tensor_float_32_execution_enabled():
            for factor in PRODUCTS.get(kind, ()):
                inputs[factor] = tf.nest.map_structure(rounded, inputs[factor])
        return make(kind, name, **inputs)

    return mock.patch.object(op_def_library, "_apply_op_helper", make_rounded)


@contextlib.contextmanager
def training_operations():
    """Gives a list, and then fills it from the graphs that were traced and change a variable."""
    earlier, nodes = _graphs(), []
    gc.disable()  # Graphs hold cycles, so they all last until the end.
    try:
        yield nodes
        for graph in (graph for key, graph in _graphs().items() if key not in earlier):
            whole = graph.as_graph_def()
            functions = {each.signature.name: each.node_def for each in whole.library.function}
            own = [node for part in (whole.node, *functions.values()) for node in part]
            if any(node.op in ("AssignVariableOp", "AssignAddVariableOp") for node in own):
                nodes += [node for node in own if node.op not in functions]
    finally:
        gc.enable()


def without_gpu_kernel(nodes):
    """Names the operations that a GPU would hand back to the host, with their types."""
    registered = {
        op: kernels.get_registered_kernels_for_op(op).kernel for op in {n.op for n in nodes}
    }

    def fits(kernel, node):
        types = (
            (node.attr[each.name], each.allowed_values.list.type) for each in kernel.constraint
        )
        return kernel.device_type in ("GPU", "DEFAULT") and all(
            value.type in allowed for value, allowed in types if value.type
        )

    def named(node):
        types = (
            tf.as_dtype(value.type).name for _, value in sorted(node.attr.items()) if value.type
        )
        return " ".join([node.op, *types])

    return sorted({named(n) for n in nodes if not any(fits(k, n) for k in registered[n.op])})


def _graphs():
    return {id(each): each for each in gc.get_objects() if issubclass(type(each), tf.Graph)}
