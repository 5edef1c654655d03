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
    """Returns a scope that puts int32 variables out of XLA's reach, as TensorFlow does on a GPU."""

    def create(make, **options):
        is_int32 = options.get("dtype") is not None and tf.as_dtype(options["dtype"]) == tf.int32
        with tf.init_scope(), tf.device("/cpu:1") if is_int32 else contextlib.nullcontext():
            return make(**options)

    return tf.variable_creator_scope(create)


def tf32_products():
    """Returns a scope in whose new graphs the factors of products keep 10 of their 23 bits."""
    make = op_def_library._apply_op_helper

    def rounded(x):
        x = tf.convert_to_tensor(x)
        if x.dtype != tf.float32:
            return x
        # Add half of the lowest bit that stays, then clear the 13 bits below it.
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
    """Yields a list, which it fills at the end with the nodes of new graphs that set a variable."""
    earlier_graphs = _graphs()
    nodes = []
    gc.disable()  # Graphs hold cycles, so they all last until the end.
    try:
        yield nodes
        for key, graph in _graphs().items():
            if key in earlier_graphs:
                continue
            graph_nodes = _nodes(graph)
            if any(node.op in ("AssignVariableOp", "AssignAddVariableOp") for node in graph_nodes):
                nodes += graph_nodes
    finally:
        gc.enable()


def without_gpu_kernel(nodes):
    """Names the operations that a GPU would hand back to the host, with their types."""
    operations = {node.op for node in nodes}
    registered = {op: kernels.get_registered_kernels_for_op(op).kernel for op in operations}
    missing = set()
    for node in nodes:
        if not any(_runs_on_gpu(kernel, node) for kernel in registered[node.op]):
            missing.add(_name_with_types(node))
    return sorted(missing)


def _runs_on_gpu(kernel, node):
    if kernel.device_type not in ("GPU", "DEFAULT"):
        return False
    for constraint in kernel.constraint:
        dtype = node.attr[constraint.name].type
        if dtype and dtype not in constraint.allowed_values.list.type:
            return False
    return True


def _name_with_types(node):
    dtypes = [value.type for _, value in sorted(node.attr.items()) if value.type]
    return " ".join([node.op, *(tf.as_dtype(dtype).name for dtype in dtypes)])


def _nodes(graph):
    """Returns the nodes of a graph and of its functions, less the calls of those functions."""
    definition = graph.as_graph_def()
    functions = {function.signature.name: function for function in definition.library.function}
    nodes = list(definition.node)
    for function in functions.values():
        nodes += function.node_def
    return [node for node in nodes if node.op not in functions]


def _graphs():
    return {id(item): item for item in gc.get_objects() if issubclass(type(item), tf.Graph)}
