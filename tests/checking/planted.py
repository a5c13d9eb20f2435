"""Random networks in every domain, sound or with one planted fault, and the truth about each.

The truth is a comparison in float64 with actions that are written here, and none of torchlie's.
"""

import copy
import itertools
import math
from collections import OrderedDict
from dataclasses import dataclass
from functools import cached_property
from random import Random

import torch
import torch.nn.functional as F
from torch import nn
from torch.distributions import Categorical, Normal

from torchlie import Symmetry
from torchlie.symmetry import Flips, Matrices, MatrixGroup, Scalars, Shifts

SAMPLES, WIDTH = 8, 4
# A fault counts if it moves an entry by this many times the largest true rounding error.
VISIBLE = 10
MINKOWSKI = (1.0, -1, -1, -1)
# The kinds of cause in a report that are true of each planted fault.
KINDS = {
    "position": {"offset", "position", "order"},
    "corner": {"offset", "position", "order"},
    "few": {"position", "axis", "order"},
    "axis": {"position", "axis"},
    "seam": {"position"},
    "kernel": {"kernel"},
    "padding": {"padding"},
    "leak": {"batch"},
    "dense": {"dense"},
    "mirror": {"chirality"},
    "origin": {"absolute positions"},
    "clip": {"absolute positions", "pointwise"},
    "wrap": {"absolute positions"},
    "order": {"order"},
    "bias": {"offset"},
    "activation": {"pointwise"},
}


class Layer(nn.Module):
    """`function(x, *weights)`."""

    def __init__(self, function, *weights):
        super().__init__()
        self.function, self.weights = function, nn.ParameterList(weights)

    def forward(self, x):
        return self.function(x, *self.weights)


def dense(rows, columns=WIDTH):
    return torch.randn(rows, columns) / math.sqrt(rows)


def widened(x):
    """For operations that have no kernel in bfloat16."""
    return x.float() if x.dtype == torch.bfloat16 else x


def each(move, elements, x):
    return torch.cat([move(one, sample[None]) for one, sample in zip(elements, x, strict=True)])


def rare(x):
    """1 for the samples that were made far larger than the rest, and 0 for the others."""
    size = x.detach().float().abs().flatten(1).mean(1)
    return (size > 3).to(x).view(-1, *[1] * (x.ndim - 1))


def with_outlier(x, chance):
    x[chance.randrange(len(x))] *= 12
    return x


class Domain:
    """A symmetry, data for it, layers that are sound and layers that are not."""

    inputs = "image"
    masks = True

    def interior(self, y, depth):
        return y


class Grids(Domain):
    """Images and volumes under turns and flips."""

    def __init__(self, chance):
        self.chance = chance
        self.name = chance.choice(["C4", "D4", "hflip", "flips", "octahedral"])
        self.rank = 3 if self.name in ("flips", "octahedral") else 2
        self.group = Flips([-3, -1]) if self.name == "flips" else self.name
        size = chance.randint(4, 5) if self.rank == 3 else chance.randint(6, 11)
        self.sizes = (size,) * self.rank
        self.outputs = chance.choice(["image", "image", "invariant"])

    def data(self):
        return torch.randn(SAMPLES, WIDTH, *self.sizes)

    def conv(self, kernel):
        conv = getattr(nn, f"Conv{self.rank}d")(WIDTH, WIDTH, 3, padding=1)
        conv.weight.data = kernel / math.sqrt(kernel[0].numel())
        return conv

    def kernel(self):
        """It depends on the distance from its centre alone."""
        steps = sum(torch.meshgrid(*[torch.tensor([1, 0, 1])] * self.rank, indexing="ij"))
        return torch.randn(WIDTH, WIDTH, self.rank + 1)[..., steps]

    def sound(self):
        after = self.chance.choice(
            [nn.Tanh(), nn.GELU(), nn.LeakyReLU(0.3), nn.GroupNorm(2, WIDTH)]
        )
        return [self.conv(1.3 * self.kernel()), after]

    def head(self):
        pool = Layer(lambda x: x.tanh().flatten(2).mean(2) + x.flatten(2).amax(2))
        return [pool] if self.outputs == "invariant" else []

    def faults(self, size):
        corner = torch.zeros(self.sizes)
        corner[(0,) * self.rank] = 3
        ramp = torch.linspace(-1, 1, self.sizes[-1])
        return {
            "position": Layer(lambda x, bias: x + size * bias, torch.randn(self.sizes)),
            "corner": Layer(lambda x, bias: x + size * bias, corner),
            "axis": Layer(lambda x, gain: x * (1 + size * gain), ramp),
            "kernel": self.conv(self.kernel() + size * torch.randn_like(self.kernel())),
            "leak": Layer(lambda x: x - size * x.mean(0)),
            "few": Layer(lambda x, bias: x + size * bias * rare(x), torch.randn(self.sizes)),
        }

    def draw(self, chance):
        flips = {"hflip": [-1], "flips": [-3, -1], "D4": [-1]}.get(self.name, [])
        planes = {"C4": [(-2, -1)], "D4": [(-2, -1)], "octahedral": [(-2, -1), (-3, -1), (-3, -2)]}
        turns = [(chance.randrange(4), plane) for plane in planes.get(self.name, [])]
        return [axis for axis in flips if chance.random() < 0.5], turns

    def move(self, element, x):
        x = x.flip(element[0])
        for quarters, plane in element[1]:
            x = x.rot90(quarters, plane)
        return x

    def move_output(self, element, y):
        return y if self.outputs == "invariant" else self.move(element, y)


class Lattices(Grids):
    """Signals and images under shifts, periodic or not."""

    def __init__(self, chance):
        self.chance, self.rank, self.periodic = chance, chance.randint(1, 2), chance.random() < 0.5
        self.axes = list(range(-self.rank, 0))
        self.name = "periodic shifts" if self.periodic else "shifts"
        self.group = Shifts(self.axes, periodic=True) if self.periodic else "shifts"
        self.sizes = (64,) if self.rank == 1 else (10, 10) if self.periodic else (24, 24)
        self.outputs = chance.choice(["image", "invariant"]) if self.periodic else "image"
        self.inputs = None
        self.deepest = None if self.periodic else 12 if self.rank == 1 else 4

    def conv(self, kernel):
        conv = super().conv(kernel)
        conv.padding_mode = "circular" if self.periodic else "zeros"
        return conv

    def sound(self):
        after = self.chance.choice([nn.Tanh(), nn.GELU(), nn.LeakyReLU(0.3)])
        return [self.conv(1.3 * torch.randn_like(self.kernel())), after]

    def faults(self, size):
        found = super().faults(size)
        seam = torch.zeros(self.sizes[-1])
        seam[self.sizes[-1] // 2 + self.chance.randint(-2, 2)] = 1
        found["seam"] = Layer(lambda x, at: x * (1 - size * at), seam)
        if self.rank == 2:
            found["swapped axes"] = Layer(lambda x: x + size * x.mT)
        found["padding"] = super().conv(torch.randn_like(self.kernel()))
        for cause in ["kernel"] if self.periodic else ["kernel", "padding", "corner"]:
            del found[cause]
        return found

    def draw(self, chance):
        farthest = self.sizes[0] if self.periodic else 2
        return [chance.randint(-farthest, farthest) for _ in self.axes]

    def move(self, element, x):
        return x.roll(element, self.axes)

    def interior(self, y, depth):
        inner = slice(None) if self.periodic else slice(depth + 3, -depth - 3)
        return y[(..., *[inner] * self.rank)]


class Clouds(Domain):
    """Point sets under rigid motions. Layers pass on the positions, with features beside them."""

    inputs = "points"

    def __init__(self, chance):
        self.chance, self.name = chance, chance.choice(["E(3)", "E(3)", "SE(3)", "O(3)", "E(2)"])
        self.group, self.dim = self.name, int(self.name[-2])
        self.points, self.unit = chance.choice([6, 12, 30]), 10 ** chance.uniform(-1, 1)
        self.outputs = chance.choice(["invariant", "invariant", "vectors", "points"])
        self.masks = self.outputs == "invariant"
        self.pairs = chance.choice(["differences", "cdist", "neighbours"])

    def data(self):
        return self.unit * torch.randn(SAMPLES, self.points, self.dim)

    def weights(self, p):
        if self.pairs == "cdist":
            return (-torch.cdist(widened(p), widened(p)).to(p) / self.unit).exp()
        squares = ((p[:, :, None] - p[:, None]) / self.unit).square().sum(-1)
        near = squares <= squares.kthvalue(4, keepdim=True).values
        return near / (1 + squares) if self.pairs == "neighbours" else 1 / (1 + squares)

    def split(self, x):
        p, h = x[..., : self.dim], x[..., self.dim :]
        return p, h if h.numel() else p.new_ones(*p.shape[:2], WIDTH)

    def sound(self):
        def message(x, inner, outer):
            p, h = self.split(x)
            heard = self.weights(p) @ h / math.sqrt(self.points)
            return torch.cat([p, (h @ inner + 2 * heard @ outer).tanh()], -1)

        return [Layer(message, dense(WIDTH), dense(WIDTH))]

    def head(self):
        def read(x):
            p, h = self.split(x)
            arrows = (h[:, None, :, :1] * (p[:, :, None] - p[:, None])).mean(2)
            return {"invariant": h, "vectors": arrows, "points": p + arrows}[self.outputs]

        return [Layer(read)]

    def faults(self, size):
        def on_points(change, *weights):
            def function(x, *weights):
                p, h = self.split(x)
                return torch.cat([self.unit * change(p / self.unit, *weights), h], -1)

            return Layer(function, *weights)

        def on_features(term):
            def function(x):
                p, h = self.split(x)
                centred = (p - p.mean(1, keepdim=True)) / self.unit
                return torch.cat([p, h + size * term(p / self.unit, centred)], -1)

            return Layer(function)

        def volume(p, centred):
            corners = widened(centred[:, : self.dim])
            return corners.det().to(p).tanh()[:, None, None]

        reach = self.chance.uniform(8, 20)
        found = {
            "axis": on_features(lambda p, centred: centred[..., -1:].square()),
            "dense": on_points(lambda p, mix: p + size * p @ mix, dense(self.dim, self.dim)),
            "leak": on_features(lambda p, _: (p - p.mean(0)).norm(dim=-1, keepdim=True).log()),
            "few": on_features(lambda p, centred: centred[..., :1].tanh() * rare(centred)),
        }
        if self.name != "SE(3)":
            found["mirror"] = on_features(volume)
        if self.name != "O(3)":
            found["origin"] = on_features(lambda p, _: p.norm(dim=-1, keepdim=True).log())
            found["clip"] = on_points(lambda p: p.clamp(-reach, reach))
            found["wrap"] = on_points(lambda p: (p + reach) % (2 * reach) - reach)
        return found

    def draw(self, chance):
        turn = torch.linalg.qr(torch.randn(self.dim, self.dim).double())[0]
        turn = turn * torch.randn(self.dim).sign()
        turn = turn * turn.det() if self.name == "SE(3)" else turn
        return turn, self.unit * torch.randn(self.dim) * (self.distance if "E" in self.name else 0)

    def move(self, element, x):
        return x @ element[0].T + element[1]

    def move_output(self, element, y):
        if self.outputs == "points":
            return self.move(element, y)
        return y if self.outputs == "invariant" else y @ element[0].T


class Sets(Domain):
    """Sets under permutations."""

    name = group = "permutations"
    inputs = outputs = "invariant"

    def __init__(self, chance):
        self.chance, self.points = chance, chance.choice([5, 12, 40])
        self.pooled = chance.random() < 0.3

    def data(self):
        return torch.randn(SAMPLES, self.points, WIDTH)

    def sound(self):
        def attend(x, keys, values):
            return F.layer_norm(x + (x @ keys @ x.mT).softmax(-1) @ x @ values, [WIDTH])

        def pool(x, own, others):
            return (x @ own + x.mean(1, keepdim=True) @ others).tanh() + x

        return [Layer(self.chance.choice([attend, pool]), dense(WIDTH), dense(WIDTH))]

    def head(self):
        return [Layer(lambda x: x.tanh().sum(1))] if self.pooled else []

    def faults(self, size):
        first = torch.eye(self.points)[0, :, None] * torch.randn(WIDTH)
        return {
            "position": Layer(lambda x, code: x + size * code, torch.randn(self.points, WIDTH)),
            "corner": Layer(lambda x, code: x + size * code, first),
            "order": Layer(lambda x: x + size * x.roll(1, 1)),
            "leak": Layer(lambda x: x - size * x.mean(0)),
            "few": Layer(lambda x: x + size * x.roll(1, 1) * rare(x)),
        }

    def draw(self, chance):
        return torch.randperm(self.points)

    def move(self, element, x):
        return x[:, element]

    def move_output(self, element, y):
        return y if self.pooled else y[:, element]


class Jets(Domain):
    """Four-momenta under the Lorentz group."""

    name = group = "Lorentz"
    inputs = "vectors"

    def __init__(self, chance):
        self.outputs = chance.choice(["invariant", "vectors"])
        self.masks = self.outputs == "invariant"

    def data(self):
        return torch.randn(SAMPLES, 6, 4)

    def sound(self):
        def mix(p, gain):
            products = (p * p.new_tensor(MINKOWSKI)) @ p.mT
            return p + (gain * products / 4).tanh() @ p / 8

        return [Layer(mix, torch.randn(1))]

    def head(self):
        masses = Layer(lambda p: ((p * p.new_tensor(MINKOWSKI)) @ p.mT)[..., :WIDTH].asinh())
        return [masses] if self.outputs == "invariant" else []

    def faults(self, size):
        return {
            "product": Layer(lambda p: p + size * (p @ p.mT / 4).tanh() @ p / 3),
            "axis": Layer(lambda p: p * p.new_tensor([1, 1, 1, 1 + size])),
            "bias": Layer(lambda p, bias: p + size * bias, torch.randn(4)),
            "leak": Layer(lambda p: p - size * p.mean(0)),
        }

    def draw(self, chance):
        member = 0.3 * torch.randn(4, 4).double()
        return torch.linalg.matrix_exp((member - member.T) * torch.tensor(MINKOWSKI))

    def move(self, element, x):
        return x @ element.T

    def move_output(self, element, y):
        return y if self.outputs == "invariant" else self.move(element, y)


class Gains(Domain):
    """Vectors under a change of scale."""

    name = group = "scale"
    inputs = outputs = Scalars(weight=1)
    masks = False

    def __init__(self, chance):
        pass

    def data(self):
        return torch.randn(SAMPLES, WIDTH)

    def sound(self):
        return [Layer(lambda x, weight: x + x @ weight / 2, dense(WIDTH)), nn.LeakyReLU(0.5)]

    def head(self):
        return []

    def faults(self, size):
        return {
            "bias": Layer(lambda x, bias: x + size * bias, torch.randn(WIDTH)),
            "activation": Layer(lambda x: x + size * x.tanh()),
            "leak": Layer(lambda x: x - size * x.mean(0)),
        }

    def draw(self, chance):
        return math.exp(chance.uniform(-2, 2))

    def move(self, element, x):
        return element * x

    move_output = move


class Robots(Gains):
    """States and actions under a mirror, which exchanges two entries and negates a third."""

    name = "matrix group"
    mirror = torch.tensor([[0.0, 1, 0, 0], [1, 0, 0, 0], [0, 0, -1, 0], [0, 0, 0, 1]])
    group, inputs, outputs = MatrixGroup([mirror]), "vectors", Matrices([mirror])

    def sound(self):
        weight = dense(WIDTH)
        return [
            Layer(
                lambda x, w: x + (x @ w).tanh(), (weight + self.mirror @ weight @ self.mirror) / 2
            )
        ]

    def faults(self, size):
        found = super().faults(size)
        found["activation"] = Layer(lambda x: x + size * x.relu())
        found["few"] = Layer(lambda x: x + size * x.flip(1) * rare(x))
        return found

    def draw(self, chance):
        return chance.choice([self.mirror, torch.eye(WIDTH)]).double()

    def move(self, element, x):
        return x @ element

    move_output = move


@dataclass
class Prediction:
    value: torch.Tensor


CONTAINERS = {
    "tensor": lambda y: y,
    "tuple": lambda y: (y, y.clone()),
    "dict": lambda y: {"value": [y]},
    "dataclass": Prediction,
    "array": lambda y: y.detach().numpy(),
    "Normal": lambda y: Normal(y, torch.ones_like(y), validate_args=False),
    "Categorical": lambda y: Categorical(logits=y, validate_args=False),
}


class Network(nn.Sequential):
    """Named layers, whose result is scaled, offset, masked and put in a container."""

    scale, offset, fill, container, as_graphs = 1, 0, None, "tensor", False

    def values(self, x):
        y = self.scale * (super().forward(x) + self.offset)
        if self.fill is None:
            return y
        is_map = y.shape == x.shape and self.masks_by_input
        masked = x < 0.3 if is_map else torch.arange(y.shape[-1]) == 1
        return y.masked_fill(masked, self.fill)

    def is_masked(self, y):
        if self.fill is not None and self.container == "Categorical":
            return (torch.arange(y.shape[-1]) == 1).expand(y.shape)
        return y == (self.fill or math.nan)

    def meaning(self, x):
        """The values, without what the container does not keep of them."""
        y = self.values(x)
        return y.log_softmax(-1) if self.container == "Categorical" else y

    def forward(self, x):
        if self.as_graphs:
            y = self.values(x["pos"].view(int(x["batch"].max()) + 1, -1, x["pos"].shape[-1]))
            return CONTAINERS[self.container](y.flatten(0, 1))
        return CONTAINERS[self.container](self.values(x))


class Case:
    """A network, its data and its symmetry.

    Attributes:
        layer, cause: The name of the planted layer and what is wrong with it; None if it is sound.
    """

    def __init__(self, seed, planted):
        chance = Random(f"{seed} {planted}")
        torch.manual_seed(chance.randrange(2**31))
        self.seed, self.layer, self.cause = seed, None, None
        kinds = [Grids, Grids, Lattices, Lattices, Clouds, Clouds, Sets, Jets, Gains, Robots]
        domain = self.domain = chance.choice(kinds)(chance)
        self.dtype = chance.choice([torch.float32, torch.float32, torch.float64, torch.bfloat16])
        is_half = self.dtype == torch.bfloat16
        self.depth = min(chance.choice([1, 2, 4, 8, 30]), getattr(domain, "deepest", None) or 30)
        self.x, blocks = domain.data(), [domain.sound() for _ in range(self.depth)]
        if planted:
            self.size = 10 ** chance.uniform(-1 if is_half else -3, 0)
            self.cause, fault = chance.choice(sorted(domain.faults(self.size).items()))
            blocks.insert(0 if self.cause == "few" else chance.randint(0, self.depth), [fault])
        if self.cause == "few" or chance.random() < 0.1:
            self.x = with_outlier(self.x, chance)
        layers = [*itertools.chain(*blocks), *domain.head()]
        model = Network(OrderedDict((f"layer{n}", one) for n, one in enumerate(layers)))
        self.layer = f"layer{layers.index(fault)}" if planted else None
        model.masks_by_input = domain.outputs == "image"
        if domain.outputs != "points":
            model.scale = chance.choice([1, 1, 1e-6, 1e-2, 1e3])
        containers = [name for name in CONTAINERS if not (is_half and name == "array")]
        if domain.masks:
            model.offset = chance.choice([0, 0, 0, 3] if is_half else [0, 0, 100, 1e4])
            model.fill = chance.choice([None, None, -1e4, -1e9, -math.inf])
        if domain.outputs != "invariant" or model.scale < 1:
            containers.remove("Categorical")
        if not domain.masks:
            containers.remove("Normal")
        model.container = chance.choice(containers)
        model.as_graphs = isinstance(domain, Clouds) and chance.random() < 0.3
        self.model, self.x = model.to(self.dtype).eval(), self.x.to(self.dtype)
        self.data, inputs = self.x, domain.inputs
        if model.as_graphs:
            batch = torch.arange(SAMPLES).repeat_interleave(domain.points)
            self.data, inputs = {"pos": self.x.flatten(0, 1), "batch": batch}, {"pos": "points"}
        self.symmetry = Symmetry(domain.group, inputs, domain.outputs)

    @cached_property
    @torch.no_grad()
    def truth(self):
        """Either "sound", "broken", or "faint" if the precision's rounding covers the fault."""
        domain, chance, exact = self.domain, Random(self.seed), copy.deepcopy(self.model).double()

        def largest(got, wanted):
            gaps = domain.interior((got - wanted).abs(), self.depth)
            kept = domain.interior(~exact.is_masked(got), self.depth)
            return float(gaps[kept].nan_to_num(math.inf).max())

        x = self.x.double()
        output = exact.meaning(x)
        rounding = largest(output, self.model.meaning(self.x).double())
        for domain.distance in (0, 1, 1, 40):
            elements = [domain.draw(chance) for _ in x]
            moved = each(domain.move, elements, x)
            got = exact.meaning(moved)
            gap = largest(got, each(domain.move_output, elements, output))
            there = largest(got, self.model.meaning(moved.to(self.dtype)).double())
            # A model in float64 is held to no more than one in float32.
            size = largest(exact.values(moved), torch.tensor(exact.scale * exact.offset))
            floor = torch.finfo(torch.float32).eps * size
            if gap > VISIBLE * max(rounding, there, 10 * floor):
                return "broken"
        return "faint" if self.cause else "sound"

    def blame(self, faults):
        """How an audit's faults compare with the planted one."""
        if not faults or (
            "a layer before it" in faults[0].location and faults[0].layer != self.layer
        ):
            return "no layer"
        first, kind = faults[0].layer, faults[0].kind
        if first != self.layer:
            return "wrong layer"
        is_true = kind in KINDS.get(self.cause, ())
        cause = "unknown" if kind == "unknown" else "right" if is_true else "wrong"
        others = ", and a wrong layer" if any(one.layer != first for one in faults) else ""
        return f"right layer, {cause} cause{others}"

    def __repr__(self):
        model = self.model
        return (
            f"Case({self.seed}, {self.domain.name}, {self.domain.outputs}, {self.dtype}, depth "
            f"{self.depth}, {self.cause} in {self.layer}, scale {model.scale}, offset "
            f"{model.offset}, mask {model.fill}, {model.container})"
        )
