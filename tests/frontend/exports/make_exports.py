"""Writes the fixtures with the real exporters, by the recipes in docs/exporting.md.

python tests/frontend/exports/make_exports.py torch|keras|jax|sklearn

Beside each model go some points and the framework's own values there, so the tests need no framework.
"""

import sys
from pathlib import Path

import numpy as np
import onnx

HERE = Path(__file__).parent
POINTS = np.random.default_rng(0).uniform(-1, 1, (64, 3)).astype("f4")


def finish(name, values, **inputs):
    """Drops the exporters' notes, which hold source paths."""
    model = onnx.load(HERE / f"{name}.onnx")
    for part in (model.graph, *model.graph.node, *model.graph.value_info, *model.graph.initializer):
        part.ClearField("doc_string")
        part.ClearField("metadata_props")
    onnx.save(model, HERE / f"{name}.onnx")
    np.savez(HERE / f"{name}.npz", points=POINTS, values=np.asarray(values).ravel(), **inputs)


def from_torch():
    import torch
    from torch import nn
    from torch.nn.utils.parametrizations import weight_norm

    class DeepSdf(nn.Module):
        def __init__(self):
            super().__init__()
            self.a, self.b, self.c = (weight_norm(nn.Linear(*sizes)) for sizes in ((7, 12), (19, 12), (12, 1)))

        def forward(self, points, code):
            both = torch.cat([code.expand(points.shape[0], -1), points], dim=1)
            return self.c(self.b(torch.cat([self.a(both).relu(), both], dim=1)).relu()).tanh()

    class Occupancy(nn.Module):
        def __init__(self):
            super().__init__()
            self.first, self.block, self.last = (nn.Conv1d(a, b, 1) for a, b in ((3, 8), (8, 8), (8, 3)))
            self.norm, self.gamma, self.bend = nn.BatchNorm1d(8, affine=False), nn.Linear(4, 8), nn.PReLU(8)

        def forward(self, points, code):
            values = self.first(points[None].transpose(1, 2))
            values = values + self.block(self.bend(self.gamma(code)[..., None] * self.norm(values)))
            return self.last(nn.functional.hardtanh(values)).sigmoid().max(dim=1).values[0]

    class Spelled(nn.Module):
        def __init__(self):
            super().__init__()
            self.hyper, self.last = nn.Sequential(nn.Linear(4, 8), nn.GELU(), nn.Linear(8, 24)), nn.Linear(6, 1)

        def forward(self, points, code):
            x, y, z = points.unbind(dim=-1)
            values = torch.einsum("nd,dk->nk", torch.stack([x.abs(), y, z], dim=-1), self.hyper(code).view(3, 8))
            left, right = torch.where(values > 0, values, 0.2 * values).chunk(2, dim=1)
            pooled = nn.functional.max_pool1d(left[:, None], 2)[:, 0]
            return self.last(torch.cat([pooled, nn.functional.relu6(9 * right)], dim=1))

    torch.manual_seed(0)
    points, code = torch.from_numpy(POINTS), torch.randn(1, 4)
    for kind in (DeepSdf, Occupancy, Spelled):
        model, name = kind().eval(), f"torch_{kind.__name__.lower()}"
        names = {"input_names": ["points", "code"], "output_names": ["field"]}
        torch.onnx.export(
            model,
            (points, code),
            HERE / f"{name}_dynamo.onnx",
            dynamic_shapes=({0: "n"}, None),
            external_data=False,
            **names,
        )
        torch.onnx.export(
            model,
            (points, code),
            HERE / f"{name}_script.onnx",
            dynamo=False,
            dynamic_axes={"points": {0: "n"}},
            **names,
        )
        for exporter in ("dynamo", "script"):
            finish(f"{name}_{exporter}", model(points, code).detach(), code=code.numpy())


def from_keras():
    import keras
    import tensorflow as tf
    import tf2onnx
    from keras import layers

    keras.utils.set_random_seed(0)
    points = keras.Input((3,))
    hidden = layers.LeakyReLU(0.1)(layers.BatchNormalization()(layers.Dense(8, bias_initializer="normal")(points)))
    hidden = layers.Add()([hidden, layers.Dense(8, activation="relu6")(hidden)])
    hidden = layers.MaxPooling1D(2)(
        layers.Conv1D(3, 2, padding="same", activation="hard_sigmoid")(layers.Reshape((4, 2))(hidden))
    )
    hidden = layers.PReLU(keras.initializers.Constant(0.3))(layers.Concatenate()([layers.Flatten()(hidden), points]))
    model = keras.Model(points, layers.Maximum()([layers.Dense(1, activation="sigmoid")(hidden) for _ in range(2)]))
    signature = [tf.TensorSpec([None, 3], tf.float32, name="points")]
    tf2onnx.convert.from_function(
        tf.function(lambda points: model(points)), signature, opset=17, output_path=str(HERE / "keras.onnx")
    )
    finish("keras", model(POINTS))


def from_jax():
    import jax
    import jax.numpy as jnp
    from jax2onnx import to_onnx

    rng = np.random.default_rng(0)
    a, b, c = (rng.normal(size=shape).astype("f4") for shape in ((3, 8), (8, 8), (8, 3)))

    def field(points):
        hidden = jax.nn.relu(points @ a + 0.1)
        hidden = hidden + jax.nn.leaky_relu(hidden @ b - 0.2)
        hidden = jnp.clip(jnp.where(hidden > 0, hidden, 0.1 * hidden), -1.0, 2.0)
        return jnp.tanh(0.2 * jnp.minimum(jnp.max(hidden @ c, axis=-1), jnp.abs(points).sum(axis=-1)))

    onnx.save(to_onnx(field, [("n", 3)]), HERE / "jax.onnx")
    finish("jax", field(POINTS))


def from_sklearn():
    from skl2onnx import to_onnx
    from sklearn.neural_network import MLPRegressor
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    model = make_pipeline(StandardScaler(), MLPRegressor(hidden_layer_sizes=(8, 8), max_iter=2000, random_state=0))
    model.fit(POINTS, np.linalg.norm(POINTS, axis=1) - 0.7)
    onnx.save(to_onnx(model, POINTS[:1]), HERE / "sklearn.onnx")
    finish("sklearn", model.predict(POINTS))


if __name__ == "__main__":
    {"torch": from_torch, "keras": from_keras, "jax": from_jax, "sklearn": from_sklearn}[sys.argv[1]]()
