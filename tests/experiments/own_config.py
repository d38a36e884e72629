"""A config that brings its own task, model, optimiser and phi. It made the workdir in v3/."""

import flax.linen as nn
import jax.numpy as jnp
import optax

from sh_jax import experiments


def balance(hasher, data, key):
    hashes = hasher(data.test)
    return {"<b>mean |h| $": jnp.abs(hashes).mean(), "classes": data.train_labels.max() + 1}


def mlp(classes):
    return nn.Sequential([nn.Dense(8), nn.relu, nn.Dense(classes)])


def warm_adam(rate, steps):
    # This schedule cannot take a traced rate.
    return optax.adam(optax.warmup_cosine_decay_schedule(0, rate, steps // 4, steps))


def get_config():
    experiments.register_task("balance", balance)
    experiments.register_model("mlp", mlp)
    experiments.register_optimizer("warm_adam", warm_adam)
    experiments.register_phi("clip", lambda x: jnp.clip(x, -0.25, 0.25))
    config = experiments.default_config()
    config.update(tasks=("network", "balance"), phis=("sign", "clip"), baselines=False)
    config.update(matrices=("circulant", "random"), hash_sizes=(20,), repetitions=2)
    config.update(model="mlp", optimizer="warm_adam", epochs=3)
    config.update(learning_rates=(1e-5, 0.1), tuning_repetitions=1)
    config.data.update(source="blobs.npz", label_column="y", standardise="feature")
    return config
