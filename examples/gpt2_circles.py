"""Circles in GPT-2: weekdays, months and numbers, in its token embeddings and in each layer.

The model, openai-community/gpt2, is downloaded on first use.
"""

from collections.abc import Sequence

import torch
from common import read_options, save
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor
from transformers import AutoModel, AutoTokenizer

import torchlie

WEEKDAYS = "Monday Tuesday Wednesday Thursday Friday Saturday Sunday"
MONTHS = "January February March April May June July August September October November December"


@torch.inference_mode()
def embed(model: torch.nn.Module, prompt: list[int], tokens: Tensor) -> Tensor:
    """(1 + layers, tokens, width): each token's embedding, then its state after each block."""
    inputs = torch.cat([torch.tensor(prompt).expand(len(tokens), -1), tokens], 1)
    states = model(inputs, output_hidden_states=True).hidden_states[1:]
    return torch.stack([model.wte(tokens[:, 0]), *(state[:, -1] for state in states)])


def main(arguments: Sequence[str] | None = None) -> dict[str, Sequence[torchlie.Fit]]:
    options = read_options(__doc__, arguments)
    tokenizer = AutoTokenizer.from_pretrained("openai-community/gpt2")
    model = AutoModel.from_pretrained("openai-community/gpt2").eval()
    if options.quick:
        model.h = model.h[:3]
    # Names of days and months bring their own period. That of the numbers is searched for.
    words = {
        "weekdays": WEEKDAYS.split(),
        "months": MONTHS.split(),
        "numbers": list(range(100 if options.quick else 360)),
    }
    figure, results = Figure((12, 7), layout="constrained"), {}
    for (name, labels), panels in zip(words.items(), figure.subplots(2, 3).T, strict=True):
        tokens = torch.tensor([tokenizer.encode(f" {label}") for label in labels])
        clouds = embed(model, tokenizer.encode("It was"), tokens)
        results[name] = fits = torchlie.detect_batch(clouds, labels=labels, seed=options.seed)
        print(f"{name.capitalize()}, as tokens. {fits[0]}")
        print("p-value after each block:", *(f"{fit.p_value:.1g}" for fit in fits[1:]), end="\n\n")
        draw_tokens(panels[0], fits[0], clouds[0], labels)
        draw_layers(panels[1], fits)
        panels[0].set_title(f"{name}: p = {fits[0].p_value:.1g}")
    save(figure, options.output / "gpt2_circles.png")
    return results


def draw_tokens(axes: Axes, fit: torchlie.Fit, cloud: Tensor, labels: list) -> None:
    """In the plane of the slowest harmonic. It was chosen to suit the labels: trust the p-value."""
    plane = fit.normalize(cloud)[:, :2].tolist()
    for place, (point, label) in enumerate(zip(plane[:100], labels, strict=False)):
        colour = f"C{place % 10}" if len(labels) > 12 else "k"
        axes.annotate(str(label)[:3], point, ha="center", va="center", color=colour, fontsize=9)
    reach = 1.15 * torch.tensor(plane[:100]).abs().max().item()
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal", xticks=[], yticks=[])


def draw_layers(axes: Axes, fits: Sequence[torchlie.Fit]) -> None:
    by_period = [{round(fit.period / k, 2): v for k, v in fit.harmonics.items()} for fit in fits]
    for period in sorted(by_period[0], reverse=True):
        shares = [100 * found.get(period, 0) for found in by_period]
        axes.plot(shares, marker="o", markersize=3, label=f"period {period:g}")
    axes.set(xlabel="blocks passed", ylabel="% of the variance, where significant", ylim=(0, None))
    axes.locator_params("x", integer=True)
    axes.legend(fontsize=8, frameon=False, ncols=3, loc="upper center", bbox_to_anchor=(0.5, -0.17))


if __name__ == "__main__":
    main()
