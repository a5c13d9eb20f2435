"""A small network learns (a + b) mod p, and OrbitDetection logs its harmonics as they form."""

from collections.abc import Sequence
from typing import Any

import lightning
import torch
import torch.nn.functional as F
from common import read_options, save
from lightning.pytorch.loggers import CSVLogger
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.utils.data import DataLoader

from torchlie.lightning import OrbitDetection


class Adder(lightning.LightningModule):
    def __init__(self, modulus: int) -> None:
        super().__init__()
        self.embed = nn.Embedding(modulus, 16)
        self.head = nn.Sequential(nn.Linear(16, 128), nn.ReLU(), nn.Linear(128, modulus))

    def forward(self, pairs: Tensor) -> Tensor:
        return self.head(self.embed(pairs).sum(1))

    def training_step(self, batch: list[Tensor], index: int) -> Tensor:
        return F.cross_entropy(self(batch[0]), batch[1])

    def validation_step(self, batch: list[Tensor], index: int) -> None:
        self.log("accuracy", (self(batch[0]).argmax(1) == batch[1]).float().mean())

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # Weight decay is what makes it give up memorising for Fourier features.
        return torch.optim.AdamW(self.parameters(), 0.01, betas=(0.9, 0.98), weight_decay=1.0)


class History(lightning.Callback):
    """What a logger gets, kept for the figure."""

    def __init__(self) -> None:
        self.rows: list[dict[str, float]] = []

    def on_validation_end(self, trainer: Any, module: Any) -> None:
        logged = {key: float(value) for key, value in trainer.callback_metrics.items()}
        self.rows.append(logged | {"step": trainer.global_step})


def main(arguments: Sequence[str] | None = None) -> list[dict[str, float]]:
    options = read_options(__doc__, arguments)
    modulus, epochs = 59, 20 if options.quick else 60
    lightning.seed_everything(options.seed, verbose=False)
    # a + b and b + a look the same to this model, so each pair counts once.
    pairs = torch.combinations(torch.arange(modulus), with_replacement=True)
    pairs = pairs[torch.randperm(len(pairs))]
    train, test = ([part, part.sum(1) % modulus] for part in pairs.split(len(pairs) * 3 // 4))

    tokens, history = torch.arange(modulus), History()
    orbit = OrbitDetection(
        "embed",
        images=tokens,
        labels=tokens,
        period=modulus,
        forward=lambda model, tokens: model.embed(tokens),
    )
    trainer = lightning.Trainer(
        max_epochs=epochs,
        devices=1,
        callbacks=[orbit, history],
        logger=CSVLogger(options.output, "modular_addition"),
        log_every_n_steps=25,
        num_sanity_val_steps=0,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=False,
    )
    # An epoch is 25 steps on the whole training set.
    loaders = (DataLoader(part, batch_size=None) for part in ([train] * 25, [test]))
    trainer.fit(Adder(modulus), *loaders)
    print(f"Accuracy on pairs that it never saw: {history.rows[-1]['accuracy']:.0%}\n{orbit.fit}")
    save(draw(history.rows), options.output / "modular_addition.png")
    return history.rows


def draw(rows: list[dict[str, float]]) -> Figure:
    figure = Figure((12, 3.6), layout="constrained")
    overall, each = figure.subplots(1, 2, sharex=True)
    steps = [row["step"] for row in rows]
    for key in ("accuracy", "orbit/explained"):
        overall.plot(steps, [row[key] for row in rows], label=key)
    for key, share in rows[-1].items():
        if key.startswith("orbit/harmonics/") and share > 0.02:
            each.plot(steps, [row.get(key, 0) for row in rows], label=key)
    overall.set(xlabel="step", ylabel="on pairs, or tokens, held out")
    each.set(xlabel="step", ylabel="share of the variance, where significant")
    for axes in (overall, each):
        axes.legend(fontsize=8, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


if __name__ == "__main__":
    main()
