"""An audit leaves no trace."""

import contextlib
import copy
import gc
import random
import sys
from argparse import Namespace
from collections import UserDict, deque
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from e3nn import o3
from torch import nn
from torch.utils.data import DataLoader

import torchlie
from examples.networks import SteerableCNN, enn
from tests.auditing.models import blamed, chain, lift, pictures, quick_audit, strided
from torchlie.models.undo import undoes_all


class Restless(nn.Module):
    """Changes all that it can on every call, and raises on call number `fail_at`."""

    def __init__(self, fail_at=None):
        super().__init__()
        self.weight = nn.Parameter(torch.ones(1))
        self.register_buffer("counter", torch.zeros(1))
        self.register_buffer("latest", torch.zeros(1))
        self.calls, self.fail_at = 0, fail_at

    def forward(self, images):
        self.calls += 1
        self.counter += 1
        self.latest = images.mean()
        self.cached = self.weight * 2
        self.weight.data.add_(1)
        random.random(), np.random.rand(), torch.rand(1)
        if self.calls == self.fail_at:
            raise KeyError("the model's own error")
        return images.mul_(2)


def snapshot(model):
    modules = [
        (name, m.training, len(m._forward_hooks), len(m._forward_pre_hooks), sorted(vars(m)))
        for name, m in model.named_modules()
    ]
    tensors = [*model.named_parameters(), *model.named_buffers()]
    return (
        modules,
        [(name, id(tensor), tensor.tolist()) for name, tensor in tensors],
        random.getstate(),
        np.random.get_state()[1].tolist(),
        np.random.get_state()[2],
        torch.get_rng_state().tolist(),
        len(nn.modules.module._global_forward_pre_hooks),
        torch.is_grad_enabled(),
        torch.overrides.has_torch_function([torch.zeros(1)]),
        torch.is_autocast_cache_enabled(),
    )


@pytest.mark.parametrize("fail_at", [None, 1, 7])
@pytest.mark.parametrize("training", [True, False])
def test_everything_is_as_it_was(training, fail_at):
    model = chain(
        first=Restless(fail_at), net=SteerableCNN("C4", (1, 1), (1, 2)), drop=nn.Dropout()
    )
    model.train(training).net.block1.train(not training)
    images = pictures(12)
    before = snapshot(model), images.tolist()
    with pytest.raises(KeyError, match="own error") if fail_at else contextlib.nullcontext():
        torchlie.audit(model, DataLoader(images, batch_size=8, shuffle=True), angles=8)
    assert (snapshot(model), images.tolist()) == before


def test_the_callers_tensor_survives_a_model_that_overwrites_its_input():
    images = pictures().requires_grad_()
    quick_audit(chain(relu=nn.ReLU(inplace=True), lift=lift()), images, orbits=True)
    assert torch.equal(images, pictures()) and images.grad is None


def test_an_e2cnn_checkpoint_written_afterwards_loads_strictly():
    model = SteerableCNN("C4", (1,), (1,))
    quick_audit(model, pictures())
    SteerableCNN("C4", (1,), (1,)).load_state_dict(model.state_dict(), strict=True)


@pytest.mark.parametrize(
    "mode", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")]
)
@pytest.mark.parametrize("library", ["e2cnn", "torch"])
def test_it_works_in_any_mode_and_the_model_still_trains(mode, library):
    model = strided(library, 1, 2)
    with mode():
        assert blamed(quick_audit(model, pictures(16), orbits=True)) == ["conv2"]
        assert blamed(quick_audit(model, pictures(17))) == []
    images = pictures()
    if library == "e2cnn":
        model(enn.GeometricTensor(images, model.conv1.in_type)).tensor.sum().backward()
    else:
        model(images).sum().backward()
    assert all(parameter.grad.abs().sum() > 0 for parameter in model.parameters())


@pytest.mark.parametrize("autocast", [False, True])
@pytest.mark.parametrize("when", ["before forward", "before backward"])
def test_gradients_are_bit_identical(when, autocast):
    def gradients(audit_when):
        torch.manual_seed(0)
        model = chain(net=SteerableCNN("C4", (1,), (1,)), drop=nn.Dropout())
        with torch.autocast("cpu", enabled=autocast):
            if audit_when == "before forward":
                quick_audit(model, pictures())
            loss = F.cross_entropy(model(pictures()), torch.arange(8))
            if audit_when == "before backward":
                quick_audit(model, pictures())
        loss.backward()
        return [parameter.grad.tolist() for parameter in model.parameters()]

    assert gradients(when) == gradients("never")


def test_a_model_without_weights_is_refused():
    lazy = nn.LazyConv2d(2, 3)
    for given in (lazy, lambda images: lazy(images)):
        with pytest.raises(ValueError, match="no values yet"):
            quick_audit(given, pictures())
    assert lazy.has_uninitialized_params()


class Memory:
    def __init__(self):
        self.by_size, self.total = {}, torch.zeros(())


class Tally:
    __slots__ = ("calls", "never_set", "sizes")

    def __init__(self):
        self.calls, self.sizes = 0, []


class Hoarder(nn.Module):
    """Its output depends on all that it has stored, in every kind of place."""

    def __init__(self):
        super().__init__()
        self.calls, self.first, self.history, self.recent = 0, None, [], deque(maxlen=3)
        self.memory, self.counts, self.sizes = Memory(), np.zeros(2), set()
        self.generators = torch.Generator().manual_seed(0), np.random.default_rng(0)
        self.tally, self.options, self.table = Tally(), Namespace(n=0), UserDict()
        self.irrep = o3.Irrep("1o")
        self.unregistered = [nn.BatchNorm2d(1)]

    def forward(self, images):
        self.calls += 1
        self.first = self.first or (images.mean(), None)
        self.history.append(1)
        self.recent.append(self.calls)
        self.sizes.add(images.shape)
        self.counts += 1
        self.memory.total += 1
        self.memory.by_size.setdefault(images.shape, images.std())
        self.unregistered[0](images)
        self.tally.calls += 1
        self.tally.sizes.append(images.shape)
        self.options.n += 1
        self.table[images.shape] = 1
        stored = [
            *(self.tally.calls, len(self.tally.sizes), self.options.n, len(self.table)),
            *(self.calls, self.first[0], len(self.history), sum(self.recent), len(self.sizes)),
            *(self.counts[0], self.memory.total, len(self.memory.by_size)),
            *(torch.rand((), generator=self.generators[0]), self.generators[1].random()),
            self.unregistered[0].running_var[0],
        ]
        return images + torch.tensor(list(map(float, stored)))[:, None, None]


@pytest.mark.parametrize("as_function", [False, True])
def test_whatever_a_model_stores_is_put_back(as_function):
    model, twin = Hoarder(), Hoarder()
    history = model.history
    quick_audit((lambda images: model(images)) if as_function else model, pictures())
    assert model.history is history
    assert torch.equal(model(pictures(9)), twin(pictures(9)))


@pytest.mark.parametrize(("kernel", "holds"), [(1, True), (3, False)])
@pytest.mark.parametrize("how", ["exported", "frozen"])
def test_a_model_whose_mode_is_fixed_is_judged(how, kernel, holds):
    conv, any_batch = nn.Conv2d(1, 2, kernel).eval(), ({0: torch.export.Dim.AUTO},)
    if how == "exported":
        fixed = torch.export.export(conv, (pictures(),), dynamic_shapes=any_batch).module()
    else:
        fixed = torch.jit.freeze(torch.jit.script(conv))
    model = chain(fixed=fixed, dropout=nn.Dropout())
    assert (
        torchlie.check(model, pictures(), torchlie.Symmetry("C4", "image", "image")).holds is holds
    )
    assert model.dropout.training


def test_batches_of_arrays_are_read_as_tensors():
    model, images = nn.AvgPool2d(3, 2), pictures(12)
    expected = quick_audit(model, images).layers[0].error
    for data in ({"image": images.numpy()}, [(images.numpy().astype(">f4"), np.arange(8))]):
        assert quick_audit(model, data).layers[0].error == expected


def test_a_cached_graph_convolution_does_not_keep_the_audits_graph():
    from torch_geometric.nn import GCNConv

    twin = copy.deepcopy(conv := GCNConv(4, 5, cached=True))
    small, real = (
        {"x": torch.randn(size, 4), "edge_index": torch.randint(size, (2, 60))} for size in (20, 50)
    )
    torchlie.audit(conv, small, "permutations", forward=lambda model, graph: model(**graph))
    assert torch.equal(conv(**real), twin(**real))


def test_a_sharded_model_is_refused_and_still_trains():
    from torch import distributed
    from torch.distributed.fsdp import fully_shard

    distributed.init_process_group("gloo", store=distributed.HashStore(), rank=0, world_size=1)
    try:
        mesh = distributed.init_device_mesh("cpu", (1,))
        model = fully_shard(chain(conv=nn.Conv2d(1, 2, 1)), mesh=mesh)
        for given in (model, lambda images: model(images)):
            with pytest.raises(ValueError, match="it is sharded"):
                quick_audit(given, pictures())
        model(pictures()).sum().backward()
        assert model.conv.weight.grad.full_tensor().abs().sum() > 0
    finally:
        distributed.destroy_process_group()


def normed():
    return chain(norm=nn.BatchNorm2d(1), conv=nn.Conv2d(1, 4, 1))


def test_threads_take_turns():
    shared, own, images = normed(), normed(), pictures(7)
    models = [shared, lambda x: shared(x), lambda x: own(x), shared] * 3
    before, interval = (snapshot(shared), snapshot(own)), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(3) as pool:
            reports = list(pool.map(lambda m: quick_audit(m, images, perturb_weights=True), models))
    finally:
        sys.setswitchinterval(interval)
    assert [report.why_not() for report in reports] == [""] * 12
    assert (snapshot(shared), snapshot(own)) == before


def test_a_function_does_not_adopt_what_another_thread_runs():
    own, foreign = normed(), normed()

    def function(images):
        with ThreadPoolExecutor(1) as pool:
            pool.submit(foreign, pictures(7)).result()
        return own(images)

    assert not any("foreign" in layer.name for layer in quick_audit(function, pictures(7)))
    assert foreign.norm.num_batches_tracked > 0 == own.norm.num_batches_tracked


def test_ctrl_c_at_any_step_of_changing_or_restoring():
    model, images = normed(), pictures(7)
    before, steps, kept = snapshot(model), [], []
    delicate = ("undo.py", "preserve.py", "perturb.py", "contextlib.py", "hooks.py", "functions.py")

    def audit_until(place):
        def interrupt(frame, event, _):
            # Python looks for signals when a function starts or resumes, and after a built-in one.
            if event in ("call", "c_return") and frame.f_code.co_filename.endswith(delicate):
                steps.append((frame.f_code, frame.f_lineno, event, frame.f_back.f_code))
                if steps[-1] == place and steps.count(place) == wanted:
                    raise KeyboardInterrupt

        steps.clear()
        sys.setprofile(interrupt)
        try:
            undoes_all(quick_audit)(lambda x: model(x), images, perturb_weights=True)
        except KeyboardInterrupt as error:
            kept.append(error)  # as a notebook does, so that nothing is cleaned up by collection
        finally:
            sys.setprofile(None)

    audit_until(None)
    # The last visit to each place, which for most is on the way out.
    last = list({place: steps.count(place) for place in dict.fromkeys(steps)}.items())
    for place, wanted in last:  # noqa: B007
        audit_until(place)
        assert snapshot(model) == before, place
    assert len(kept) > 0.8 * len(last) > 50
    with torch.no_grad():
        model.conv.weight += 1
    trained = model.conv.weight.clone()
    kept.clear()
    gc.collect()
    assert torch.equal(model.conv.weight, trained)
    assert torch._C._len_torch_function_stack() == 0
    graphs = []
    torch.compile(lambda x: x + 1, backend=lambda graph, _: graphs.append(graph) or graph)(images)
    assert graphs


def test_no_control_character_of_a_name_reaches_a_message():
    name = "\x1b]0;title\x07conv"
    report = quick_audit(chain(**{name: nn.Conv2d(1, 2, 3)}), pictures(), layers=name)
    for text in (report.finding, report.why_not(), report.faults()[0].location):
        assert r"\x1b]0;title\x07conv" in text and "\x1b" not in text
    assert report[name].at_fault
