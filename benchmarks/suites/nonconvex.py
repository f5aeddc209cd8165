"""Networks and other non-convex work, in pairs of one kind: tuning, then held-out."""

import numpy as np

from benchmarks import data, models
from benchmarks.suites import adversarial, inference, mixed, ppo, staged, supervised
from benchmarks.suites.supervised import (
    absolute,
    formula,
    mlp,
    network,
    scaled,
    softmax,
    squared,
)
from benchmarks.task import Task, halves

MEASURES = ("final",)


def _short_runs() -> list[Task]:
    digits, mnist, signals = _digits(), data.classes("MNIST"), data.signals()
    cancer = data.table("breast cancer", True)[0]
    features, targets = data.table("diabetes", True)
    days = np.lib.stride_tricks.sliding_window_view(data.table("Brent")[1], 9)
    segments, shuttle = data.classes("segments", True), data.classes("shuttle", True)
    return [
        mlp("MNIST-1D MLP", (100, 100), softmax, signals, 900, batch=64),
        network("MNIST-1D CNN", models.init_cnn, models.cnn, softmax, signals, 900, 64),
        supervised.characters(),
        supervised.running_sums(),
        mlp("MNIST", (64,), softmax, mnist, 1000, batch=64),
        mlp("MNIST autoencoder", (48, 12, 48), squared, (mnist[0], mnist[0]), 1200),
        mlp("digits autoencoder", (64, 8, 64), squared, (digits[0], digits[0]), 1350),
        mlp("breast cancer autoencoder", (32, 6, 32), squared, (cancer, cancer), 1100),
        mlp("diabetes + 1,000", (32,), squared, (features, targets + 1e3), 660),
        mlp("approval", (32, 32), squared, data.table("approval", True), 1500),
        mlp("Friedman's regression", (64, 64), squared, data.table("Friedman"), 1500),
        mlp("Brent from 8 days", (32, 32), absolute, (days[:, :8], days[:, 8]), 1200),
        mlp("digits, 5 hidden layers", (48,) * 5, softmax, digits, 900),
        mlp("phishing", (32, 32), softmax, data.classes("phishing", True), 620),
        mlp("segments, raw", (64,), softmax, data.classes("segments"), 1150),
        mlp("letters, raw", (64, 64), softmax, data.classes("letter"), 1500),
        mlp("segments, loss × 1000", (64, 64), scaled(softmax, 1e3), segments, 570),
        mlp("shuttle, loss × 0.01", (32, 32), scaled(softmax, 1e-2), shuttle, 1200),
        supervised.ratings(),
        supervised.next_character(),
        supervised.noisy_adapter(),
        supervised.adapter("MNIST adapter", mnist),
        supervised.fine_tuning("digits, fine-tuned", digits),
        supervised.fine_tuning("MNIST, fine-tuned", mnist),
        supervised.from_zero("digits, from zero", softmax, digits, 500, 8),
        supervised.from_zero("MNIST, from zero", softmax, mnist, 500, 8),
        supervised.from_zero("diabetes, from zero", squared, (features, targets), 300, 8),
        supervised.from_zero(
            "approval, from zero", squared, data.table("approval", True), 300, 8
        ),
    ]


def _digits() -> data.Table:
    pixels, labels = data.classes("digits")
    return pixels / 16, labels


def _long_runs_and_odd_batches() -> list[Task]:
    pens, textures = data.classes("penbased", True), data.classes("satimage", True)
    return [
        mlp("digits, 40,000 steps", (32,), softmax, _digits(), 40_000),
        mlp("pen digits, 40,000 steps", (32,), softmax, pens, 40_000),
        mlp("digits, 40,000 steps, decay", (32,), softmax, _digits(), 40_000, decay=0.1),
        mlp("satellite, 40,000 steps, decay", (32,), softmax, textures, 40_000, decay=0.05),
        mlp("phonemes, batch 1", (32, 32), softmax, data.classes("phoneme"), 8000, batch=1),
        mlp("textures, batch 1", (32,), softmax, data.classes("texture"), 8000, batch=1),
        mlp(
            "vehicles, full batch",
            (16,),
            softmax,
            data.classes("vehicle", True),
            300,
            batch=None,
        ),
        mlp(
            "bananas, full batch",
            (16, 16),
            softmax,
            data.classes("banana"),
            200,
            batch=None,
        ),
    ]


def _little_noise() -> list[Task]:
    teacher = models.init_mlp(np.random.default_rng(100), 6, 4, 1)
    smooth = {"model": models.tanh_mlp, "steps": 3000}
    return [
        formula(
            "formula",
            lambda x: np.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2] + np.abs(x[:, 3]),
            8,
            100_000,
            hidden=(32, 32),
            steps=3000,
        ),
        formula(
            "teacher",
            lambda x: np.asarray(models.tanh_mlp(teacher, 2 * x))[:, 0],
            6,
            20_000,
            hidden=(24,),
            **smooth,
        ),
        formula(
            "sine, full batch",
            lambda x: np.sin(3 * np.tanh(x[:, 0])),
            1,
            100,
            hidden=(24, 24),
            batch=None,
            **smooth,
        ),
        inference.equation(),
        inference.rosenbrock(),
        inference.mixture(),
        inference.regression(),
        inference.logistic(),
        inference.gaussian(),
        inference.hierarchy(),
        inference.process("GP, diabetes", data.table("diabetes")),
        inference.process("GP, Friedman", data.table("Friedman")),
    ]


def _unlike_leaves_and_changing_runs() -> list[Task]:
    waves, ridges, zero = staged.waves, staged.ridges, supervised.from_zero
    segments, vowels = data.classes("segments", True), data.classes("vowel", True)
    return [
        mixed.oscillator(),
        mixed.growth(),
        mixed.splats(),
        mixed.radial_basis(),
        staged.late_layers("late layers", waves, (32, 32), 4000, (1500, 1500)),
        staged.late_layers("layers in turn", ridges, (24,) * 3, 3000, (1500, 1000, 500)),
        staged.trained_start("trained start", waves, (32, 32), (1000, 8), 0.5),
        staged.trained_start("trained start, wide", ridges, (96,), (2000, 16), 0.3),
        staged.moving_target("target moves at 30,000", waves, (32, 32), 33_000, 30_000),
        staged.moving_target("target moves at 10,000", ridges, (48,), 12_000, 10_000),
        staged.sorted_by_label(zero("digits, sorted", softmax, _digits(), 14_370, 1)),
        staged.sorted_by_label(zero("segments, sorted", softmax, segments, 9240, 1)),
        staged.tiny_start(mlp("digits, tiny start", (32,), softmax, _digits(), 1000), 1e-4),
        staged.tiny_start(mlp("vowels, tiny start", (32, 32), softmax, vowels, 1500), 0.01),
        adversarial.task("GAN, ring", adversarial.RING),
        adversarial.task("GAN, grid", adversarial.GRID),
    ]


def tasks() -> dict[str, list[Task]]:
    listed = [
        *_short_runs(),
        *_long_runs_and_odd_batches(),
        *_little_noise(),
        *_unlike_leaves_and_changing_runs(),
        *map(ppo.task, ["CartPole-v1", "Acrobot-v1"]),
    ]
    return halves([task] for task in listed)
