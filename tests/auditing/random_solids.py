"""Random networks of point sets, graphs and volumes, and a direct check of each of their layers."""

import random
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import nn

import torchlie
from tests.auditing.cubes import Round
from tests.auditing.models import Function
from tests.auditing.solids import Lift, Mix, clouds, gap, graphs, rotation

# A direct error above the first is a break, and one below the second is rounding.
BROKEN, SOUND = 1e-3, 1e-4
GROUPS = ["SO(3)", "O(3)", "SE(3)", "E(3)", "SE(2)", "E(2)", "permutations"]
GROUPS += ["octahedral", "full octahedral"]


@dataclass
class Case:
    """`pairs()` gives for each trial the moved inputs, and what the move does to a layer."""

    model: nn.Sequential
    inputs: object
    group: str
    options: dict
    pairs: Callable


class EdgeLift(nn.Module):
    """Vectors (nodes, channels, d) from a graph's edges, which it may list in its own order."""

    def __init__(self, channels, resort):
        super().__init__()
        self.radial, self.resort = nn.Linear(1, channels), resort

    def forward(self, data):
        source, target = data["edge_index"]
        if self.resort:
            order = data["pos"][source, 0].argsort(stable=True)
            source, target = source[order], target[order]
        offsets = data["pos"][source] - data["pos"][target]
        weights = torch.cos(self.radial(offsets.norm(dim=-1, keepdim=True)))
        messages = weights[..., None] * offsets[:, None] / 3
        return messages.new_zeros(len(data["pos"]), *messages.shape[1:]).index_add(
            0, target, messages
        )


def _cross(v):
    w = v.roll(1, -2)
    if v.shape[-1] == 3:
        return v + torch.linalg.cross(v, w)
    return v + v.flip(-1) * torch.tensor([-1, 1]) * w.norm(dim=-1, keepdim=True)


def _vector_layer(rng, channels, dim, point_axis, faulty):
    bias, scale = torch.randn(channels, dim), 1 + torch.arange(dim) * rng.choice([0.02, 0.5])
    sound = [
        lambda: Mix(channels),
        lambda: Function(lambda v: v + 0.5 * v.roll(1, -2)),
        lambda: Function(lambda v: v / (1 + v.square().mean((-2, -1), keepdim=True)).sqrt()),
        lambda: Function(lambda v: v * torch.sigmoid((v * v.roll(1, -2)).sum(-1, keepdim=True))),
        lambda: Function(lambda v: (v @ v.mT).softmax(-1) @ v + v),
    ]
    faults = [
        lambda: nn.Linear(dim, dim, bias=rng.random() < 0.5),
        lambda: nn.LayerNorm(dim),
        lambda: rng.choice([nn.ReLU, nn.Tanh, nn.SiLU])(),
        lambda: Function(lambda v: v + 0.3 * bias),
        lambda: Function(lambda v: v * scale),
        lambda: Function(_cross),
        lambda: Function(lambda v: v + 0.3 * v.roll(1, point_axis)),
        lambda: Function(lambda v: v.cumsum(point_axis)),
    ]
    return rng.choice(faults if faulty else sound)()


def _motions(rng, group, dim):
    """(matrix, shift) for each kind of element in the group."""
    if "octahedral" in group:
        turns = [torch.eye(3)[[1, 2, 0]], torch.tensor([[0.0, -1, 0], [1, 0, 0], [0, 0, 1]])]
    elif dim == 3:
        turns = [rotation(rng.randrange(10**6)) for _ in range(2)]
    else:
        turns = [torch.matrix_exp(torch.tensor([[0, -angle], [angle, 0]])) for angle in (0.7, 2.2)]
    mirrors = [torch.diag(torch.tensor([-1.0, 1, 1][:dim]))] * (group[0] in "OEf")
    shifts = [(torch.eye(dim), torch.randn(dim))] * ("E" in group)
    return [(matrix, 0) for matrix in turns + mirrors] + shifts


def _points(rng, seed, group, faults):
    dim, channels = 2 if "2" in group else 3, rng.choice([2, 3, 4, 7])
    is_graph, count = rng.random() < 0.5, rng.choice([4, 5, 7])
    if is_graph:
        inputs = graphs([rng.randint(3, 8) for _ in range(count)], seed)
        points = inputs["pos"] = inputs["pos"][:, :dim] * rng.choice([0.5, 1])
        first = EdgeLift(channels, resort=rng.random() < 0.4)
    else:
        inputs = points = clouds(count, rng.choice([3, 4, 7, 12]), dim, seed)
        first = Lift(channels)
    layers = [first]
    if rng.random() < 0.15:  # the first layer looks at the origin
        first.register_forward_hook(
            lambda _, given, out: (
                out
                * torch.cos((given[0]["pos"] if is_graph else given[0]).norm(dim=-1))[
                    ..., None, None
                ]
            )
        )
    layers += [_vector_layer(rng, channels, dim, 0 if is_graph else 1, one) for one in faults]

    def with_points(moved):
        return inputs | {"pos": moved} if is_graph else moved

    def pairs():
        if group != "permutations":
            for matrix, shift in _motions(rng, group, dim):
                yield with_points(points @ matrix.T + shift), lambda v, m=matrix: v @ m.T
                if is_graph:  # one graph alone, which shows what leaks into the others
                    own = (inputs["batch"] == 0)[:, None]
                    moved = with_points(torch.where(own, points @ matrix.T + shift, points))
                    yield (
                        moved,
                        lambda v, m=matrix, own=own: torch.where(own[..., None], v @ m.T, v),
                    )
            return
        for _ in range(6):
            if is_graph:
                order = (inputs["batch"] + torch.rand(len(points))).argsort()
                edges = {"edge_index": order.argsort()[inputs["edge_index"]]}
                yield with_points(points[order]) | edges, lambda v, order=order: v[order]
            else:
                order = torch.randperm(points.shape[1])
                yield points[:, order], lambda v, order=order: v[:, order]

    options = {"output_types": rng.choice([None, "vectors"]), "batch_size": rng.choice([None, 4])}
    return Case(nn.Sequential(*layers), inputs, group, options, pairs)


def _volumes(rng, group, faults):
    size, channels = rng.choice([(7, 7, 7), (8, 8, 8), (9, 9, 9), (5, 7, 7)]), rng.choice([1, 2, 7])
    sound = [
        lambda: Round(channels, channels),
        lambda: nn.Conv3d(channels, channels, 1),
        nn.Tanh,
        lambda: nn.MaxPool3d(3, 1, 1),
        lambda: nn.InstanceNorm3d(channels),
    ]
    broken = [
        lambda: nn.Conv3d(channels, channels, 3, padding=1),
        lambda: Round(channels, channels, stride=2),
        lambda: nn.ConstantPad3d((1, 0) * 3, 0),
        lambda: nn.AvgPool3d((1, 3, 3), 1, (0, 1, 1)),
        lambda: Function(lambda x: x.flip(-3)),
        lambda: Function(lambda x: x.transpose(-1, -2)),
    ]
    layers = [Round(1, channels), *(rng.choice(broken if one else sound)() for one in faults)]
    inputs = torch.randn(4, 1, *size)
    moves = [
        lambda x, axes=axes, k=k: x.rot90(k, axes)
        for axes in ((2, 3), (3, 4), (2, 4))
        for k in (1, 2)
    ]
    moves += [lambda x: x.flip(2, 3, 4)] * (group == "full octahedral")
    options = {"output_types": rng.choice([None, "image"])}
    return Case(
        nn.Sequential(*layers), inputs, group, options, lambda: ((m(inputs), m) for m in moves)
    )


def draw(seed):
    rng = random.Random(seed)
    torch.manual_seed(seed)
    group, depth = rng.choice(GROUPS), rng.randint(2, 4)
    faults = [rng.random() < 0.25 for _ in range(depth)]
    if "octahedral" in group and rng.random() < 0.7:
        return _volumes(rng, group, faults)
    return _points(rng, seed, group, faults)


@torch.no_grad()
def direct_errors(case):
    """For each layer, the worst of ‖f(g·x) − g·f(x)‖ / ‖f(x)‖."""
    errors = [0.0] * len(case.model)
    for moved, act in case.pairs():
        plain = case.inputs
        for index, layer in enumerate(case.model.eval()):
            plain, moved = layer(plain), layer(moved)
            error = gap(moved, act(plain)) if moved.shape == act(plain).shape else 1
            errors[index] = max(errors[index], error)
    return errors


def outcome(seed):
    """How the audit did on one network, in words, and its report."""
    case = draw(seed)
    errors = direct_errors(case)
    report = torchlie.audit(case.model, case.inputs, case.group, **case.options)
    # A break does harm only if no later layer is sound again.
    first = next((index for index in range(len(errors)) if min(errors[index:]) > SOUND), None)
    passed, faults = not report.why_not(), report.faults()
    if first is not None and errors[first] < BROKEN:
        return "too slight to say", report
    if first is None:
        return "sound, passes" if passed else "false blame" if faults else "cannot tell", report
    if passed:
        return "false pass", report
    if not faults:
        return "cannot tell", report
    return "right layer" if faults[0].layer == str(first) else "wrong layer", report
